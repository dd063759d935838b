// Tables, and the small things that stand in them.

import { html } from "./dom.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./types.js").Row} Row */

/** Longer text wraps. */
const LONG = 48;

/**
 * @param {[title: string, style?: string][]} columns
 * @param {(Child | Child[])[][]} rows
 */
export function table(columns, rows) {
  const head = columns.map(([title, style]) => html("th", { scope: "col", class: style }, title));
  const body = rows.map((cells) =>
    html("tr", {}, cells.map((cell, index) => html("td", { class: columns[index]?.[1] }, cell))),
  );
  return html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, body));
}

/**
 * Users' rows, under all the columns that any has. One with a `label` says which version gave it, and one
 * with a `counterpart` is marked where it differs from that.
 * @param {{row: Row | null, label?: string, counterpart?: Row | null}[]} entries
 */
export function dataTable(entries) {
  const names = [...new Set(entries.flatMap(({ row }) => Object.keys(row ?? {})))];
  const head = names.map((name) => {
    const isNumber = entries.some(({ row }) => isNumeric(row?.[name]));
    return html("th", { scope: "col", class: isNumber && "number" }, name);
  });
  const body = entries.map(({ row, label, counterpart }) =>
    html(
      "tr",
      { class: counterpart !== undefined && "paired" },
      label && html("td", {}, tag(label, label === "shadow" ? "info" : "")),
      row
        ? names.map((name) => cell(row, name, counterpart))
        : html("td", { colspan: names.length, class: "null" }, "no row"),
    ),
  );
  const corner = entries.some(({ label }) => label) && html("th", { scope: "col" }, "version");
  return html("table", { class: "data" }, html("thead", {}, html("tr", {}, corner, head)), html("tbody", {}, body));
}

/** @param {unknown} value */
const isNumeric = (value) => typeof value === "number" || typeof value === "bigint";

/**
 * @param {Row} row
 * @param {string} name
 * @param {Row | null} [counterpart]
 */
function cell(row, name, counterpart) {
  if (!Object.hasOwn(row, name)) return html("td");
  const value = row[name];
  const styles = [
    value === null && "null",
    isNumeric(value) && "number",
    String(value).length > LONG && "long",
    counterpart && (Object.hasOwn(counterpart, name) ? !agree(counterpart[name], value) && "changed" : "added"),
  ];
  return html("td", { class: styles.filter(Boolean).join(" ") }, String(value));
}

/** As a shadow's rows are compared: floats may differ by a relative 1e-9. @type {(one: unknown, other: unknown) => boolean} */
const agree = (one, other) =>
  typeof one === "number" && typeof other === "number" && !(Number.isInteger(one) && Number.isInteger(other))
    ? Math.abs(one - other) <= 1e-9 * Math.max(Math.abs(one), Math.abs(other))
    : one === other;

/** A name that wraps between its words. @param {string} name */
export const breakable = (name) => name.split(/(?<=[_.])/).flatMap((word) => [word, html("wbr")]);

/** @type {(text: string, tone?: string) => Element} */
export const tag = (text, tone = "") => html("span", { class: `tag ${tone}` }, text);

/** @type {(text: string, tone: string) => Element} */
export const message = (text, tone) => html("p", { class: `message ${tone}` }, text);

/** @param {Child[]} content */
export const empty = (...content) => html("p", { class: "empty" }, content);

/** @param {string} what */
export const locked = (what) => empty(`${what} need the token.`, html("button", { "data-action": "unlock" }, "Enter token"));

/** @param {[title: string, value: string, tone?: string | false][]} entries */
export const facts = (entries) =>
  html(
    "dl",
    { class: "facts" },
    entries.map(([title, value, tone]) => html("div", { class: tone }, html("dt", {}, title), html("dd", {}, value))),
  );

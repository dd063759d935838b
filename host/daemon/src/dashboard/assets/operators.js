// Each operator's version, cost and history, and how the shadows compare.

import { html, show } from "./dom.js";
import { count, span, time, version } from "./format.js";
import { dataTable, empty, facts, locked, message, table, tag } from "./tables.js";

/** @typedef {import("./types.js").Operator} Operator */

/** @param {import("./types.js").Status} status */
export const slotsOf = ({ steps }) =>
  steps.flatMap((step) => step.operators.map((operator) => ({ step, operator, target: `${step.name}.${operator.name}` })));

/** @type {(label: string, action: string, target: string, style?: string) => Element} */
const button = (label, action, target, style) =>
  html("button", { "data-action": action, "data-target": target, "aria-label": `${label} ${target}`, class: style }, label);

/** @param {string} sha256 */
const digest = (sha256) => html("code", { class: "quiet", title: sha256 }, ` ${sha256.slice(0, 8)}`);

/**
 * @param {import("./types.js").Status} status
 * @param {boolean} hasToken
 */
export function showOperators(status, hasToken) {
  const slots = slotsOf(status);
  const rows = slots.map(({ step, operator, target }) => {
    const running = operator.history.at(-1);
    return [
      [step.name, html("span", { class: "quiet" }, `.${operator.name}`)],
      tag(operator.kind),
      running && [version(running), digest(running.sha256)],
      operator.rows ? `${span(operator.guest_seconds / operator.rows)}/row` : "–",
      span(operator.guest_seconds),
      history(operator),
      [
        operator.history.length > 1 && !operator.shadow && button("Roll back", "rollback", target),
        button("Swap", "swap", target),
      ],
    ];
  });
  const refusals = slots.map(({ operator: { refusal }, target }) => {
    return refusal && message(`The pipeline file's entry for ${target} was refused: ${refusal}`, "warn");
  });
  show(
    "operators",
    rows.length
      ? table([["Entry"], ["Kind"], ["Running"], ["Cost", "number"], ["In all", "number"], ["History"], ["Change", "actions"]], rows)
      : empty("This pipeline has no steps."),
    refusals,
  );
  show("shadows", slots.map(({ operator: { shadow }, target }) => shadow && comparison(target, shadow, hasToken)));
}

/** @param {Operator} operator */
function history({ history, counters, state }) {
  const versions = history.toReversed().map((record) => {
    return html("li", {}, `${time(record.time)} · ${record.cause} · ${record.version}`, digest(record.sha256));
  });
  const notes = Object.entries(counters).map(([name, total]) => html("li", {}, `${name}: ${count(total)}`));
  const running = history.at(-1);
  return html(
    "details",
    {},
    html("summary", {}, running && `${running.cause} at ${time(running.time).slice(11)}`),
    html("ol", {}, versions, state && html("li", {}, `state ${state.name}, version ${state.version}`), notes),
  );
}

/**
 * @param {string} target
 * @param {import("./types.js").Shadow} shadow
 * @param {boolean} hasToken
 */
function comparison(target, shadow, hasToken) {
  const unequal = shadow.different + shadow.only_live + shadow.only_shadow;
  const samples = shadow.samples.flatMap((pair) => [
    { row: pair.live, label: "live" },
    { row: pair.shadow, label: "shadow", counterpart: pair.live },
  ]);
  const detail = () => {
    if (!unequal) return !shadow.equal && empty("There is nothing to compare until the step emits.");
    return hasToken ? html("div", { class: "scroll capped", tabindex: 0 }, dataTable(samples)) : locked("The rows that differ");
  };
  return html(
    "section",
    { class: "card shadow", "data-target": target },
    html(
      "header",
      {},
      html("h2", {}, html("span", {}, `Shadow of ${target}`), tag(version(shadow), "info"), digest(shadow.sha256)),
      button("Drop", "drop", target),
      !shadow.dropped && button("Promote", "promote", target, "primary"),
    ),
    facts([
      ["Equal rows", count(shadow.equal), shadow.equal > 0 && "good"],
      ["Different", count(shadow.different), shadow.different > 0 && "warn"],
      ["Only live", count(shadow.only_live), shadow.only_live > 0 && "warn"],
      ["Only shadow", count(shadow.only_shadow), shadow.only_shadow > 0 && "warn"],
    ]),
    shadow.dropped && message(`It no longer runs: ${shadow.dropped}`, "bad"),
    detail(),
  );
}

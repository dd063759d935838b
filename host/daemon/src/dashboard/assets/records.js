// Users' data: the last rows of each stream, and one key's open windows.

import * as api from "./api.js";
import { control, html, part, show } from "./dom.js";
import { count } from "./format.js";
import { dataTable, empty, locked, message } from "./tables.js";

/** @typedef {import("./types.js").Status} Status */

const streamChoice = () => control("stream", HTMLSelectElement);
const stepChoice = () => control("lookup-step", HTMLSelectElement);

/** @param {Status} status */
export function showChoices({ steps, dead_letters }) {
  const option = (/** @type {string} */ value, label = value) => html("option", { value }, label);
  const keyed = steps.filter((step) => step.key);
  const late = keyed.map((step) => option(`${step.name}.late`, `${step.name}.late (${count(step.late)})`));
  show(
    "stream",
    html("optgroup", { label: "Rows" }, steps.map(({ name }) => option(name)), option("source")),
    late.length > 0 && html("optgroup", { label: "Late records" }, late),
    html("optgroup", { label: "Dead letters" }, option("dead-letters", `dead-letters (${count(dead_letters)})`)),
  );
  show("lookup-step", keyed.map(({ name }) => option(name)));
  const key = keyed.find(({ name }) => name === stepChoice().value)?.key ?? [];
  show("lookup-key", key.map((name) => html("input", { placeholder: name, "aria-label": name, "data-target": name })));
}

/** @param {Record<string, import("./types.js").Row[]> | undefined} recent Absent without the token. */
export function showRecent(recent) {
  if (!recent) return show("recent", locked("Rows, late records and dead letters"));
  const stream = streamChoice().value;
  const rows = (Object.hasOwn(recent, stream) && recent[stream]) || [];
  // A dead letter has a line or an offset, and text or base64.
  const isShown = (/** @type {[string, unknown]} */ [, value]) => stream !== "dead-letters" || value !== null;
  const entries = rows.map((row) => ({ row: Object.fromEntries(Object.entries(row).filter(isShown)) }));
  show("recent", rows.length ? dataTable(entries) : empty("None since the daemon started."));
}

/** @param {string} stream */
export function goToStream(stream) {
  streamChoice().value = stream;
  streamChoice().dispatchEvent(new Event("change"));
  streamChoice().focus({ preventScroll: true });
  part("records").scrollIntoView({ block: "center" });
}

export async function lookUp() {
  const key = [...part("lookup-key").querySelectorAll("input")].map((input) => input.value);
  try {
    const { live, shadow, member, task } = await api.openWindows(stepChoice().value, key);
    const twin = (/** @type {import("./types.js").Row} */ row) =>
      live.find((other) => other.window_start === row.window_start && other.window_end === row.window_end) ?? null;
    const entries = [
      ...live.map((row) => ({ row, ...(shadow && { label: "live" }) })),
      ...(shadow ?? []).map((row) => ({ row, label: "shadow", counterpart: twin(row) })),
    ].sort((one, other) => String(one.row.window_end).localeCompare(String(other.row.window_end)));
    const rows = entries.length ? dataTable(entries) : empty(`${key.join(", ") || "This step"} has no open window.`);
    show("windows", member && message(`The task ${task} holds this key, on ${member}.`, "info"), rows);
  } catch (error) {
    show("windows", message(api.reasonOf(error), "bad"));
  }
}

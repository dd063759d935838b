// Users' data: the last rows of each stream, and one key's open windows.

import * as api from "./api.js";
import { control, html, part, show } from "./dom.js";
import { count, time } from "./format.js";
import { dataTable, empty, locked, message } from "./tables.js";

/** @typedef {import("./types.js").Status} Status */

/** @typedef {{time: string, streams: Record<string, import("./types.js").Row[]>}} Recent */

/** The look-up whose answer is shown or awaited. @type {object | undefined} */
let question;

const streamChoice = () => control("stream", HTMLSelectElement);
const stepChoice = () => control("lookup-step", HTMLSelectElement);

/**
 * Options are updated in place, so one that comes or goes would otherwise move the reader's choice to its neighbour.
 * @param {HTMLSelectElement} select
 * @param {(import("./dom.js").Child | Element[])[]} options
 */
function showOptions(select, ...options) {
  const chosen = select.value;
  show(select.id, ...options);
  if (select.value === chosen) return;
  select.selectedIndex = Math.max(0, [...select.options].findIndex(({ value }) => value === chosen));
}

/** @param {Status} status */
export function showChoices({ sources, steps, dead_letters }) {
  const option = (/** @type {string} */ value, label = value) => html("option", { value }, label);
  const keyed = steps.filter((step) => step.key);
  const late = keyed.map((step) => option(`${step.name}.late`, `${step.name}.late (${count(step.late)})`));
  showOptions(
    streamChoice(),
    html("optgroup", { label: "Rows" }, [...steps, ...sources].map(({ name }) => option(name))),
    late.length > 0 && html("optgroup", { label: "Late records" }, late),
    html("optgroup", { label: "Dead letters" }, option("dead-letters", `dead-letters (${count(dead_letters)})`)),
  );
  showOptions(stepChoice(), keyed.map(({ name }) => option(name)));
  const key = keyed.find(({ name }) => name === stepChoice().value)?.key ?? [];
  show("lookup-key", key.map((name) => html("input", { placeholder: name, "aria-label": name, "data-target": name })));
}

/** @param {Recent | undefined} recent Absent without the token. */
export function showRecent(recent) {
  show("recent-time", recent && `as of ${time(recent.time)} UTC`);
  if (!recent) return show("recent", locked("Rows, late records and dead letters"));
  const stream = streamChoice().value;
  const rows = (Object.hasOwn(recent.streams, stream) && recent.streams[stream]) || [];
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

/** Takes a look-up's result off the page. @param {string} [reason] */
export function forgetWindows(reason) {
  if (question) show("windows", reason && empty(reason));
  question = undefined;
}

export async function lookUp() {
  const key = [...part("lookup-key").querySelectorAll("input")].map((input) => input.value);
  const asked = (question = { step: stepChoice().value, key });
  show("windows", empty("Looking…"));
  try {
    const { time: read, live, shadow, member, task } = await api.openWindows(asked.step, key);
    if (question !== asked) return;
    const twin = (/** @type {import("./types.js").Row} */ row) =>
      live.find((other) => other.window_start === row.window_start && other.window_end === row.window_end) ?? null;
    const entries = [
      ...live.map((row) => ({ row, ...(shadow && { label: "live" }) })),
      ...(shadow ?? []).map((row) => ({ row, label: "shadow", counterpart: twin(row) })),
    ].sort((one, other) => String(one.row.window_end).localeCompare(String(other.row.window_end)));
    const rows = entries.length ? dataTable(entries) : empty(`${key.join(", ") || "This step"} has no open window.`);
    const whose = key.length ? `${key.join(", ")} in ${asked.step}` : asked.step;
    const holder = member ? ` The task ${task} holds this key, on ${member}.` : "";
    show("windows", html("p", { class: "quiet caption" }, `${whose}, as of ${time(read)} UTC.${holder}`), rows);
  } catch (error) {
    if (question === asked) show("windows", message(api.reasonOf(error), "bad"));
  }
}

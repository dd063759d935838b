// What the pipeline file would change. An apply is for the plan that the page showed, and the daemon refuses any other.

import * as api from "./api.js";
import { control, html, part, show } from "./dom.js";
import { count, counted, span } from "./format.js";
import { dialog, notify, onSubmit } from "./notices.js";
import { empty, message, tag } from "./tables.js";

/** @typedef {import("./types.js").ChangePlan} ChangePlan */
/** @typedef {import("./types.js").PlannedChange} PlannedChange */

const ACTIONS = { add: "Add", change: "Change", remove: "Remove" };
const FATES = {
  kept: { words: "kept", tone: "good" },
  migrated: { words: "migrated", tone: "info" },
  "starts-empty": { words: "starts empty", tone: "info" },
  dropped: { words: "dropped", tone: "bad" },
  "needs-recompute": { words: "needs a recompute", tone: "bad" },
};

/** The question whose answer is shown or awaited. Each has an object of its own. @type {{plan?: ChangePlan}} */
let question = {};

const consents = () => [...part("plan-changes").querySelectorAll("input")];

/** Apply waits for a plan, and for a tick beside each thing that it drops. */
function offerApply() {
  const isReady = Boolean(question.plan?.changes.length) && consents().every((box) => box.checked);
  control("plan-apply", HTMLButtonElement).disabled = !isReady;
}

/** @param {PlannedChange} change */
function consent({ needs, undelivered_rows: rows }) {
  if (!needs) return undefined;
  const [name, value, words] =
    "drop_sink" in needs
      ? ["drop_sinks", needs.drop_sink, `Give up ${rows ? `the ${counted(rows, "row")}` : "the rows"} that ${needs.drop_sink} has yet to deliver`]
      : ["drop_steps", needs.drop_step, `Drop the state of ${needs.drop_step}`];
  return html("label", { class: "consent" }, html("input", { type: "checkbox", name, value }), words);
}

/** @param {PlannedChange} change */
function item(change) {
  const { action, kind, name, settings, state, reason, undelivered_rows: rows, needs } = change;
  const rowsFate = state === "dropped" ? "given up" : "still to be delivered";
  return html(
    "li",
    { class: action },
    html("p", {}, `${ACTIONS[action]} ${kind} `, html("code", {}, name), " ", state && tag(`state: ${FATES[state].words}`, FATES[state].tone)),
    settings.length > 0 && html("p", { class: "quiet" }, "Settings: ", html("code", {}, settings.join(", "))),
    reason && html("p", { class: "quiet" }, reason),
    rows && !needs ? html("p", { class: "quiet" }, `${counted(rows, "undelivered row")}, ${rowsFate}`) : undefined,
    consent(change),
  );
}

/** Has the daemon read its file again. No tick outlives the plan that it was for. */
export async function openPlan() {
  /** @type {typeof question} */
  const asked = (question = {});
  show("plan-changes");
  show("plan-report", message("Reading the file and checking…", "info"));
  offerApply();
  if (!dialog("plan").open) dialog("plan").showModal();
  try {
    const plan = await api.plan();
    if (question !== asked) return;
    asked.plan = plan;
    const { changes, warnings } = plan;
    show("plan-changes", changes.length ? html("ol", {}, changes.map(item)) : empty("No changes: the pipeline file has nothing new."));
    show("plan-report", warnings.map((warning) => message(`Warning: ${warning}`, "warn")));
    offerApply();
  } catch (error) {
    if (question === asked) show("plan-report", message(api.reasonOf(error), "bad listing"));
  }
}

/** @param {ChangePlan} applied */
function describe({ changes, warnings, pause_seconds: pause }) {
  const [added, changed, removed] = ["add", "change", "remove"].map((it) => count(changes.filter(({ action }) => action === it).length));
  const givenUp = changes.flatMap(({ name, state, needs, undelivered_rows: rows }) => {
    return rows && (needs || state === "dropped") ? [`${name} gave up ${counted(rows, "row")}.`] : [];
  });
  const lines = [
    `Applied: ${added} added, ${changed} changed, ${removed} removed. The stream paused for ${span(pause ?? 0)}.`,
    ...givenUp,
    ...warnings.map((warning) => `Warning: ${warning}`),
  ];
  return message(lines.join("\n"), lines.length > 1 ? "warn" : "good");
}

/** @param {() => Promise<void>} refresh */
async function apply(refresh) {
  const asked = question;
  if (!asked.plan) return;
  const ticked = (/** @type {string} */ name) => consents().filter((box) => box.checked && box.name === name).map((box) => box.value);
  const isOpen = () => question === asked && dialog("plan").open;
  show("plan-report", message("Applying…", "info"));
  let outcome;
  try {
    const request = { drop_steps: ticked("drop_steps"), drop_sinks: ticked("drop_sinks"), expect: asked.plan.digest };
    outcome = describe(await api.apply(request));
  } catch (error) {
    if (error instanceof api.Unanswered) {
      const advice = "It may have been made, or may still be. A new plan will show what is left to do.";
      outcome = message(`Outcome unknown: the apply got no answer (${error.message}). ${advice}`, "warn");
    } else {
      outcome = message(api.reasonOf(error), "bad listing");
      // A refusal stays beside the plan that it is about.
      if (isOpen()) return show("plan-report", outcome);
    }
  }
  if (isOpen()) dialog("plan").close();
  notify(outcome);
  await refresh();
}

/** @param {() => Promise<void>} refresh */
export function listenToPlan(refresh) {
  part("plan").addEventListener("change", offerApply);
  onSubmit("plan", () => apply(refresh));
}

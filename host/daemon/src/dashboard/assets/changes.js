// Swaps, promotions and rollbacks. Each is for a step as the page showed it, and the daemon refuses it for any other.

import * as api from "./api.js";
import { control, part, show } from "./dom.js";
import { setting, span, version } from "./format.js";
import { dialog, notify, once, onSubmit } from "./notices.js";
import { message } from "./tables.js";

/** @typedef {import("./types.js").Seen} Seen */
/** @typedef {import("./types.js").SwapReport} SwapReport */
/** @typedef {import("./types.js").Version} Version */

const FATES = { "taken-over": "taken over", migrated: "migrated", reset: "dropped" };

/** What the dialog that was opened last is about. Each opening has an object of its own. @type {Seen} */
let subject = { target: "", revision: "" };
/** Counts the edits of the swap dialog. A dry run speaks only for what was in it when it was sent. */
let edits = 0;

/** @param {Version} incoming */
const settingsOf = ({ settings }) => settings.map((change) => `Setting ${setting(change)}`);

/** @param {SwapReport} report */
function describe(report) {
  const [who, fate] = [version(report), FATES[report.state]];
  const outcome = {
    live: `${who} is live in ${report.target}. The state is ${fate}; the stream paused for ${span(report.pause_seconds)}.`,
    checked: `${report.target} would accept ${who}, and its state would be ${fate}. Nothing has changed.`,
    shadowing: `${who} now shadows ${report.target}. Its rows reach no sink.`,
    "shadow-dropped": `The shadow of ${report.target} is dropped.`,
  }[report.effect];
  const columns = report.added_columns.length ? [`New columns: ${report.added_columns.join(", ")}.`] : [];
  const warnings = report.warnings.map((warning) => `Warning: ${warning}`);
  return message([outcome, ...columns, ...settingsOf(report), ...warnings].join("\n"), warnings.length ? "warn" : "good");
}

/**
 * What came of a change, in words.
 * @param {Seen} seen
 * @param {Promise<SwapReport>} answer
 */
async function outcomeOf({ target }, answer) {
  try {
    return describe(await answer);
  } catch (error) {
    if (!(error instanceof api.Unanswered)) return message(api.reasonOf(error), "bad");
    const advice = "It may have been made, or may still be. The entry's history and shadow will show it.";
    return message(`Outcome unknown: the change to ${target} got no answer (${error.message}). ${advice}`, "warn");
  }
}

/** Each line is `KEY=VALUE`, where the value is JSON or else text. @param {string} text */
const settingsIn = (text) =>
  text.split("\n").filter((line) => line.trim()).map(/** @returns {[string, string]} */ (line) => {
    const [, key, value = ""] = /^\s*([^=\s]+)\s*=(.*)$/.exec(line) ?? [];
    if (!key) throw new Error(`"${line}" is not KEY=VALUE`);
    try {
      JSON.parse(value);
      return [key, value];
    } catch {
      return [key, JSON.stringify(value.trim())];
    }
  });

/** @param {Seen} seen */
export function openSwap(seen) {
  subject = seen;
  edits += 1;
  control("swap", HTMLFormElement).reset();
  show("swap-target", seen.target);
  show("swap-report");
  dialog("swap").showModal();
}

/**
 * @param {Seen} seen
 * @param {Version} previous
 */
export function openRollback(seen, previous) {
  subject = seen;
  const effect = `${version(previous)} (${previous.sha256.slice(0, 8)}) goes live again, with the open windows.`;
  show("rollback-target", seen.target);
  show("rollback-effect", [effect, ...settingsOf(previous)].join("\n"));
  dialog("rollback").showModal();
}

/**
 * Promotes or drops a shadow.
 * @param {Seen} seen
 * @param {"promote" | "rollback"} verb
 * @param {() => Promise<void>} refresh
 */
export const settleShadow = (seen, verb, refresh) =>
  once("shadows", async () => {
    notify(await outcomeOf(seen, api.change(seen, verb)));
    await refresh();
  });

/**
 * @param {string} mode
 * @param {() => Promise<void>} refresh
 */
async function submitSwap(mode, refresh) {
  const [seen, sent] = [subject, edits];
  const file = control("swap-file", HTMLInputElement).files?.[0];
  const builtIn = control("swap-built-in", HTMLInputElement).value.trim();
  const settings = settingsIn(control("swap-settings", HTMLTextAreaElement).value);
  if (file && builtIn) throw new Error("Choose a component or name a built-in, not both.");
  if (!file && !builtIn && !settings.length) throw new Error("Choose an operator, or change a setting.");
  show("swap-report", message("Compiling and checking…", "info"));
  const answer = api.swap(seen, file ?? builtIn, settings, mode);
  if (mode === "dry-run") {
    const outcome = await answer.then(describe, (error) => message(api.reasonOf(error), "bad"));
    if (edits === sent) show("swap-report", outcome);
    return;
  }
  const outcome = await outcomeOf(seen, answer);
  const isOpen = subject === seen && dialog("swap").open;
  // A refusal stays beside what has to be mended.
  if (isOpen && outcome.classList.contains("bad")) return show("swap-report", outcome);
  if (isOpen) dialog("swap").close();
  notify(outcome);
  await refresh();
  if (mode === "shadow") part("shadows").scrollIntoView({ block: "nearest" });
}

/** @param {() => Promise<void>} refresh */
export function listenToDialogs(refresh) {
  part("swap").addEventListener("input", () => {
    edits += 1;
    show("swap-report");
  });
  onSubmit("swap", (event) =>
    submitSwap(event.submitter?.getAttribute("value") ?? "dry-run", refresh).catch((error) => {
      show("swap-report", message(api.reasonOf(error), "bad"));
    }),
  );
  onSubmit("rollback", async () => {
    const seen = subject;
    notify(await outcomeOf(seen, api.change(seen, "rollback")));
    if (subject === seen) dialog("rollback").close();
    await refresh();
  });
}

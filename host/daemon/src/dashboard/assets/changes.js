// Swaps, promotions and rollbacks, and the dialog that asks for the token.

import * as api from "./api.js";
import { control, html, part, show } from "./dom.js";
import { span, version } from "./format.js";
import { message } from "./tables.js";

/** @typedef {import("./types.js").SwapReport} SwapReport */

const FATES = { "taken-over": "taken over", migrated: "migrated", reset: "dropped" };
const NOTICE_MILLIS = 20_000;

/** What the user asked for before the token was known. @type {(() => void) | undefined} */
let afterUnlocking;
/** @type {ReturnType<typeof setTimeout> | undefined} */
let noticeTimer;

/** @param {string} name */
const dialog = (name) => control(`${name}-dialog`, HTMLDialogElement);

/** @param {() => void} [action] */
export function withToken(action) {
  if (api.hasToken()) return action?.();
  afterUnlocking = action;
  show("token-error");
  dialog("token").showModal();
}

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
  return message([outcome, ...columns, ...warnings].join("\n"), warnings.length ? "warn" : "good");
}

/** @param {Element} content */
function notify(content) {
  part("notice").hidden = false;
  clearTimeout(noticeTimer);
  // A warning or a failure stays until it is dismissed.
  if (content.classList.contains("good")) noticeTimer = setTimeout(() => (part("notice").hidden = true), NOTICE_MILLIS);
  show("notice", content, html("button", { "data-action": "dismiss" }, "Dismiss"));
}

/**
 * Runs a request, unless one from the same part of the page is under way. A second rollback would undo the first.
 * @param {string} id
 * @param {() => Promise<void>} request
 * @param {(failure: Element) => void} report
 */
async function once(id, request, report) {
  if (part(id).ariaBusy === "true") return;
  part(id).ariaBusy = "true";
  try {
    await request();
  } catch (error) {
    report(message(api.reasonOf(error), "bad"));
  } finally {
    part(id).ariaBusy = "false";
  }
}

/** Each line is `KEY=VALUE`, where the value is JSON or else text. @param {string} text */
function settingsIn(text) {
  const entries = text.split("\n").filter((line) => line.trim()).map((line) => {
    const [, key, value = ""] = /^\s*([^=\s]+)\s*=(.*)$/.exec(line) ?? [];
    if (!key) throw new Error(`"${line}" is not KEY=VALUE`);
    try {
      return [key, JSON.parse(value)];
    } catch {
      return [key, value.trim()];
    }
  });
  return Object.fromEntries(entries);
}

/** @param {string} target */
export function openSwap(target) {
  control("swap", HTMLFormElement).reset();
  show("swap-target", target);
  show("swap-report");
  dialog("swap").showModal();
}

/**
 * @param {string} target
 * @param {import("./types.js").Version} previous
 */
export function openRollback(target, previous) {
  show("rollback-target", target);
  show("rollback-effect", `${version(previous)} (${previous.sha256.slice(0, 8)}) goes live again, with the open windows.`);
  dialog("rollback").showModal();
}

/**
 * Promotes or drops a shadow.
 * @param {string} target
 * @param {"promote" | "rollback"} verb
 * @param {() => Promise<void>} refresh
 */
export function settleShadow(target, verb, refresh) {
  const request = async () => {
    const report = await api.change(target, verb);
    await refresh();
    notify(describe(report));
  };
  return once("shadows", request, notify);
}

/** @param {() => Promise<void>} refresh */
export function listenToDialogs(refresh) {
  /** @type {(id: string, request: (event: SubmitEvent) => Promise<void>, report: (failure: Element) => void) => void} */
  const onSubmit = (id, request, report) =>
    part(id).addEventListener("submit", (event) => {
      event.preventDefault();
      void once(id, () => request(event), report);
    });

  const unlock = async () => {
    await api.tryToken(control("token-text", HTMLInputElement).value.trim());
    control("token", HTMLFormElement).reset();
    dialog("token").close();
    await refresh();
    afterUnlocking?.();
  };
  onSubmit("token", unlock, (failure) => show("token-error", failure));

  const swap = async (/** @type {SubmitEvent} */ event) => {
    const file = control("swap-file", HTMLInputElement).files?.[0];
    const builtIn = control("swap-built-in", HTMLInputElement).value.trim();
    const settings = settingsIn(control("swap-settings", HTMLTextAreaElement).value);
    if (file && builtIn) throw new Error("Choose a component or name a built-in, not both.");
    if (!file && !builtIn && !Object.keys(settings).length) throw new Error("Choose an operator, or change a setting.");
    show("swap-report", message("Compiling and checking…", "info"));
    const mode = event.submitter?.getAttribute("value") ?? "dry-run";
    const report = await api.swap(part("swap-target").textContent ?? "", file ?? builtIn, settings, mode);
    if (report.effect === "checked") return show("swap-report", describe(report));
    dialog("swap").close();
    await refresh();
    notify(describe(report));
    if (report.effect === "shadowing") part("shadows").scrollIntoView({ block: "nearest" });
  };
  onSubmit("swap", swap, (failure) => (dialog("swap").open ? show("swap-report", failure) : notify(failure)));

  const rollBack = async () => {
    const answer = api.change(part("rollback-target").textContent ?? "", "rollback");
    const report = await answer.finally(() => dialog("rollback").close());
    await refresh();
    notify(describe(report));
  };
  onSubmit("rollback", rollBack, notify);
}

// Asks the daemon once a second while the tab is visible, and passes clicks and keys to the page's parts.

import * as api from "./api.js";
import { listenToDialogs, openRollback, openSwap, settleShadow } from "./changes.js";
import { followPointer, showCharts } from "./charts.js";
import { control, html, part, show } from "./dom.js";
import { count, secondsBetween, span, time } from "./format.js";
import { showGraph } from "./graph.js";
import { showMembers } from "./members.js";
import { listenForTokens, withToken } from "./notices.js";
import { showOperators, slotsOf } from "./operators.js";
import { listenToPlan, openPlan } from "./plan.js";
import { showPartitions, showState } from "./progress.js";
import { forgetWindows, goToStream, lookUp, showChoices, showRecent } from "./records.js";

const POLL_MILLIS = 1000;
const HISTORY_MILLIS = 600_000;
const HEALTHS = { flowing: "Flowing", waiting: "Waiting", degraded: "Degraded", blocked: "Blocked" };

const systemIsDark = matchMedia("(prefers-color-scheme: dark)");

/** @type {import("./types.js").Status | undefined} */
let status;
/** @type {import("./types.js").Sample[]} */
let samples = [];
/** @type {import("./types.js").Rates} */
let rates = { sources: {}, steps: {}, sinks: {} };
/** @type {import("./records.js").Recent | undefined} */
let recent;
/** One refresh follows another, so that an older answer never replaces a newer. */
let refreshing = Promise.resolve();

const refresh = () => (refreshing = refreshing.then(fetchAll).then(render).catch((error) => showSilence(api.reasonOf(error))));

async function fetchAll() {
  const fresh = await api.status();
  if (status && fresh.started !== status.started) {
    samples = [];
    recent = undefined;
    forgetWindows("The daemon has restarted since the last look-up.");
  }
  const history = await api.samplesAfter(samples.at(-1)?.millis ?? 0);
  const since = (history.samples.at(-1)?.millis ?? 0) - HISTORY_MILLIS;
  samples = [...samples, ...history.samples].filter(({ millis }) => millis > since);
  rates = history.rates;
  const isHeld = recent && control("hold", HTMLInputElement).checked;
  try {
    if (api.hasToken() && !isHeld) recent = { time: fresh.time, streams: await api.recent() };
  } catch (error) {
    if (api.hasToken()) throw error;
  }
  if (!api.hasToken()) recent = undefined;
  // Last, since a click goes by it, and must find what the page shows.
  status = fresh;
}

/** @type {(tone: string, title: string, sentence: string) => void} */
function showVerdict(tone, title, sentence) {
  part("verdict").className = `verdict ${tone}`;
  show("health", title);
  // The server quotes names in backticks.
  show("summary", sentence.split(/`([^`]*)`/).map((text, index) => (index % 2 ? html("code", {}, text) : text)));
  document.title = [title, status?.name, "Mullion"].filter(Boolean).join(" · ");
}

function render() {
  if (!status) return;
  const { health, summary } = status.diagnosis;
  document.querySelector("main")?.classList.remove("stale");
  showVerdict(health, HEALTHS[health], summary);
  show("name", status.name);
  show("uptime", `up for ${span(Math.round(secondsBetween(status.started, status.time)))}`);
  show("unlock", api.hasToken() ? "Forget token" : "Enter token");
  if (api.hasToken()) show("locked");
  else forgetWindows();
  const late = status.steps.reduce((sum, step) => sum + step.late, 0);
  show("totals", `${count(late)} late · ${count(status.dead_letters)} dead`);
  part("open-plan").hidden = Boolean(status.members);
  showFigures();
  showOperators(status, api.hasToken());
  showMembers(status);
  showPartitions(status);
  showState(status);
  showChoices(status);
  showRecent(recent);
}

/** The parts whose layout depends on the window's width. */
function showFigures() {
  if (!status) return;
  showCharts(status, samples);
  showGraph(status, rates);
}

/** @param {string} cause */
function showSilence(cause) {
  document.querySelector("main")?.classList.add("stale");
  const stale = status ? ` The figures below are from ${time(status.time)} UTC.` : "";
  const reason = `The daemon has stopped, cannot be reached, or is restoring its state (${cause}).`;
  showVerdict("blocked", "No answer", reason + stale);
}

/** Follows the system until the reader chooses. */
function applyTheme() {
  const theme = localStorage.getItem("mullion-theme");
  if (theme) document.documentElement.dataset.theme = theme;
  const isDark = theme ? theme === "dark" : systemIsDark.matches;
  show("theme", isDark ? "Light" : "Dark");
}

/** @type {Record<string, (seen: import("./types.js").Seen, element: Element) => void>} */
const ACTIONS = {
  close: (_, element) => element.closest("dialog")?.close(),
  dismiss: () => (part("notice").hidden = true),
  drop: (seen) => withToken(() => settleShadow(seen, "rollback", refresh)),
  plan: () => withToken(openPlan),
  promote: (seen) => withToken(() => settleShadow(seen, "promote", refresh)),
  records: ({ target }) => goToStream(target),
  // The dialog shows settings, which come only with the token.
  rollback: ({ target }) =>
    withToken(() => {
      const slot = status && slotsOf(status).find((slot) => slot.target === target);
      if (slot?.operator.previous && !slot.operator.shadow) {
        openRollback({ target, revision: slot.step.revision }, slot.operator.previous);
      }
    }),
  swap: (seen) => withToken(() => openSwap(seen)),
  theme(_, element) {
    localStorage.setItem("mullion-theme", element.textContent?.toLowerCase() ?? "");
    applyTheme();
  },
  unlock() {
    if (!api.hasToken()) return withToken();
    api.forgetToken();
    forgetWindows();
    void refresh();
  },
};

/** @param {Event} event */
function act(event) {
  const element = event.target instanceof Element ? event.target.closest("[data-action]") : null;
  if (!element) return;
  event.preventDefault();
  const data = (/** @type {string} */ name) => element.getAttribute(`data-${name}`) ?? "";
  ACTIONS[data("action")]?.({ target: data("target"), revision: data("revision") }, element);
}

/** The first click may have brought another button under the pointer. @param {MouseEvent} event */
function ignoreSecondClick(event) {
  if (event.detail < 2 || !(event.target instanceof Element) || !event.target.closest("main button, dialog button")) return;
  event.preventDefault();
  event.stopPropagation();
}

document.addEventListener("click", ignoreSecondClick, { capture: true });
document.addEventListener("click", act);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
api.events.addEventListener("overdue", () => showSilence("its answer is overdue"));
part("graph").addEventListener("keydown", (event) => ["Enter", " "].includes(event.key) && act(event));
part("stream").addEventListener("change", () => showRecent(recent));
part("lookup-step").addEventListener("change", () => status && showChoices(status));
part("lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  withToken(lookUp);
});
addEventListener("resize", showFigures);
addEventListener("hashchange", api.adoptTokenFromLink);
followPointer(showFigures);
listenToDialogs(refresh);
listenToPlan(refresh);
listenForTokens(refresh);
systemIsDark.addEventListener("change", applyTheme);
applyTheme();
api.adoptTokenFromLink();

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MILLIS));
}

// Asks the daemon once a second while the tab is visible, and passes clicks and keys to the page's parts.

import * as api from "./api.js";
import { listenToDialogs, openRollback, openSwap, settleShadow, withToken } from "./changes.js";
import { followPointer, showCharts } from "./charts.js";
import { control, html, part, show } from "./dom.js";
import { count, secondsBetween, span, time } from "./format.js";
import { showGraph } from "./graph.js";
import { showMembers } from "./members.js";
import { showOperators, slotsOf } from "./operators.js";
import { showPartitions, showState } from "./progress.js";
import { goToStream, lookUp, showChoices, showRecent } from "./records.js";

const POLL_MILLIS = 1000;
const HISTORY_MILLIS = 600_000;
const HEALTHS = { flowing: "Flowing", waiting: "Waiting", degraded: "Degraded", blocked: "Blocked" };

const systemIsDark = matchMedia("(prefers-color-scheme: dark)");

/** @type {import("./types.js").Status | undefined} */
let status;
/** @type {import("./types.js").Sample[]} */
let samples = [];
/** @type {import("./types.js").Rates} */
let rates = { steps: {}, sinks: {} };
/** @type {Record<string, import("./types.js").Row[]> | undefined} */
let recent;
/** One refresh follows another, so that an older answer never replaces a newer. */
let refreshing = Promise.resolve();

const refresh = () => (refreshing = refreshing.then(fetchAll).then(render).catch(showSilence));

async function fetchAll() {
  const fresh = await api.status();
  if (fresh.started !== status?.started) samples = [];
  status = fresh;
  const history = await api.samplesAfter(samples.at(-1)?.millis ?? 0);
  const since = (history.samples.at(-1)?.millis ?? 0) - HISTORY_MILLIS;
  samples = [...samples, ...history.samples].filter(({ millis }) => millis > since);
  rates = history.rates;
  const isHeld = recent && control("hold", HTMLInputElement).checked;
  if (api.hasToken() && !isHeld) recent = await api.recent().catch(() => recent);
  if (!api.hasToken()) recent = undefined;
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
  const late = status.steps.reduce((sum, step) => sum + step.late, 0);
  show("totals", `${count(late)} late · ${count(status.dead_letters)} dead`);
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

/** @param {unknown} error */
function showSilence(error) {
  document.querySelector("main")?.classList.add("stale");
  const stale = status ? ` The figures below are from ${time(status.time)} UTC.` : "";
  const reason = `The daemon has stopped, cannot be reached, or is restoring its state (${api.reasonOf(error)}).`;
  showVerdict("blocked", "No answer", reason + stale);
}

/** Follows the system until the reader chooses. */
function applyTheme() {
  const theme = localStorage.getItem("mullion-theme");
  if (theme) document.documentElement.dataset.theme = theme;
  const isDark = theme ? theme === "dark" : systemIsDark.matches;
  show("theme", isDark ? "Light" : "Dark");
}

/** @type {Record<string, (target: string, element: Element) => void>} */
const ACTIONS = {
  close: (_, element) => element.closest("dialog")?.close(),
  dismiss: () => (part("notice").hidden = true),
  drop: (target) => withToken(() => settleShadow(target, "rollback", refresh)),
  promote: (target) => withToken(() => settleShadow(target, "promote", refresh)),
  records: goToStream,
  rollback(target) {
    const previous = status && slotsOf(status).find((slot) => slot.target === target)?.operator.history.at(-2);
    if (previous) withToken(() => openRollback(target, previous));
  },
  swap: (target) => withToken(() => openSwap(target)),
  theme(_, element) {
    localStorage.setItem("mullion-theme", element.textContent?.toLowerCase() ?? "");
    applyTheme();
  },
  unlock() {
    if (!api.hasToken()) return withToken();
    api.forgetToken();
    show("windows");
    void refresh();
  },
};

/** @param {Event} event */
function act(event) {
  const element = event.target instanceof Element ? event.target.closest("[data-action]") : null;
  if (!element) return;
  event.preventDefault();
  ACTIONS[element.getAttribute("data-action") ?? ""]?.(element.getAttribute("data-target") ?? "", element);
}

document.addEventListener("click", act);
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
systemIsDark.addEventListener("change", applyTheme);
applyTheme();
api.adoptTokenFromLink();

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MILLIS));
}

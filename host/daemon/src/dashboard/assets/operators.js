// Each operator's version, cost and history, and how the shadows compare.

import { html, part, show } from "./dom.js";
import { count, setting, span, time, version } from "./format.js";
import { breakable, dataTable, empty, facts, locked, message, table, tag } from "./tables.js";

/** @typedef {import("./types.js").Operator} Operator */
/** @typedef {import("./types.js").Seen} Seen */

/** How long the shadows' buttons take no pointer once they have moved, or stand for another shadow. */
const SETTLING_MILLIS = 700;

/** The shadows that the page shows. */
let shownShadows = "";
/** @type {ReturnType<typeof setTimeout> | undefined} */
let settlingTimer;

/** @param {import("./types.js").Status} status */
export const slotsOf = ({ steps }) =>
  steps.flatMap((step) => step.operators.map((operator) => ({ step, operator, target: `${step.name}.${operator.name}` })));

/** @type {(label: string, action: string, seen: Seen, style?: string) => Element} */
function button(label, action, { target, revision }, style) {
  const data = { "data-action": action, "data-target": target, "data-revision": revision };
  return html("button", { ...data, "aria-label": `${label} ${target}`, class: style }, label);
}

/** @param {string} sha256 */
const digest = (sha256) => html("code", { class: "quiet", title: sha256 }, ` ${sha256.slice(0, 8)}`);

/**
 * @param {import("./types.js").Status} status
 * @param {boolean} hasToken
 */
export function showOperators(status, hasToken) {
  const slots = slotsOf(status);
  const rows = slots.map(({ step, operator, target }) => {
    const [running, seen] = [operator.history.at(-1), { target, revision: step.revision }];
    return [
      [...breakable(step.name), html("span", { class: "quiet" }, `.${operator.name}`)],
      [button("Swap", "swap", seen), operator.previous && !operator.shadow && button("Roll back", "rollback", seen)],
      tag(operator.kind),
      running && [version(running), digest(running.sha256)],
      operator.rows ? `${span(operator.guest_seconds / operator.rows)}/row` : "–",
      span(operator.guest_seconds),
      history(operator, target),
    ];
  });
  const refusals = slots.map(({ operator: { refusal }, target }) => {
    return refusal && message(`The pipeline file's entry for ${target} was refused: ${refusal}`, "warn");
  });
  show(
    "operators",
    rows.length
      ? table([["Entry", "entry"], ["Change", "actions"], ["Kind"], ["Running", "running"], ["Cost", "number"], ["In all", "number total"], ["History", "history"]], rows)
      : empty("This pipeline has no operators."),
    refusals,
  );
  const shadows = slots.flatMap(({ step: { revision }, operator: { shadow }, target }) => {
    return shadow ? [{ seen: { target, revision }, shadow }] : [];
  });
  show("shadows", shadows.map(({ seen, shadow }) => comparison(seen, shadow, hasToken)));
  settle(shadows.map(({ seen }) => seen.revision).join());
}

/** A click that was meant for one shadow must not reach another that has taken its place. @param {string} shadows */
function settle(shadows) {
  if (shadows === shownShadows) return;
  shownShadows = shadows;
  part("shadows").classList.add("settling");
  clearTimeout(settlingTimer);
  settlingTimer = setTimeout(() => part("shadows").classList.remove("settling"), SETTLING_MILLIS);
}

/**
 * @param {Operator} operator
 * @param {string} target Keeps an opened history from turning into that of an entry which takes its row.
 */
function history({ history, counters, state }, target) {
  const versions = history.toReversed().map((record) => {
    const settings = record.settings.map((change) => {
      return html("code", { class: "setting" }, record.cause === "start" ? `${change.name}: ${change.to}` : setting(change));
    });
    return html("li", {}, `${time(record.time)} · ${record.cause} · ${version(record)}`, digest(record.sha256), settings);
  });
  const notes = Object.entries(counters).map(([name, total]) => html("li", {}, `${name}: ${count(total)}`));
  const running = history.at(-1);
  return html(
    "details",
    { "data-target": target },
    html("summary", {}, running && `${running.cause} at ${time(running.time)}`),
    html("ol", {}, versions, state && html("li", {}, `state ${state.name}, version ${state.version}`), notes),
  );
}

/**
 * @param {Seen} seen
 * @param {import("./types.js").Shadow} shadow
 * @param {boolean} hasToken
 */
function comparison(seen, shadow, hasToken) {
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
    { class: "card shadow", "data-target": seen.target },
    html(
      "header",
      {},
      html("h2", {}, html("span", {}, "Shadow of ", breakable(seen.target)), tag(version(shadow), "info"), digest(shadow.sha256)),
      button("Drop", "drop", seen),
      !shadow.dropped && button("Promote", "promote", seen, "primary"),
    ),
    html(
      "p",
      { class: "quiet caption" },
      `Since ${time(shadow.since)} UTC`,
      shadow.settings.map((change) => html("code", { class: "setting" }, setting(change))),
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

// The pipeline as a tree from left to right, with the rate on each edge. Where that does not fit, it runs downwards.

import { html, part, show, svg } from "./dom.js";
import { compact, counted } from "./format.js";
import { breakable } from "./tables.js";

/** @typedef {import("./types.js").Status} Status */
/**
 * @typedef {object} Box
 * @property {string} stream Whose records it leads to.
 * @property {string} title
 * @property {string} kind
 * @property {string} note
 * @property {string | undefined} tone
 * @property {number | null} rate Of the edge into it, where there is one.
 * @property {Box[]} readers
 */

const [HEIGHT, ROW, MARGIN] = [66, 78, 16];
const [NARROWEST, WIDEST, LEAST_GAP] = [156, 250, 76];
/** A long pipeline shrinks this far to fit, and then runs downwards. */
const LEAST_SCALE = 0.8;
const TITLE_FONT = "600 13.5px Inter, system-ui, sans-serif";

const ruler = new OffscreenCanvas(1, 1).getContext("2d");

/**
 * @param {Status} status
 * @param {import("./types.js").Rates} rates
 * @returns {Box}
 */
function tree({ source, steps, sinks, records_processed, pause_reason }, rates) {
  /** @type {(stream: string) => Box[]} */
  const readersOf = (stream) => [
    ...steps
      .filter((step) => step.input === stream)
      .map((step) => ({
        stream: step.name,
        title: step.name,
        kind: step.operators.map((operator) => operator.history.at(-1)?.operator).join(" · "),
        ...(pause_reason?.startsWith(`step \`${step.name}\``) ? { note: "paused", tone: "bad" } : noteOn(step)),
        rate: rates.steps[step.name]?.rows_in ?? 0,
        readers: readersOf(step.name),
      })),
    ...sinks
      .filter((sink) => sink.input === stream)
      .map((sink) => ({
        stream,
        title: sink.name,
        kind: `${sink.kind} sink`,
        note: sink.trouble ?? counted(sink.rows, "row"),
        tone: sink.trouble ? "bad" : undefined,
        rate: rates.sinks[sink.name] ?? 0,
        readers: [],
      })),
  ];
  const dead = source.dead_letters ? ` · ${compact(source.dead_letters)} dead` : "";
  return {
    stream: "source",
    title: source.reads.split("/").findLast(Boolean) ?? source.reads,
    kind: `${source.kind} source`,
    note: source.trouble ?? `${counted(records_processed, "record")}${dead}`,
    tone: source.trouble ? "bad" : undefined,
    rate: null,
    readers: readersOf("source"),
  };
}

/** @param {import("./types.js").Step} step */
function noteOn(step) {
  /** @type {[number, string][]} */
  const losses = [[step.late, "late"], [step.dead_letters, "dead"], [step.set_aside, "set aside"]];
  const notes = losses.filter(([number]) => number).map(([number, name]) => `${compact(number)} ${name}`);
  const isShadowed = step.operators.some(({ shadow }) => shadow && !shadow.dropped);
  return {
    note: [counted(step.rows_out, "row"), ...notes, ...(isShadowed ? ["shadowed"] : [])].join(" · "),
    tone: step.set_aside ? "warn" : isShadowed ? "info" : undefined,
  };
}

/** @type {(box: Box) => number} */
const depthOf = (box) => 1 + Math.max(0, ...box.readers.map(depthOf));

/** The width of a box in which every title is whole. @type {(box: Box) => number} */
function widthFor({ title, readers }) {
  if (ruler) ruler.font = TITLE_FONT;
  return Math.max(NARROWEST, (ruler?.measureText(title).width ?? 0) + 28, ...readers.map(widthFor));
}

/** @param {number} rate */
const perSecond = (rate) => `${compact(Math.round(rate * 10) / 10)}/s`;

/** @type {(text: string, most: number) => string} */
const clipped = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);

/**
 * @param {Status} status
 * @param {import("./types.js").Rates} rates
 */
export function showGraph(status, rates) {
  const root = tree(status, rates);
  const aside = status.sinks.filter(({ input }) => input === "dead-letters" || input.endsWith(".late"));
  show(
    "graph",
    sideways(root, part("graph").clientWidth - 2 * MARGIN) ?? downwards(root),
    aside.length > 0 &&
      html("p", { class: "quiet" }, `Late records and dead letters go to ${aside.map(({ name }) => name).join(", ")}.`),
  );
}

/**
 * The longest way on from a box continues its list, and the other readers branch off to the right.
 * @param {Box} first
 * @returns {Element}
 */
function downwards(first) {
  const items = [];
  for (let /** @type {Box | undefined} */ box = first; box; ) {
    /** @type {Box[]} */
    const readers = box.readers.toSorted((one, other) => depthOf(one) - depthOf(other));
    const onward = readers.pop();
    const { stream, title, kind, note, tone, rate } = box;
    const button = html(
      "button",
      { class: `node ${tone ?? ""}`, "data-action": "records", "data-target": stream },
      html("span", { class: "title" }, breakable(title)),
      html("span", { class: "kind" }, rate === null ? kind : `${kind} · ${perSecond(rate)}`),
      html("span", { class: "note" }, note),
    );
    items.push(html("li", {}, button, readers.map(downwards)));
    box = onward;
  }
  return html("ol", { class: "flow" }, items);
}

/**
 * @param {Box} root
 * @param {number} room
 * @returns {Element | undefined} Nothing where it does not fit.
 */
function sideways(root, room) {
  const columns = depthOf(root);
  const width = Math.max(widthFor(root), Math.min(WIDEST, (room + LEAST_GAP) / columns - LEAST_GAP));
  const pitch = Math.max(width + LEAST_GAP, (room - width) / Math.max(1, columns - 1));
  /** @type {Element[]} */
  const drawn = [];
  let rows = 0;

  /** Leaves take one row each, and a box stands amid the readers that lead on. @type {(box: Box, x: number) => number} */
  const place = (box, x) => {
    const at = drawn.length;
    const ys = box.readers.map((reader) => place(reader, x + pitch));
    const onward = ys.filter((_, index) => box.readers[index]?.readers.length);
    const amid = onward.length ? onward : ys;
    const y = ys.length ? (Math.min(...amid) + Math.max(...amid)) / 2 : 4 + ROW * rows++;
    const edges = box.readers.map(({ rate }, index) => edge([x + width, y], [x + pitch, ys[index] ?? y], rate ?? 0));
    drawn.splice(at, 0, ...edges, node(box, x, y, width));
    return y;
  };
  place(root, MARGIN);

  const [across, down] = [2 * MARGIN + pitch * (columns - 1) + width, ROW * rows + 8];
  const scale = Math.min(1, (room + 2 * MARGIN) / across);
  return scale < LEAST_SCALE ? undefined : svg("svg", { viewBox: `0 0 ${across} ${down}`, width: Math.floor(across * scale) }, drawn);
}

/** @type {(from: [number, number], to: [number, number], rate: number) => Element} */
function edge([left, from], [right, to], rate) {
  const [start, end] = [from + HEIGHT / 2, to + HEIGHT / 2];
  const [turn, level] = [left + (right - left) * 0.25, left + (right - left) * 0.5];
  return svg(
    "g",
    {},
    svg("path", {
      class: rate > 0 ? "edge moving" : "edge",
      d: `M${left},${start} C${turn},${start} ${turn},${end} ${level},${end} H${right}`,
    }),
    svg("text", { class: "rate", x: right - 8, y: end - 7, "text-anchor": "end" }, perSecond(rate)),
  );
}

/** @type {(box: Box, x: number, y: number, width: number) => Element} */
function node({ stream, title, kind, note, tone }, x, y, width) {
  const line = (/** @type {string} */ text, /** @type {string} */ style, /** @type {number} */ y) =>
    svg("text", { class: style, x: 12, y }, style === "title" ? text : clipped(text, Math.floor((width - 20) / 6.2)));
  return svg(
    "g",
    {
      class: `node ${tone ?? ""}`,
      transform: `translate(${x} ${y})`,
      role: "button",
      tabindex: 0,
      "data-action": "records",
      "data-target": stream,
    },
    svg("title", {}, `${title}\n${kind}\n${note}`),
    svg("rect", { width, height: HEIGHT, rx: 8 }),
    line(title, "title", 21),
    line(kind, "kind", 38),
    line(note, "note", 55),
  );
}

// The pipeline from left to right, with the rate into each box. Where that does not fit, it runs downwards.
//
// It is laid out as one tree for each source. A step stands under the input that is furthest from a source, and each
// of its other inputs has a link to it.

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
 * @property {number} column
 * @property {number} rate Of the rows into it, or of a source's records.
 * @property {number} rateOut
 * @property {Box[]} readers Those that stand under it.
 * @property {Box[]} links The readers that stand under another of their inputs.
 */

const [HEIGHT, ROW, LANE, MARGIN] = [66, 78, 20, 16];
const [NARROWEST, WIDEST, LEAST_GAP] = [156, 250, 76];
/** A long pipeline shrinks this far to fit, and then runs downwards. */
const LEAST_SCALE = 0.8;
const TITLE_FONT = "600 13.5px Inter, system-ui, sans-serif";

const ruler = new OffscreenCanvas(1, 1).getContext("2d");

/**
 * @param {Status} status
 * @param {import("./types.js").Rates} rates
 * @returns {Box[]} The sources.
 */
function trees({ sources, steps, sinks, pause_reason }, rates) {
  /** @type {(rates: Record<string, number>, name: string) => number} */
  const rateIn = (rates, name) => (Object.hasOwn(rates, name) && rates[name]) || 0;
  /** @type {Box[]} */
  const roots = sources.map((source) => {
    const reads = source.reads.split("/").findLast(Boolean) ?? source.reads;
    const isPlain = sources.length === 1 && source.name === "source";
    const notes = [counted(source.records, "record"), source.dead_letters && `${compact(source.dead_letters)} dead`, source.ended && "ended"];
    return {
      stream: source.name,
      title: isPlain ? reads : source.name,
      kind: isPlain ? `${source.kind} source` : `${source.kind} · ${reads}`,
      note: source.trouble ?? notes.filter(Boolean).join(" · "),
      tone: source.trouble ? "bad" : undefined,
      column: 0,
      rate: rateIn(rates.sources, source.name),
      rateOut: rateIn(rates.sources, source.name),
      readers: [],
      links: [],
    };
  });
  const byStream = new Map(roots.map((box) => [box.stream, box]));
  for (const step of steps) {
    const inputs = step.inputs.flatMap((input) => byStream.get(input) ?? []);
    const [furthest, ...others] = inputs.toSorted((one, other) => other.column - one.column);
    const operators = step.operators.map((operator) => operator.history.at(-1)?.operator);
    /** @type {Box} */
    const box = {
      stream: step.name,
      title: step.name,
      kind: [...(others.length || !operators.length ? ["union"] : []), ...operators].join(" · "),
      ...(pause_reason?.startsWith(`step \`${step.name}\``) ? { note: "paused", tone: "bad" } : noteOn(step)),
      column: furthest ? furthest.column + 1 : 0,
      rate: rates.steps[step.name]?.rows_in ?? 0,
      rateOut: rates.steps[step.name]?.rows_out ?? 0,
      readers: [],
      links: [],
    };
    byStream.set(step.name, box);
    (furthest?.readers ?? roots).push(box);
    for (const other of others) other.links.push(box);
  }
  for (const sink of sinks) {
    const input = byStream.get(sink.input);
    const notes = [counted(sink.rows, "row"), sink.undelivered && `${compact(sink.undelivered)} undelivered`];
    input?.readers.push({
      stream: sink.input,
      title: sink.name,
      kind: `${sink.kind} sink`,
      note: sink.trouble ? [notes[1], sink.trouble].filter(Boolean).join(" · ") : notes.filter(Boolean).join(" · "),
      tone: sink.trouble ? "bad" : undefined,
      column: input.column + 1,
      rate: rateIn(rates.sinks, sink.name),
      rateOut: 0,
      readers: [],
      links: [],
    });
  }
  return roots;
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
  const roots = trees(status, rates);
  const aside = status.sinks.filter(({ input }) => input === "dead-letters" || input.endsWith(".late"));
  show(
    "graph",
    sideways(roots, part("graph").clientWidth - 2 * MARGIN) ?? roots.map(downwards),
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
    const { stream, title, kind, note, tone, rate, links } = box;
    const button = html(
      "button",
      { class: `node ${tone ?? ""}`, "data-action": "records", "data-target": stream },
      html("span", { class: "title" }, breakable(title)),
      html("span", { class: "kind" }, `${kind} · ${perSecond(rate)}`),
      html("span", { class: "note" }, note),
      links.map((reader) => html("span", { class: "link" }, `→ ${reader.title}`)),
    );
    items.push(html("li", {}, button, readers.map(downwards)));
    box = onward;
  }
  return html("ol", { class: "flow" }, items);
}

/**
 * @param {Box[]} roots
 * @param {number} room
 * @returns {Element | undefined} Nothing where it does not fit.
 */
function sideways(roots, room) {
  const columns = Math.max(1, ...roots.map(depthOf));
  const width = Math.max(...roots.map(widthFor), Math.min(WIDEST, (room + LEAST_GAP) / columns - LEAST_GAP));
  const pitch = Math.max(width + LEAST_GAP, (room - width) / Math.max(1, columns - 1));
  /** The height of each box's middle, in the order of the tree. @type {Map<Box, number>} */
  const middles = new Map();
  /** A link that passes over columns runs in a lane of its own, where no box stands. @type {{from: Box, to: Box, lane: number}[]} */
  const links = [];
  let bottom = 4;
  const take = (/** @type {number} */ height) => (bottom += height) - (height + ROW - HEIGHT) / 2;

  /** Leaves take one row each, and a box stands amid the readers that lead on. @type {(box: Box) => number} */
  const place = (box) => {
    middles.set(box, 0);
    const ys = box.readers.map(place);
    const onward = ys.filter((_, index) => box.readers[index]?.readers.length);
    const amid = onward.length ? onward : ys;
    const y = ys.length ? (Math.min(...amid) + Math.max(...amid)) / 2 : take(ROW);
    middles.set(box, y);
    for (const to of box.links) {
      // A leaf's own row is free to its right.
      const lane = ys.length && to.column > box.column + 1 ? take(LANE) : y;
      links.push({ from: box, to, lane });
    }
    return y;
  };
  roots.forEach(place);

  const left = (/** @type {Box} */ box) => MARGIN + box.column * pitch;
  const middle = (/** @type {Box} */ box) => middles.get(box) ?? 0;
  /** @type {(from: Box, to: Box, lane?: number) => Element} */
  const edge = (from, to, lane = middle(from)) => {
    const gap = pitch - width;
    const isLong = to.column > from.column + 1;
    const detour = isLong ? `${bend(left(from) + width, gap, middle(from), lane)} H${left(to) - gap}` : "";
    return svg("path", {
      class: from.rateOut > 0 && to.rate > 0 ? "edge moving" : "edge",
      "data-from": from.stream,
      "data-to": to.title,
      d: `M${left(from) + width},${middle(from)} ${detour} ${bend(left(to) - gap, gap, lane, middle(to))} H${left(to)}`,
    });
  };
  const boxes = [...middles.keys()];
  const edges = [
    ...boxes.flatMap((box) => box.readers.map((reader) => edge(box, reader))),
    ...links.map(({ from, to, lane }) => edge(from, to, lane)),
  ];
  const labels = boxes
    .filter(({ column }) => column > 0)
    .map((box) => svg("text", { class: "rate", x: left(box) - 8, y: middle(box) - 7, "text-anchor": "end" }, perSecond(box.rate)));
  const nodes = boxes.map((box) => node(box, left(box), middle(box) - HEIGHT / 2, width));

  const across = 2 * MARGIN + pitch * (columns - 1) + width;
  const scale = Math.min(1, (room + 2 * MARGIN) / across);
  if (scale < LEAST_SCALE) return undefined;
  return svg("svg", { viewBox: `0 0 ${across} ${bottom + 4}`, width: Math.floor(across * scale) }, edges, labels, nodes);
}

/**
 * A curve from one height to another, in the first half of the gap between two columns.
 * @type {(x: number, gap: number, from: number, to: number) => string}
 */
const bend = (x, gap, from, to) => `C${x + gap / 4},${from} ${x + gap / 4},${to} ${x + gap / 2},${to}`;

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

// Throughput, lag and latency over the last minutes.

import { html, part, show, svg } from "./dom.js";
import { BYTES, SECONDS, bytes, compact, count, rough, span, unitFor } from "./format.js";

/** @typedef {import("./types.js").Sample} Sample */
/**
 * @typedef {object} Chart
 * @property {string} title
 * @property {string} unit Follows the reading of the first series.
 * @property {(value: number) => string} reading
 * @property {import("./format.js").Units} units Of the axis.
 * @property {number} floor The axis reaches at least this, so that noise looks small.
 * @property {{name: string, of: (sample: Sample) => number | null}[]} series
 */

const [HEIGHT, TOP, BOTTOM, LEFT, RIGHT] = [104, 12, 82, 56, 16];
const STYLES = ["first", "second"];

/** Where the pointer is, from the left of each chart that it is over. @type {Map<string, number>} */
const pointers = new Map();

/** @param {() => void} redraw */
export function followPointer(redraw) {
  for (const id of ["throughput", "lag", "latency"]) {
    part(id).addEventListener("pointermove", (event) => {
      pointers.set(id, event.clientX - part(id).getBoundingClientRect().left);
      redraw();
    });
    part(id).addEventListener("pointerleave", () => {
      pointers.delete(id);
      redraw();
    });
  }
}

/**
 * @param {import("./types.js").Status} status
 * @param {Sample[]} samples
 */
export function showCharts(status, samples) {
  draw("throughput", samples, {
    title: "Throughput",
    unit: "records/s",
    reading: rough,
    units: [],
    floor: 2,
    series: [
      { name: "records in", of: (sample) => sample.records_per_second },
      { name: "rows out", of: (sample) => sample.rows_per_second },
    ],
  });
  draw("lag", samples, lagChart(status.sources));
  draw("latency", samples, {
    title: "Window latency",
    unit: "from watermark to sink",
    reading: span,
    units: SECONDS,
    floor: 0.01,
    series: [{ name: "latency", of: (sample) => sample.latency_seconds }],
  });
}

/**
 * An apply can change what the sources count in, so samples in another unit are left out.
 * @param {import("./types.js").Source[]} sources
 * @returns {Chart}
 */
function lagChart(sources) {
  const backlogs = sources.flatMap(({ backlog }) => backlog ?? []);
  if (!backlogs.length) {
    const series = [{ name: "lag", of: (/** @type {Sample} */ sample) => sample.lag_seconds }];
    return { title: "Lag", unit: "of event time behind the clock", reading: span, units: SECONDS, floor: 1, series };
  }
  const unit = backlogs.every((backlog) => backlog.bytes) ? "bytes" : "messages";
  const series = [{ name: "lag", of: (/** @type {Sample} */ sample) => (sample.backlog_unit === unit ? sample.backlog : null) }];
  return unit === "bytes"
    ? { title: "Lag", unit: "still to read", reading: bytes, units: BYTES, floor: 1000, series }
    : { title: "Lag", unit: "messages still to read", reading: count, units: [], floor: 100, series };
}

/** The next round number whose half is round too. @param {number} value */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= value) ?? 10);
}

/**
 * @param {string} id
 * @param {Sample[]} samples
 * @param {Chart} chart
 */
function draw(id, samples, chart) {
  const right = part(id).clientWidth - RIGHT;
  const end = samples.at(-1)?.millis ?? 0;
  const reach = Math.max(20_000, end - (samples[0]?.millis ?? 0));
  const highest = Math.max(chart.floor, ...chart.series.flatMap(({ of }) => samples.map((at) => of(at) ?? 0)));
  const [, size, unit] = unitFor(highest, chart.units);
  const top = ceiling(highest / size) * size;
  const y = (/** @type {number} */ value) => BOTTOM - (Math.max(0, value) / top) * (BOTTOM - TOP);
  const lines = chart.series.map(({ of }) =>
    samples.flatMap((sample) => {
      const value = of(sample);
      const x = right - ((end - sample.millis) / reach) * (right - LEFT);
      return value === null ? [] : [{ x, y: y(value), value, time: sample.millis }];
    }),
  );
  const pointer = pointers.get(id);
  const marked = lines.map((points) => points.find(({ x }) => x >= (pointer ?? Infinity)) ?? points.at(-1));
  const [first] = marked;

  const grid = [0, top / 2, top].flatMap((value) => [
    svg("line", { class: "grid", x1: LEFT, x2: right, y1: y(value), y2: y(value) }),
    svg("text", { x: LEFT - 8, y: y(value) + 3.5, "text-anchor": "end" }, value ? `${compact(value / size)} ${unit}` : "0"),
  ]);
  const curves = lines.map((points, index) => {
    const path = points.map((point) => `${point.x.toFixed(1)},${point.y.toFixed(1)}`).join(" ");
    const mark = marked[index];
    return svg(
      "g",
      { class: STYLES[index] },
      mark && [
        svg("polygon", { class: "area", points: `${points[0]?.x},${BOTTOM} ${path} ${points.at(-1)?.x},${BOTTOM}` }),
        svg("polyline", { class: "line", points: path }),
        svg("circle", { cx: mark.x, cy: mark.y, r: 2.75 }),
      ],
    );
  });
  const legend = chart.series.map(({ name }, index) => html("span", { class: `legend quiet ${STYLES[index]}` }, name));
  const age = first ? Math.round((end - first.time) / 1000) : 0;
  const note = age >= (pointer === undefined ? 10 : 1) ? `${chart.unit}, ${span(age)} ago` : chart.unit;
  show(
    id,
    html("header", {}, html("h2", {}, chart.title), legend.length > 1 ? legend : []),
    html("p", { class: "reading" }, first ? chart.reading(first.value) : "–", html("span", { class: "quiet" }, first ? note : "none in this time")),
    svg(
      "svg",
      { width: right + RIGHT, height: HEIGHT, "aria-hidden": "true" },
      grid,
      svg("text", { x: LEFT, y: HEIGHT - 8 }, `${span(Math.round(reach / 1000))} ago`),
      svg("text", { x: right, y: HEIGHT - 8, "text-anchor": "end" }, "now"),
      curves,
      pointer !== undefined && first && svg("line", { class: "cursor", x1: first.x, x2: first.x, y1: TOP, y2: BOTTOM }),
    ),
  );
}

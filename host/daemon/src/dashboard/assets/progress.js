// How far time has come, and what is stored.

import { html, show } from "./dom.js";
import { bytes, count, counted, secondsBetween, span, time } from "./format.js";
import { empty, facts, message, table, tag } from "./tables.js";

/** @typedef {import("./types.js").Source} Source */

/** The least watermark of the sources that can hold time back. @param {Source[]} sources */
function leastWatermark(sources) {
  const timed = sources.filter((source) => !source.no_event_time);
  if (!timed.length) return "no event time";
  const least = timed.map(({ watermark }) => watermark ?? "").sort()[0];
  return least ? `${timed.length > 1 ? "least " : ""}watermark ${time(least)} UTC` : "no watermark yet";
}

/** @param {Source} source */
function gapsIn({ name, gaps, gap_offsets }) {
  const offsets = gap_offsets > 0 ? `, with ${counted(gap_offsets, "offset")} passed over` : "";
  const place = name === "source" ? "" : ` in ${name}`;
  return gaps > 0 && message(`Records are missing${place}: ${counted(gaps, "gap")} accepted${offsets}.`, "warn");
}

/**
 * A source's partitions and those of the sources that it meets in a step, since all of these share one event time.
 * @param {Source} source
 * @param {import("./types.js").Status} status
 */
function peersOf(source, { sources, steps }) {
  /** @type {Map<string, string[]>} */
  const origins = new Map(sources.map(({ name }) => [name, [name]]));
  for (const { name, inputs } of steps) origins.set(name, [...new Set(inputs.flatMap((input) => origins.get(input) ?? []))]);
  const names = [...origins.values()].filter((names) => names.includes(source.name)).flat();
  const peers = sources.filter(({ name, no_event_time }) => names.includes(name) && !no_event_time);
  return peers.flatMap(({ partitions }) => partitions);
}

/** @param {import("./types.js").Status} status */
export function showPartitions(status) {
  const { sources } = status;
  show("watermark", leastWatermark(sources));
  const entries = sources.flatMap((source) => {
    const peers = source.no_event_time ? [] : peersOf(source, status);
    const newest = peers.map(({ watermark }) => watermark ?? "").sort().at(-1);
    const least = peers.filter(({ idle }) => !idle).map(({ watermark }) => watermark ?? "").sort()[0];
    return source.partitions.map((partition) => ({
      source,
      partition,
      behind: partition.watermark && newest ? secondsBetween(partition.watermark, newest) : 0,
      holds: peers.length > 1 && partition.name === source.held_by && (partition.watermark ?? "") === least,
    }));
  });
  // Among many partitions, the one that matters must not be out of sight.
  if (entries.length > 8) entries.sort((one, other) => +other.holds - +one.holds);
  const rows = entries.map(({ source, partition, behind, holds }) => {
    const watermark = partition.watermark ? time(partition.watermark) : "no record yet";
    return [
      [sources.length > 1 && `${source.name} `, html("code", {}, partition.name)],
      source.no_event_time ? "no event time" : source.ended ? "–" : watermark,
      behind && !source.ended ? span(behind) : "–",
      holds
        ? tag("holds time back", source.watermark_still_seconds >= 10 ? "warn" : "info")
        : partition.idle && tag(source.ended ? "ended" : "idle"),
    ];
  });
  show(
    "partitions",
    sources.map(gapsIn),
    rows.length
      ? table([["Partition"], ["Watermark"], ["Behind the newest", "number"], ["Role"]], rows)
      : empty("No source has a partition yet."),
  );
}

/** @param {import("./types.js").Status} status */
export function showState({ steps, checkpoint, checkpoint_overdue_seconds: overdue, time: now, ...status }) {
  const rows = steps
    .filter((step) => step.key)
    .map((step) => [
      [html("span", {}, step.name), step.unmigrated > 0 && tag(`${count(step.unmigrated)} to migrate`, "info")],
      count(step.accumulators),
      bytes(step.unwritten_bytes),
      time(step.next_close),
      time(step.final_until),
    ]);
  const age = checkpoint && Math.round(secondsBetween(checkpoint.time, now));
  show(
    "state",
    facts([
      ["Stored", checkpoint?.state_bytes ? bytes(checkpoint.state_bytes) : "nothing"],
      checkpoint ? [`Checkpoint ${checkpoint.number}`, `${span(age ?? 0)} ago`, overdue >= 60 && "bad"] : ["Checkpoint", "none yet"],
      ["Written", checkpoint ? `${bytes(checkpoint.bytes)} in ${span(checkpoint.seconds)}` : "–"],
      ["Longest pause", span(status.longest_standstill_seconds)],
    ]),
    rows.length > 0 && table([["Step"], ["Accumulators", "number"], ["Not yet stored", "number"], ["Next to close"], ["Final until"]], rows),
    steps
      .filter((step) => step.set_aside)
      .map((step) => message(`${step.name}: ${count(step.set_aside)} set aside: ${step.set_aside_reason}`, "warn")),
  );
}

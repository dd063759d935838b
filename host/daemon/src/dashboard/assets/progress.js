// How far time has come, and what is stored.

import { html, show } from "./dom.js";
import { bytes, count, counted, secondsBetween, span, time } from "./format.js";
import { empty, facts, message, table, tag } from "./tables.js";

/** @param {import("./types.js").Status} status */
export function showPartitions({ source }) {
  show("watermark", source.watermark ? `watermark ${time(source.watermark)} UTC` : "no watermark yet");
  const newest = source.partitions.map(({ watermark }) => watermark ?? "").sort().at(-1);
  const holds = (/** @type {{name: string}} */ { name }) => name === source.held_by && source.partitions.length > 1;
  // Among many partitions, the one that matters must not be out of sight.
  const isLong = source.partitions.length > 8;
  const partitions = source.partitions.toSorted((one, other) => (isLong ? +holds(other) - +holds(one) : 0));
  const rows = partitions.map((partition) => {
    const behind = partition.watermark && newest ? secondsBetween(partition.watermark, newest) : 0;
    return [
      html("code", {}, partition.name),
      partition.watermark ? time(partition.watermark) : "no record yet",
      behind ? span(behind) : "–",
      holds(partition)
        ? tag("holds time back", source.watermark_still_seconds >= 10 ? "warn" : "info")
        : partition.idle && tag("idle"),
    ];
  });
  const offsets = source.gap_offsets > 0 ? `, with ${counted(source.gap_offsets, "offset")} passed over` : "";
  show(
    "partitions",
    source.gaps > 0 && message(`Records are missing: ${counted(source.gaps, "gap")} accepted${offsets}.`, "warn"),
    rows.length
      ? table([["Partition"], ["Watermark"], ["Behind the newest", "number"], ["Role"]], rows)
      : empty("The source has no partition yet."),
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
    rows.length > 0 && table([["Step"], ["Accumulators", "number"], ["Not yet stored", "number"], ["Next to close"]], rows),
    steps
      .filter((step) => step.set_aside)
      .map((step) => message(`${step.name}: ${count(step.set_aside)} set aside: ${step.set_aside_reason}`, "warn")),
  );
}

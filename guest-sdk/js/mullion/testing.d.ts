/**
 * Test an operator natively, with `node --test` or any other runner.
 *
 * A harness stands in for the host. Rows and state pass through the same columns and bytes as in the sandbox.
 * Settings are written as in a pipeline file. A rejected row throws `Reject`.
 */

import type { Aggregate, Process, Transform, Window, WindowRule } from './index.js';

type Values = Record<string, unknown>;

/** The level and message of all that was logged since the last call. */
export function takeLog(): [string, string][];
/** All that was counted since the last call. */
export function takeCounters(): Record<string, number>;

export class TransformHarness<In, Out> {
  constructor(operator: new () => Transform<unknown, In, Out>, settings?: Values);
  /** The written columns of the rows that come out. */
  apply(rows: In[]): Out[];
}

export class WindowHarness<In, Out> {
  constructor(operator: new () => WindowRule<unknown, In, Out>, settings?: Values);
  /** The row's windows, or its slice. */
  windows(row: In): Window[];
  windowsOfSlice(slice: Window): Window[];
  columns(window: Window): Out;
}

/** Accumulators are bytes here, as they are to the host. No bytes are the empty one. */
export class AggregateHarness<In, Out> {
  constructor(operator: new () => Aggregate<unknown, In, Out>, settings?: Values, key?: Values);
  readonly state: { name: string; version: number; fingerprint: bigint };
  add(rows: In[], accumulator?: Uint8Array): Uint8Array;
  /** Merges the parts of a window, oldest first. */
  merge(parts: Uint8Array[]): Uint8Array;
  /** Merges the parts into a row. */
  finish(parts: Uint8Array[], window?: Window): Out;
  migrate(version: number, accumulator: Uint8Array): Uint8Array;
  migrateBack(version: number, accumulator: Uint8Array): Uint8Array;
}

/** One key of a process step. Each method returns the rows that it led to. */
export class ProcessHarness<In, Out> {
  constructor(operator: new () => Process<unknown, In, Out>, settings?: Values, key?: Values);
  /** Brings one row, at `time` or else its `t.eventTime`. Bring an ordered operator its rows in order. */
  push(row: In, time?: number): Out[];
  /** Moves event time on. */
  advance(watermark: number): Out[];
  /** Moves processing time on, which starts at 0. */
  advanceClock(now: number): Out[];
  /** Fires all timers. */
  endInput(): Out[];
  /** Whether the host has nothing to keep for the key. */
  isForgotten(): boolean;
  /** Goes on from another version's state, as after a swap or a rollback. */
  takeOver(running: ProcessHarness<any, any>): void;
}

// Stands in for the host in tests. testing.d.ts documents all that is exported here.

/** @import { Window } from './index.js' */
/** @import { Operator } from './operators.js' */
/** @import { Runner } from './runner/base.js' */
/** @import { Maps } from './state-map.js' */
/** @import { Batch } from './wire.js' */
import { Layout } from './columns.js';
import { Late, Reject } from './errors.js';
import { native } from './host.js';
import { AggregateRunner } from './runner/aggregate.js';
import { ProcessRunner } from './runner/process.js';
import { TransformRunner } from './runner/transform.js';
import { fromWire, toWire, WindowRunner } from './runner/window.js';
import { t } from './types.js';
import { fromNumbers, pack, Rejected, toNumbers, unpack } from './wire.js';

const END_OF_INPUT = 2n ** 63n - 1n;
const MOST_TIMERS = 100_000;

export function takeLog() {
  return native.lines.splice(0);
}

export function takeCounters() {
  const counters = Object.fromEntries(native.counters);
  native.counters.clear();
  return counters;
}

/** @param {object} settings @param {Record<string, unknown>} key */
function setUp(settings, key = {}) {
  /** @param {unknown} value */
  const typeOf = (value) =>
    typeof value === 'string' ? t.string : typeof value === 'boolean' ? t.bool : t.float;
  const layout = new Layout(
    Object.fromEntries(Object.entries(key).map(([name, value]) => [name, typeOf(value)])),
    {},
  );
  const setup = { settings: JSON.stringify(settings), input: [], key: layout.fields };
  return { setup, keys: layout.batch([layout.cells(key)]) };
}

/** @param {Runner} runner @param {any[]} rows @returns {[Batch, BigInt64Array]} */
function batchOf({ input }, rows) {
  const times = rows.map((row) => (input.timeProperty && row[input.timeProperty]) || 0);
  return [input.batch(rows.map((row) => input.cells(row))), fromNumbers(times)];
}

/** @param {Runner} runner @param {Batch} written */
function rowsOf({ output }, written) {
  const rowAt = output.reader(written, new BigInt64Array());
  return Array.from({ length: written.rows }, (_, index) => rowAt(index));
}

/** @template T @param {() => T} call */
function unlessRejected(call) {
  try {
    return call();
  } catch (error) {
    throw error instanceof Rejected ? new Reject(error.payload[0].reason) : error;
  }
}

/** @param {Runner} runner @param {number} version */
function older({ description }, version) {
  return (
    description.migratesFrom.find((old) => old.version === version) ?? { name: '', version, fingerprint: 0n }
  );
}

/** @param {Uint8Array[]} parts */
function oneRun(parts) {
  return { accumulators: pack(parts), offsets: Uint32Array.of(0, parts.length) };
}

export class TransformHarness {
  #runner;

  /** @param {Operator} operator */
  constructor(operator, settings = {}) {
    this.#runner = new TransformRunner(operator, setUp(settings).setup);
  }

  /** @param {object[]} rows */
  apply(rows) {
    const { written, rejections } = this.#runner.apply(...batchOf(this.#runner, rows));
    if (rejections.length) throw new Reject(rejections[0].reason);
    return rowsOf(this.#runner, written);
  }
}

export class WindowHarness {
  #runner;

  /** @param {Operator} operator */
  constructor(operator, settings = {}) {
    this.#runner = new WindowRunner(operator, setUp(settings).setup);
  }

  /** @param {object} row */
  windows(row) {
    const { windows, picks } = unlessRejected(() => this.#runner.assign(...batchOf(this.#runner, [row])));
    return [...picks].map((pick) => fromWire(windows)[pick]);
  }

  /** @param {Window} slice */
  windowsOfSlice({ start, end }) {
    return fromWire(this.#runner.windowsOfSlice(BigInt(start), BigInt(end)));
  }

  /** @param {Window} window */
  columns(window) {
    return rowsOf(this.#runner, this.#runner.columns(toWire([window])))[0];
  }
}

export class AggregateHarness {
  #runner;
  #keys;

  /** @param {Operator} operator */
  constructor(operator, settings = {}, key = {}) {
    const { setup, keys } = setUp(settings, key);
    this.#runner = new AggregateRunner(operator, setup, operator.name);
    this.#keys = keys;
    this.state = this.#runner.description.state;
  }

  /** @param {object[]} rows */
  add(rows, accumulator = new Uint8Array()) {
    const [batch, times] = batchOf(this.#runner, rows);
    return unlessRejected(() =>
      this.#runner.add(batch, times, new Uint32Array(rows.length), pack([accumulator])),
    ).bytes;
  }

  /** @param {Uint8Array[]} parts */
  merge(parts) {
    return this.#runner.merge(oneRun(parts)).bytes;
  }

  /** @param {Uint8Array[]} parts */
  finish(parts, window = { start: 0, end: 1 }) {
    return rowsOf(this.#runner, this.#runner.finish(oneRun(parts), this.#keys, toWire([window])))[0];
  }

  /** @param {number} version @param {Uint8Array} accumulator */
  migrate(version, accumulator) {
    return this.#runner.migrate(older(this.#runner, version), pack([accumulator])).bytes;
  }

  /** @param {number} version @param {Uint8Array} accumulator */
  migrateBack(version, accumulator) {
    return this.#runner.migrateBack(older(this.#runner, version), pack([accumulator])).bytes;
  }
}

/** The host's side of one key's map. @implements {Maps} */
class OneMap {
  /** @type {Map<string, [Uint8Array, Uint8Array]>} By a text that sorts as the name does. */
  #entries = new Map();
  /** @type {Maps['get']} */
  get = (_, name) => this.#entries.get(String.fromCharCode(...name))?.[1];
  /** @type {Maps['put']} */
  put = (_, name, value) => void this.#entries.set(String.fromCharCode(...name), [name, value]);
  /** @type {Maps['remove']} */
  remove = (_, name) => void this.#entries.delete(String.fromCharCode(...name));
  clear = () => this.#entries.clear();
  size = () => BigInt(this.#entries.size);
  /** @type {Maps['scan']} */
  scan = (_, start, end, backwards, limit) => {
    const [low, high] = [String.fromCharCode(...start), end ? String.fromCharCode(...end) : '\u0100'];
    const within = [...this.#entries].filter(([name]) => low <= name && name < high);
    const page = within.sort(([one], [other]) => (one < other === backwards ? 1 : -1)).slice(0, limit);
    return {
      names: pack(page.map(([, entry]) => entry[0])),
      values: pack(page.map(([, entry]) => entry[1])),
    };
  };
}

export class ProcessHarness {
  #runner;
  #keys;
  #map = new OneMap();
  /** @type {Uint8Array} */
  #value = new Uint8Array();
  /** @type {{ clock: number, time: number }[]} */
  #timers = [];
  #watermark = -END_OF_INPUT - 1n;
  #now = 0n;

  /** @param {Operator} operator */
  constructor(operator, settings = {}, key = {}) {
    const { setup, keys } = setUp(settings, key);
    this.#runner = new ProcessRunner(operator, setup, operator.name, this.#map);
    this.#keys = keys;
  }

  /** @param {object} row @param {number} [at] */
  push(row, at) {
    const [batch, own] = batchOf(this.#runner, [row]);
    const time = at ?? Number(own[0]);
    const before = this.#runner.declared.ordered ? this.advance(time - 1) : [];
    const [times, watermarks] = [fromNumbers([time]), BigInt64Array.of(this.#watermark)];
    const reply = this.#runner.onRows(
      this.#call(),
      Uint32Array.of(0, 1),
      batch,
      times,
      watermarks,
      this.#now,
    );
    const rows = this.#apply(reply.effects);
    if (reply.rejections.length) throw new Reject(reply.rejections[0].reason);
    if (reply.late.length) throw new Late();
    return [...before, ...rows, ...this.#fire()];
  }

  /** @param {number | bigint} watermark */
  advance(watermark) {
    if (watermark > this.#watermark) this.#watermark = BigInt(watermark);
    return this.#fire();
  }

  /** @param {number} now */
  advanceClock(now) {
    this.#now = BigInt(now);
    return this.#fire();
  }

  endInput() {
    return this.advance(END_OF_INPUT);
  }

  isForgotten() {
    return this.#value.length === 0 && this.#map.size() === 0n && this.#timers.length === 0;
  }

  /** @param {ProcessHarness} running */
  takeOver(running) {
    const { names, values } = running.#map.scan(0, new Uint8Array(), undefined, false, Infinity);
    const offsets = Uint32Array.of(0, names.offsets.length - 1);
    /** @type {import('./wire.js').States} */
    let states = { values: pack([running.#value]), offsets, entryNames: names, entryValues: values };
    const [mine, theirs] = [this, running].map((harness) => harness.#runner.declared.stateVersion ?? 1);
    if (mine > theirs) states = this.#runner.migrate(older(this.#runner, theirs), states);
    if (mine < theirs) states = running.#runner.migrateBack(older(running.#runner, mine), states);
    [this.#value, this.#timers] = [states.values.bytes, [...running.#timers]];
    [this.#watermark, this.#now] = [running.#watermark, running.#now];
    const entries = unpack(states.entryValues);
    this.#map.clear();
    unpack(states.entryNames).forEach((name, index) => this.#map.put(0, name, entries[index]));
  }

  #call() {
    return { columns: this.#keys, values: pack([this.#value]) };
  }

  /** @param {ReturnType<ProcessRunner['onTimers']>} effects */
  #apply({ values, written, timers }) {
    this.#value = values.bytes;
    toNumbers(timers.times).forEach((time, index) => {
      const clock = timers.clocks[index];
      this.#timers = this.#timers.filter((timer) => timer.clock !== clock || timer.time !== time);
      if (timers.sets[index]) this.#timers.push({ clock, time });
    });
    this.#timers.sort((one, other) => one.clock - other.clock || one.time - other.time);
    return rowsOf(this.#runner, written);
  }

  #fire() {
    const hasEnded = this.#watermark === END_OF_INPUT;
    const rows = [];
    for (let fired = 0; fired < MOST_TIMERS; fired++) {
      const due = this.#timers.findIndex(
        ({ clock, time }) => hasEnded || time <= (clock ? this.#now : this.#watermark),
      );
      if (due < 0) return rows;
      const [{ clock, time }] = this.#timers.splice(due, 1);
      const watermarks = BigInt64Array.of(clock || hasEnded ? this.#watermark : BigInt(time));
      const effects = this.#runner.onTimers(
        this.#call(),
        Uint8Array.of(clock),
        fromNumbers([time]),
        watermarks,
        this.#now,
      );
      rows.push(...this.#apply(effects));
    }
    throw new Error('the timers never end');
  }
}

// The calls of a process operator.

/** @import { Operator } from '../operators.js' */
/** @import { Maps } from '../state-map.js' */
/** @import { Schema } from '../types.js' */
/** @import { Batch, Keys, Setup, StateId, States } from '../wire.js' */
import { fingerprint } from '../bytes.js';
import { keyReader } from '../columns.js';
import { Late } from '../errors.js';
import { EntryCodec, HostMap } from '../state-map.js';
import { struct } from '../types.js';
import { fromNumbers, mismatch, pack, toNumbers, unpack, whole } from '../wire.js';
import { rejection } from './base.js';
import { StatefulRunner } from './stateful.js';

const CLOCKS = ['event', 'processing'];

/** A state as a key's value and map. */
class KeyStore {
  /** @param {Schema} schema */
  constructor(schema) {
    const fields = Object.entries(schema);
    const maps = fields.flatMap(([field, { traits }]) =>
      traits.entry ? [{ field, codec: new EntryCodec(traits.entry) }] : [],
    );
    if (maps.length > 1) throw new TypeError('a state may have only one state map');
    this.map = maps.at(0);
    this.value = struct(Object.fromEntries(fields.filter(([field]) => field !== this.map?.field)));
    this.empty = this.value.encode(this.value.traits.empty());
    const [name, entry] = [this.map?.codec.name, this.map?.codec.value].map(
      (type) => type?.traits.fingerprint ?? fingerprint('unit'),
    );
    this.fingerprint = fingerprint('key', this.value.traits.fingerprint, name, entry);
  }

  /** @param {Uint8Array} bytes */
  load(bytes) {
    return this.value.decode(bytes.length ? bytes : this.empty);
  }

  /** @param {unknown} state */
  save(state) {
    const bytes = this.value.encode(state);
    const isEmpty =
      bytes.length === this.empty.length && bytes.every((byte, index) => byte === this.empty[index]);
    return isEmpty ? new Uint8Array() : bytes;
  }
}

/** The context of each row or timer in turn, and what they all leave behind. */
class Call {
  time = 0;
  watermark = 0;
  clock = CLOCKS[0];
  parent = 0;
  earliestTimer = Infinity;
  #runner;
  #keyAt;
  #key = 0;
  #values;
  /** @type {{ parent: number, cells: unknown[] }[]} */
  #rows = [];
  /** @type {{ parent: number, clock: number, time: number, set: number }[]} */
  #timers = [];

  /** @param {ProcessRunner} runner @param {Keys} keys @param {bigint} now */
  constructor(runner, keys, now) {
    this.#runner = runner;
    this.#keyAt = keyReader(keys.columns, runner.key);
    this.#values = unpack(keys.values);
    this.now = Number(now);
  }

  /** Calls `handle` with each key's state in place. @param {(key: number) => void} handle */
  forEachKey(handle) {
    const { store, maps, instance } = this.#runner;
    this.#values = this.#values.map((bytes, key) => {
      [this.#key, this.earliestTimer] = [key, Infinity];
      const state = store.load(bytes);
      if (store.map && maps) {
        Object.defineProperty(state, store.map.field, {
          value: new HostMap(maps, key, store.map.codec),
          writable: false,
        });
      }
      instance.state = state;
      handle(key);
      return store.save(instance.state);
    });
  }

  takeBackRows() {
    while (this.#rows.at(-1)?.parent === this.parent) this.#rows.pop();
  }

  effects() {
    return {
      values: pack(this.#values),
      parents: Uint32Array.from(this.#rows, ({ parent }) => parent),
      written: this.#runner.output.written(this.#rows.map(({ cells }) => cells)),
      timers: {
        parents: Uint32Array.from(this.#timers, ({ parent }) => parent),
        clocks: Uint8Array.from(this.#timers, ({ clock }) => clock),
        times: fromNumbers(this.#timers.map(({ time }) => time)),
        sets: Uint8Array.from(this.#timers, ({ set }) => set),
      },
    };
  }

  get inputEnded() {
    return this.watermark >= 2 ** 63;
  }

  get key() {
    return this.#keyAt(this.#key);
  }

  emit(row = {}) {
    this.#rows.push({ parent: this.parent, cells: this.#runner.output.cells(row) });
  }

  /** @param {number} time */
  setTimer(time, clock = 'event') {
    this.#change(time, clock, 1);
    if (clock === 'event' && time < this.earliestTimer) this.earliestTimer = time;
  }

  /** @param {number} time */
  cancelTimer(time, clock = 'event') {
    this.#change(time, clock, 0);
  }

  /** @param {number} time @param {string} clock @param {number} set */
  #change(time, clock, set) {
    if (!CLOCKS.includes(clock)) throw mismatch(CLOCKS.join(' or '), clock);
    this.#timers.push({ parent: this.parent, clock: CLOCKS.indexOf(clock), time: whole(time), set });
  }
}

/** @extends {StatefulRunner<KeyStore>} */
export class ProcessRunner extends StatefulRunner {
  /** @param {Operator} operator @param {Setup} setup @param {string} name @param {Maps} [maps] */
  constructor(operator, setup, name, maps) {
    super(operator, setup, name, KeyStore);
    this.maps = maps;
    this.ask({ ordered: this.declared.ordered, 'keeps-columns': this.declared.keepsColumns });
  }

  /**
   * @param {Keys} keys @param {Uint32Array} offsets @param {Batch} rows
   * @param {BigInt64Array} times @param {BigInt64Array} watermarks @param {bigint} now
   */
  onRows(keys, offsets, rows, times, watermarks, now) {
    const [call, rowAt] = [new Call(this, keys, now), this.input.reader(rows, times)];
    const [timeOf, watermarkOf] = [toNumbers(times), toNumbers(watermarks)];
    const handled = new Uint32Array(offsets.length - 1);
    /** @type {ReturnType<typeof rejection>[]} */
    const rejections = [];
    /** @type {number[]} */
    const late = [];
    call.forEachKey((key) => {
      let index = offsets[key];
      // A timer that is set here must fire before the rows that come after it.
      for (; index < offsets[key + 1] && watermarkOf[index] < call.earliestTimer; index++) {
        call.parent = index;
        call.time = timeOf[index];
        call.watermark = watermarkOf[index];
        try {
          this.instance.onRow(rowAt(index), call);
        } catch (error) {
          if (error instanceof Late) late.push(index);
          else rejections.push(rejection(error, index));
          call.takeBackRows();
        }
      }
      handled[key] = index - offsets[key];
    });
    return { effects: call.effects(), handled, rejections, late: Uint32Array.from(late) };
  }

  /**
   * @param {Keys} keys @param {Uint8Array} clocks
   * @param {BigInt64Array} times @param {BigInt64Array} watermarks @param {bigint} now
   */
  onTimers(keys, clocks, times, watermarks, now) {
    const call = new Call(this, keys, now);
    call.forEachKey((key) => {
      call.parent = key;
      call.time = Number(times[key]);
      call.watermark = Number(watermarks[key]);
      call.clock = CLOCKS[clocks[key]];
      if (!this.instance.onTimer)
        throw new TypeError('an operator that sets timers needs the method `onTimer`');
      this.instance.onTimer(call);
    });
    return call.effects();
  }

  /** @param {StateId} old @param {States} states @returns {States} */
  migrate(old, states, isBack = false) {
    const { source, convert, target } = this.route(old, isBack);
    const [oldNames, oldEntries] = [unpack(states.entryNames), unpack(states.entryValues)];
    const offsets = new Uint32Array(states.offsets.length);
    /** @type {[Uint8Array, Uint8Array][]} */
    const entries = [];
    const values = unpack(states.values).map((bytes, key) => {
      const [start, end] = states.offsets.subarray(key, key + 2);
      offsets[key + 1] = entries.length;
      // A key that has only timers stays empty.
      if (bytes.length === 0 && start === end) return bytes;
      const state = source.load(bytes);
      if (source.map) {
        const { field, codec } = source.map;
        const own = oldNames.slice(start, end);
        state[field] = new Map(
          own.map((name, at) => [codec.decodeName(name), codec.value.decode(oldEntries[start + at])]),
        );
      }
      const converted = convert(state);
      if (target.map) {
        const { field, codec } = target.map;
        for (const [name, value] of converted[field])
          entries.push([codec.encodeName(name), codec.value.encode(value)]);
      }
      offsets[key + 1] = entries.length;
      return target.save(converted);
    });
    const [entryNames, entryValues] = [0, 1].map((part) => pack(entries.map((entry) => entry[part])));
    return { values: pack(values), offsets, entryNames, entryValues };
  }

  /** @param {StateId} old @param {States} states */
  migrateBack(old, states) {
    return this.migrate(old, states, true);
  }
}

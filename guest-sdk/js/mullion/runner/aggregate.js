// The calls of an aggregate.

/** @import { Operator } from '../operators.js' */
/** @import { Schema } from '../types.js' */
/** @import { Batch, Blobs, Partials, Setup, StateId, Windows } from '../wire.js' */
import { Reader, Writer } from '../bytes.js';
import { keyReader } from '../columns.js';
import { struct } from '../types.js';
import { Rejected } from '../wire.js';
import { rejection } from './base.js';
import { StatefulRunner } from './stateful.js';
import { fromWire } from './window.js';

/** Accumulators, of which `undefined` is the one with no bytes. */
class Accumulators {
  /** @param {Schema} schema */
  constructor(schema) {
    if (Object.values(schema).some(({ traits }) => traits.entry)) {
      throw new TypeError('only a process operator can have a state map; use t.map');
    }
    this.traits = struct(schema).traits;
    this.fingerprint = this.traits.fingerprint;
  }

  /** @param {Blobs} blobs */
  load({ offsets, bytes }) {
    const reader = new Reader(bytes);
    const states = [];
    for (let end = 1; end < offsets.length; end++) {
      reader.end = offsets[end];
      states.push(reader.at === reader.end ? undefined : this.traits.read(reader));
      reader.finish();
    }
    return states;
  }

  /** @param {unknown[]} states @returns {Blobs} */
  save(states) {
    const writer = new Writer();
    const offsets = new Uint32Array(states.length + 1);
    for (let index = 0; index < states.length; index++) {
      if (states[index]) this.traits.write(writer, states[index]);
      offsets[index + 1] = writer.at;
    }
    return { offsets, bytes: writer.written() };
  }
}

/** @extends {StatefulRunner<Accumulators>} */
export class AggregateRunner extends StatefulRunner {
  /** @param {Operator} operator @param {Setup} setup @param {string} name */
  constructor(operator, setup, name) {
    super(operator, setup, name, Accumulators);
  }

  /** @param {Batch} rows @param {BigInt64Array} times @param {Uint32Array} targets @param {Blobs} accumulators */
  add(rows, times, targets, accumulators) {
    const rowAt = this.input.reader(rows, times);
    const states = this.store.load(accumulators);
    const { instance } = this;
    const rejections = [];
    for (let index = 0; index < rows.rows; index++) {
      try {
        instance.state = states[targets[index]] ?? this.store.traits.empty();
        instance.add(rowAt(index));
        states[targets[index]] = instance.state;
      } catch (error) {
        rejections.push(rejection(error, index));
      }
    }
    if (rejections.length) throw new Rejected(rejections);
    return this.store.save(states);
  }

  /** @param {Partials} partials */
  merge(partials) {
    return this.store.save(this.#merged(partials));
  }

  /** @param {Partials} partials @param {Batch} keys @param {Windows} windows */
  finish(partials, keys, windows) {
    const [states, keyAt] = [this.#merged(partials), keyReader(keys, this.key)];
    const rows = fromWire(windows).map(({ start, end, label }, index) => {
      const group = {
        start,
        end,
        label,
        get key() {
          return keyAt(index);
        },
      };
      this.instance.state = states[index];
      return this.output.cells(this.instance.finish(group));
    });
    return this.output.written(rows);
  }

  /** @param {StateId} old @param {Blobs} accumulators */
  migrate(old, accumulators, isBack = false) {
    const { source, convert, target } = this.route(old, isBack);
    return target.save(source.load(accumulators).map((state) => state && { ...convert(state) }));
  }

  /** @param {StateId} old @param {Blobs} accumulators */
  migrateBack(old, accumulators) {
    return this.migrate(old, accumulators, true);
  }

  /** @param {Partials} partials */
  #merged({ accumulators, offsets }) {
    const states = this.store.load(accumulators).map((state) => state ?? this.store.traits.empty());
    const merged = [];
    for (let end = 1; end < offsets.length; end++) {
      this.instance.state = states[offsets[end - 1]];
      for (let other = offsets[end - 1] + 1; other < offsets[end]; other++)
        this.instance.merge(states[other]);
      merged.push(this.instance.state);
    }
    return merged;
  }
}

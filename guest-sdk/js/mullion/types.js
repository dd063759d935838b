// The types of columns, settings and state.

import { fingerprint, Reader, Writer } from './bytes.js';
import { messageOf, SettingError } from './errors.js';
import { utcOffset } from './host.js';
import { fromDays, parseDuration, parseTime, toDays } from './times.js';
import { decoder, encoder, mismatch, ofType, whole } from './wire.js';

/**
 * @typedef {Record<string, Type>} Schema
 * @typedef {object} Traits
 * @property {string} name As a setting's type, and as a column's where it can be one.
 * @property {bigint} fingerprint
 * @property {() => any} empty Its value in an empty state.
 * @property {(writer: Writer, value: any) => void} write
 * @property {(reader: Reader) => any} read
 * @property {(json: any) => any} parse Reads a setting.
 * @property {boolean} [isOptional]
 * @property {boolean} [hasDefault]
 * @property {string} [summary]
 * @property {string} [column] Its column's name, where that is not the field's.
 * @property {'bigint' | 'event time'} [variant]
 * @property {[Type, Type]} [entry] The name and value of a state map's entries.
 */

export class Type {
  /** @param {Traits} traits */
  constructor(traits) {
    this.traits = traits;
  }

  optional() {
    const { write, read } = this.traits;
    return this.#with({
      isOptional: true,
      fingerprint: fingerprint('option', this.traits.fingerprint),
      empty: this.traits.hasDefault ? this.traits.empty : () => null,
      write: (writer, value) => {
        writer.byte(value === null || value === undefined ? 0 : 1);
        if (value !== null && value !== undefined) write(writer, value);
      },
      read: (reader) => (reader.byte() ? read(reader) : null),
    });
  }

  /** @param {unknown} value */
  default(value) {
    // Each state needs its own copy of a list or a map.
    const bytes = this.encode(value);
    return this.#with({
      hasDefault: true,
      empty: typeof value === 'object' ? () => this.decode(bytes) : () => value,
    });
  }

  /** @param {string} summary */
  about(summary) {
    return this.#with({ summary });
  }

  /** @param {string} column */
  named(column) {
    return this.#with({ column });
  }

  /** @param {unknown} value */
  encode(value) {
    const writer = new Writer();
    this.traits.write(writer, value);
    return writer.written();
  }

  /** @param {Uint8Array} bytes */
  decode(bytes) {
    const reader = new Reader(bytes);
    const value = this.traits.read(reader);
    reader.finish();
    return value;
  }

  /** @param {Partial<Traits>} changes */
  #with(changes) {
    return new Type({ ...this.traits, ...changes });
  }
}

/** @param {string} name @param {string} stored @param {Traits['parse']} parse @returns {Traits} */
function integer(name, stored, parse) {
  return {
    name,
    fingerprint: fingerprint(stored),
    empty: () => 0,
    write: (writer, value) => writer.int(value),
    read: (reader) => reader.int(),
    parse,
  };
}

/** @param {string} name @param {Traits['parse']} parse */
function text(name, parse, empty = '') {
  return new Type({
    name,
    fingerprint: fingerprint('string'),
    empty: () => empty,
    write: (writer, value) => writer.sized(encoder.encode(ofType('string', value))),
    read: (reader) => decoder.decode(reader.sized()),
    parse,
  });
}

/**
 * @param {string} name @param {bigint} identity @param {Pick<Traits, 'write' | 'read'>} item
 * @param {(items: any[]) => any} collect @param {Traits['parse']} parseItems
 */
function collection(name, identity, { write, read }, collect, parseItems) {
  return new Type({
    name,
    fingerprint: identity,
    empty: () => collect([]),
    write: (writer, items) => {
      writer.length(whole(items.length ?? items.size));
      for (const item of items) write(writer, item);
    },
    read: (reader) => collect(Array.from({ length: reader.length() }, () => read(reader))),
    parse: (json) => collect(parseItems(json)),
  });
}

/** @param {string} kind @param {Type} item @param {(items: any[]) => any} collect */
function sequence(kind, { traits }, collect) {
  return collection(
    `list of ${traits.name}`,
    fingerprint(kind, traits.fingerprint),
    traits,
    collect,
    (json) => {
      if (!Array.isArray(json)) throw mismatch('a list', json);
      return json.map(traits.parse);
    },
  );
}

/** @param {any} json */
function table(json) {
  if (json?.constructor !== Object) throw mismatch('a table', json);
  return json;
}

/** @param {Type} key @param {Type} value */
function map({ traits: key }, { traits: value }) {
  return collection(
    `table of ${value.name}`,
    fingerprint('map', key.fingerprint, value.fingerprint),
    {
      write: (writer, entry) => {
        key.write(writer, entry[0]);
        value.write(writer, entry[1]);
      },
      read: (reader) => [key.read(reader), value.read(reader)],
    },
    (entries) => new Map(entries),
    (json) => Object.entries(table(json)).map(([name, item]) => [key.parse(name), value.parse(item)]),
  );
}

/** An object with these fields. @param {Schema} schema */
export function struct(schema) {
  const names = Object.keys(schema);
  const parts = names.map((name) => schema[name].traits);
  /** @param {(part: Traits, name: string) => unknown} valueOf */
  const build = (valueOf) =>
    Object.fromEntries(names.map((name, index) => [name, valueOf(parts[index], name)]));
  return new Type({
    name: 'table',
    fingerprint: fingerprint('struct', ...names.flatMap((name, index) => [name, parts[index].fingerprint])),
    empty: () => build((part) => part.empty()),
    write: (writer, object) => {
      let index = 0;
      try {
        for (; index < names.length; index++) parts[index].write(writer, object[names[index]]);
      } catch (cause) {
        throw new TypeError(`cannot store \`${names[index]}\`: ${messageOf(cause)}`, { cause });
      }
    },
    read: (reader) => {
      /** @type {Record<string, unknown>} */
      const object = {};
      for (let index = 0; index < names.length; index++) object[names[index]] = parts[index].read(reader);
      return object;
    },
    parse: (json) => {
      const unknown = Object.keys(table(json)).find((name) => !names.includes(name));
      if (unknown) throw new SettingError(unknown, 'there is no such setting');
      return build((part, name) => parseSetting(part, name, json));
    },
  });
}

/** @param {Traits} part @param {string} name @param {Record<string, unknown>} given */
function parseSetting(part, name, given) {
  if (!Object.hasOwn(given, name)) {
    if (part.hasDefault || part.isOptional) return part.empty();
    throw new SettingError(name, 'this setting is required');
  }
  try {
    return part.parse(given[name]);
  } catch (error) {
    throw new SettingError(name, messageOf(error));
  }
}

export const t = {
  int: new Type(integer('int', 'i64', whole)),
  timestamp: new Type(integer('timestamp', 'timestamp', parseTime)),
  eventTime: new Type({ ...integer('timestamp', 'timestamp', parseTime), variant: 'event time' }),
  duration: new Type(integer('duration', 'duration', parseDuration)),
  bigint: new Type({
    ...integer('int', 'i64', (json) => BigInt(whole(json))),
    variant: 'bigint',
    empty: () => 0n,
    write: (writer, value) => writer.bigint(value),
    read: (reader) => reader.bigint(),
  }),
  float: new Type({
    name: 'float',
    fingerprint: fingerprint('f64'),
    empty: () => 0,
    write: (writer, value) => writer.float(value),
    read: (reader) => reader.float(),
    parse: (json) => ofType('number', json),
  }),
  bool: new Type({
    name: 'bool',
    fingerprint: fingerprint('bool'),
    empty: () => false,
    write: (writer, value) => writer.byte(ofType('boolean', value) ? 1 : 0),
    read: (reader) => reader.byte() === 1,
    parse: (json) => ofType('boolean', json),
  }),
  date: new Type({
    name: 'date',
    fingerprint: fingerprint('date'),
    empty: () => fromDays(0),
    write: (writer, value) => writer.int32(toDays(value)),
    read: (reader) => fromDays(reader.int32()),
    parse: (json) => fromDays(toDays(json)),
  }),
  bytes: new Type({
    name: 'bytes',
    fingerprint: fingerprint('list', fingerprint('u8')),
    empty: () => new Uint8Array(),
    write: (writer, value) => writer.sized(value),
    read: (reader) => reader.sized(),
    parse: (json) => encoder.encode(ofType('string', json)),
  }),
  string: text('string', (json) => ofType('string', json)),
  zone: text('time zone', (json) => (utcOffset(ofType('string', json), 0), json), 'UTC'),
  /** @param {string[]} choices */
  oneOf: (...choices) => {
    const name = choices.join(' or ');
    /** @param {string} json */
    const parse = (json) => {
      if (!choices.includes(json)) throw mismatch(name, json);
      return json;
    };
    return text(name, parse, choices[0]);
  },
  /** @param {Type} item */
  list: (item) => sequence('list', item, (items) => items),
  /** @param {Type} item */
  set: (item) => sequence('set', item, (items) => new Set(items)),
  map,
  struct,
  /** @param {Type} name @param {Type} value */
  stateMap: (name, value) => new Type({ ...map(name, value).traits, entry: [name, value] }),
};

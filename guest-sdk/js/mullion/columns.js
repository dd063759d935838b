// Turns columns into rows, and back.

/** @import { Schema } from './types.js' */
/** @import { Batch, Column, Field } from './wire.js' */
import { messageOf, Reject } from './errors.js';
import { count } from './host.js';
import { fromDays, toDays } from './times.js';
import { decoder, encoder, fromNumbers, ofType, pack, toNumbers, unpack, within64Bits } from './wire.js';

const MAX_COUNTER_BYTES = 64;

/** @param {ArrayBufferView} values */
const fixed = ({ buffer }) => ({ offsets: new Uint32Array(), bytes: new Uint8Array(buffer) });

/** @param {Column} column */
const items = ({ offsets, data }) => unpack({ offsets, bytes: data });

/**
 * Each reads a whole column, writes one, and has a value to stand in for a null.
 * @type {Record<string, { read(column: Column): ArrayLike<any>, write(values: any[]): ReturnType<typeof pack>,
 *   filler: unknown }>}
 */
const LAYOUTS = {
  int: { read: ({ data }) => toNumbers(data), write: (values) => fixed(fromNumbers(values)), filler: 0 },
  timestamp: {
    read: ({ data }) => toNumbers(data),
    write: (values) => fixed(fromNumbers(values)),
    filler: 0,
  },
  bigint: {
    read: ({ data }) => new BigInt64Array(data.buffer, data.byteOffset, data.length / 8),
    write: (values) => fixed(BigInt64Array.from(values, within64Bits)),
    filler: 0n,
  },
  float: {
    read: ({ data }) => new Float64Array(data.buffer, data.byteOffset, data.length / 8),
    write: (values) => fixed(Float64Array.from(values, (value) => ofType('number', value))),
    filler: 0,
  },
  bool: {
    read: ({ data }) => Array.from(data, Boolean),
    write: (values) => fixed(Uint8Array.from(values, (value) => ofType('boolean', value))),
    filler: false,
  },
  date: {
    read: ({ data }) => Array.from(new Int32Array(data.buffer, data.byteOffset, data.length / 4), fromDays),
    write: (values) => fixed(Int32Array.from(values, toDays)),
    filler: fromDays(0),
  },
  string: {
    read: readText,
    write: (values) => pack(values.map((value) => encoder.encode(ofType('string', value)))),
    filler: '',
  },
  bytes: { read: items, write: pack, filler: new Uint8Array() },
};

/** ASCII, whose characters are its bytes, is decoded in one piece. @param {Column} column */
function readText(column) {
  const { offsets, data } = column;
  const text = decoder.decode(data);
  if (text.length !== data.length) return items(column).map((item) => decoder.decode(item));
  const values = [];
  for (let end = 1; end < offsets.length; end++) values.push(text.substring(offsets[end - 1], offsets[end]));
  return values;
}

/** @param {Column} column @param {string} layout */
function read(column, layout) {
  const values = LAYOUTS[layout].read(column);
  const { validity } = column;
  if (validity.length === 0) return values;
  return Array.from(values, (value, row) => ((validity[row >> 3] >> (row & 7)) & 1 ? value : null));
}

/** @param {unknown[]} values @param {string} layout @returns {Column} */
function write(values, layout) {
  const hasNulls = values.includes(null) || values.includes(undefined);
  const validity = new Uint8Array(hasNulls ? Math.ceil(values.length / 8) : 0);
  if (hasNulls)
    values.forEach((value, row) => (validity[row >> 3] |= Number((value ?? null) !== null) << (row & 7)));
  const filled = hasNulls ? values.map((value) => value ?? LAYOUTS[layout].filler) : values;
  const { offsets, bytes } = LAYOUTS[layout].write(filled);
  return { validity, offsets, data: bytes };
}

/**
 * Gives the key at an index, with the columns whose type is known here. Nothing is read until one is asked for.
 * @param {Batch} batch @param {Field[]} fields
 */
export function keyReader(batch, fields) {
  /** @type {[string, ArrayLike<unknown>][] | undefined} */
  let columns;
  return (/** @type {number} */ row) => {
    columns ??= fields.flatMap(({ name, dataType }, index) =>
      dataType in LAYOUTS ? [[name, read(batch.columns[index], dataType)]] : [],
    );
    return Object.fromEntries(columns.map(([name, values]) => [name, values[row]]));
  };
}

/** Puts each setting in place of its `{name}`. @param {string} text @param {Record<string, unknown>} settings */
export function fill(text, settings) {
  return text.replace(/\{(\w+)\}/g, (_, name) => {
    if (!Object.hasOwn(settings, name)) throw new TypeError(`"${text}" names no setting`);
    return String(settings[name]);
  });
}

/** The columns of a row. */
export class Layout {
  /** @param {Schema} schema @param {Record<string, unknown>} settings */
  constructor(schema, settings) {
    const entries = Object.entries(schema);
    this.timeProperty = entries.find(([, { traits }]) => traits.variant === 'event time')?.[0];
    this.columns = entries
      .filter(([property]) => property !== this.timeProperty)
      .map(([property, { traits }]) => {
        if (!(traits.name in LAYOUTS))
          throw new TypeError(`\`${property}\` is a ${traits.name}, which no column is`);
        const name = traits.column ? fill(traits.column, settings) : property;
        const layout = traits.variant ?? traits.name;
        return { property, name, dataType: traits.name, layout, isOptional: traits.isOptional };
      });
    this.fields = this.columns.map(({ name, dataType }) => ({ name, dataType }));
  }

  /**
   * Gives the row at an index, or throws `Reject` where a value does not fit its field.
   * @param {Batch} batch @param {BigInt64Array} times
   */
  reader(batch, times) {
    const properties = this.columns.map(({ property }) => property);
    const values = this.columns.map(({ layout }, index) => read(batch.columns[index], layout));
    /** @type {(string | undefined)[]} */
    const misfits = [];
    this.columns.forEach(({ name, layout, isOptional }, index) => {
      if (layout !== 'int' && (isOptional || batch.columns[index].validity.length === 0)) return;
      for (let row = 0, column = values[index]; row < batch.rows; row++) {
        if (column[row] === null) {
          if (!isOptional) misfits[row] ??= `column "${name}" is null`;
        } else if (layout === 'int' && !Number.isSafeInteger(column[row])) {
          misfits[row] ??= `column "${name}" is too large for a number; read it as t.bigint`;
        }
      }
    });
    if (this.timeProperty) {
      properties.push(this.timeProperty);
      values.push(toNumbers(times));
    }
    return (/** @type {number} */ index) => {
      if (misfits[index]) throw new Reject(misfits[index]);
      /** @type {Record<string, any>} */
      const row = {};
      for (let column = 0; column < values.length; column++) row[properties[column]] = values[column][index];
      return row;
    };
  }

  /** A row's values, which stay as they are if the row changes. @param {any} row */
  cells(row) {
    return this.columns.map(({ property, isOptional }) => {
      if (row[property] === undefined && !isOptional)
        throw new TypeError(`the output row has no \`${property}\``);
      return row[property];
    });
  }

  /** @param {unknown[][]} rows As `cells` gives them. @returns {Batch} */
  batch(rows) {
    const columns = this.columns.map(({ name, layout }, index) => {
      try {
        return write(
          rows.map((cells) => cells[index]),
          layout,
        );
      } catch (cause) {
        throw new TypeError(`column "${name}": ${messageOf(cause)}`, { cause });
      }
    });
    return { rows: rows.length, columns };
  }

  /**
   * The same for an operator's output. A `null` that its field does not allow is written, and counted.
   * @param {unknown[][]} rows
   */
  written(rows) {
    const batch = this.batch(rows);
    this.columns.forEach(({ name, isOptional }, index) => {
      if (isOptional || batch.columns[index].validity.length === 0) return;
      const letters = [...`unexpected-null:${name}`];
      while (encoder.encode(letters.join('')).length > MAX_COUNTER_BYTES) letters.pop();
      count(letters.join(''), rows.filter((cells) => cells[index] === null).length);
    });
    return batch;
  }
}

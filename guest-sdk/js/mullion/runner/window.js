// The calls of a window operator.

/** @import { Window } from '../index.js' */
/** @import { Operator } from '../operators.js' */
/** @import { Batch, Setup, Windows } from '../wire.js' */
import { decoder, encoder, fromNumbers, pack, Rejected, toNumbers, unpack } from '../wire.js';
import { rejection, Runner } from './base.js';

/** @param {Window[]} windows @returns {Windows} */
export function toWire(windows) {
  const isKept = windows.some(({ keepUntil }) => keepUntil !== undefined);
  const isLabelled = windows.some(({ label }) => label);
  return {
    starts: fromNumbers(windows.map(({ start }) => start)),
    ends: fromNumbers(windows.map(({ end }) => end)),
    keepUntil: fromNumbers(isKept ? windows.map(({ keepUntil, end }) => keepUntil ?? end) : []),
    labels: pack(isLabelled ? windows.map(({ label }) => encoder.encode(label)) : []),
  };
}

/** @param {Windows} windows @returns {Window[]} */
export function fromWire(windows) {
  const [ends, kept, labels] = [
    toNumbers(windows.ends),
    toNumbers(windows.keepUntil),
    unpack(windows.labels),
  ];
  return toNumbers(windows.starts).map((start, index) => ({
    start,
    end: ends[index],
    ...(labels[index]?.length ? { label: decoder.decode(labels[index]) } : {}),
    ...(kept.length ? { keepUntil: kept[index] } : {}),
  }));
}

export class WindowRunner extends Runner {
  /** @param {Operator} operator @param {Setup} setup */
  constructor(operator, setup) {
    super(operator, setup);
    const { kind, keepsFor } = this.declared;
    this.ask({ merging: kind === 'merging', slices: kind === 'sliced' });
    if (keepsFor) this.description.capabilities.push({ name: 'keeps-for', value: String(keepsFor) });
  }

  /** @param {Batch} rows @param {BigInt64Array} times */
  assign(rows, times) {
    const rowAt = this.input.reader(rows, times);
    /** @type {Map<number, number>} The latest window with each start. One that is listed twice does no harm. */
    const places = new Map();
    /** @type {Window[]} */
    const windows = [];
    const offsets = new Uint32Array(rows.rows + 1);
    const picks = [];
    const rejections = [];
    for (let index = 0; index < rows.rows; index++) {
      try {
        for (const { start, end, label, keepUntil } of this.instance.windows(rowAt(index))) {
          let place = places.get(start) ?? -1;
          const known = windows[place];
          if (!known || known.end !== end || known.label !== label || known.keepUntil !== keepUntil) {
            place = windows.push({ start, end, label, keepUntil }) - 1;
            places.set(start, place);
          }
          picks.push(place);
        }
      } catch (error) {
        rejections.push(rejection(error, index));
      }
      offsets[index + 1] = picks.length;
    }
    if (rejections.length) throw new Rejected(rejections);
    return { windows: toWire(windows), picks: Uint32Array.from(picks), offsets };
  }

  /** @param {bigint} start @param {bigint} end */
  windowsOfSlice(start, end) {
    const slice = { start: Number(BigInt.asIntN(64, start)), end: Number(BigInt.asIntN(64, end)) };
    return toWire([...(this.instance.windowsOfSlice?.(slice) ?? [slice])]);
  }

  /** @param {Windows} windows */
  columns(windows) {
    return this.output.written(
      fromWire(windows).map((window) => this.output.cells(this.instance.columns(window))),
    );
  }
}

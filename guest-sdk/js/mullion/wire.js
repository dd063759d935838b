// The records of the operator interface, as the bindings pass them.

/**
 * @typedef {{ offsets: Uint32Array, bytes: Uint8Array }} Blobs
 * @typedef {{ name: string, dataType: string }} Field
 * @typedef {{ validity: Uint8Array, offsets: Uint32Array, data: Uint8Array }} Column
 * @typedef {{ rows: number, columns: Column[] }} Batch
 * @typedef {{ starts: BigInt64Array, ends: BigInt64Array, keepUntil: BigInt64Array, labels: Blobs }} Windows
 * @typedef {{ row: number, reason: string }} Rejection
 * @typedef {{ name: string, version: number, fingerprint: bigint }} StateId
 * @typedef {{ settings: string, input: Field[], key: Field[] }} Setup
 * @typedef {{ name: string, value: string }} Capability
 * @typedef {{ reads: Field[], writes: Field[], capabilities: Capability[], state?: StateId,
 *   migratesFrom: StateId[], migratesBackTo: StateId[] }} Description
 * @typedef {{ accumulators: Blobs, offsets: Uint32Array }} Partials
 * @typedef {{ columns: Batch, values: Blobs }} Keys
 * @typedef {{ values: Blobs, offsets: Uint32Array, entryNames: Blobs, entryValues: Blobs }} States
 */

const HIGH = 2 ** 32;

export const encoder = new TextEncoder();
export const decoder = new TextDecoder('utf-8', { ignoreBOM: true });

/** The error of a call that the host repeats without these rows. The bindings look for `payload`. */
export class Rejected extends Error {
  /** @param {Rejection[]} rejections */
  constructor(rejections) {
    super(rejections.map(({ row, reason }) => `row ${row}: ${reason}`).join('; '));
    this.payload = rejections;
  }
}

/** @param {Uint8Array[]} items @returns {Blobs} */
export function pack(items) {
  const offsets = new Uint32Array(items.length + 1);
  items.forEach((item, index) => (offsets[index + 1] = offsets[index] + item.length));
  const bytes = new Uint8Array(offsets[items.length]);
  items.forEach((item, index) => bytes.set(item, offsets[index]));
  return { offsets, bytes };
}

/** @param {Blobs} blobs */
export function unpack({ offsets, bytes }) {
  const items = [];
  for (let end = 1; end < offsets.length; end++) items.push(bytes.subarray(offsets[end - 1], offsets[end]));
  return items;
}

/**
 * 64-bit integers as numbers. They go by halves, which spares a BigInt for each.
 * @param {BigInt64Array | Uint8Array} integers
 */
export function toNumbers({ buffer, byteOffset, byteLength }) {
  const halves = new Int32Array(buffer, byteOffset, byteLength / 4);
  const numbers = [];
  for (let low = 0; low < halves.length; low += 2) numbers.push(halves[low + 1] * HIGH + (halves[low] >>> 0));
  return numbers;
}

/** @param {number[]} numbers */
export function fromNumbers(numbers) {
  const halves = new Int32Array(numbers.length * 2);
  for (let index = 0; index < numbers.length; index++) {
    halves[index * 2] = whole(numbers[index]);
    halves[index * 2 + 1] = Math.floor(numbers[index] / HIGH);
  }
  return new BigInt64Array(halves.buffer);
}

/** @param {number} number */
export function whole(number) {
  if (!Number.isSafeInteger(number)) throw mismatch('a whole number within ±2^53', number);
  return number;
}

/** @param {bigint} value */
export function within64Bits(value) {
  if (BigInt.asIntN(64, value) !== value) throw new RangeError(`${value} does not fit in 64 bits`);
  return value;
}

/** @param {string} wanted @param {unknown} found */
export function mismatch(wanted, found) {
  const shown =
    typeof found === 'string' || typeof found === 'object' ? JSON.stringify(found) : String(found);
  return new TypeError(`expected ${wanted}, but found ${shown}`);
}

/** @template T @param {string} type @param {T} value */
export function ofType(type, value) {
  if (typeof value !== type) throw mismatch(`a ${type}`, value);
  return value;
}

// State as bytes.
//
// The encoding and the fingerprint are those of the Rust SDK, so an operator can take over the state of its
// twin in another language. Stored state outlives the operator that wrote it, so neither may ever change.

import { encoder, ofType, whole, within64Bits } from './wire.js';

const HIGH = 2 ** 32;

/**
 * 64-bit FNV-1a over words, each closed by the byte 255, and the fingerprints of parts.
 * @param {(string | bigint)[]} pieces
 */
export function fingerprint(...pieces) {
  let hash = 0xcbf29ce484222325n;
  for (const piece of pieces) {
    const bytes =
      typeof piece === 'string'
        ? [...encoder.encode(piece), 255]
        : new Uint8Array(BigUint64Array.of(piece).buffer);
    for (const byte of bytes) hash = BigInt.asUintN(64, (hash ^ BigInt(byte)) * 0x100000001b3n);
  }
  return hash;
}

export class Writer {
  bytes = new Uint8Array(256);
  view = new DataView(this.bytes.buffer);
  at = 0;

  /** Makes room, and gives its place. This may replace `bytes` and `view`. @param {number} size */
  reserve(size) {
    if ((this.at += size) > this.bytes.length) {
      const grown = new Uint8Array(this.at * 2);
      grown.set(this.bytes);
      this.bytes = grown;
      this.view = new DataView(grown.buffer);
    }
    return this.at - size;
  }

  /** @param {number} value */
  byte(value) {
    const at = this.reserve(1);
    this.bytes[at] = value;
  }

  /** @param {number} value */
  int32(value) {
    const at = this.reserve(4);
    this.view.setInt32(at, value, true);
  }

  /** @param {number} value */
  int(value) {
    const at = this.reserve(8);
    this.view.setInt32(at, whole(value), true);
    this.view.setInt32(at + 4, Math.floor(value / HIGH), true);
  }

  /** @param {bigint} value */
  bigint(value) {
    const at = this.reserve(8);
    this.view.setBigInt64(at, within64Bits(value), true);
  }

  /** @param {number} value */
  float(value) {
    const at = this.reserve(8);
    this.view.setFloat64(at, ofType('number', value), true);
  }

  /** As LEB128. @param {number} length */
  length(length) {
    for (; length >= 0x80; length >>>= 7) this.byte(length | 0x80);
    this.byte(length);
  }

  /** @param {Uint8Array} bytes */
  sized(bytes) {
    this.length(bytes.length);
    const at = this.reserve(bytes.length);
    this.bytes.set(bytes, at);
  }

  written() {
    return this.bytes.subarray(0, this.at);
  }
}

export class Reader {
  /** @param {Uint8Array} bytes */
  constructor(bytes) {
    this.bytes = bytes;
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    this.at = 0;
    this.end = bytes.length;
  }

  /** Moves past some bytes, and gives their place. @param {number} size */
  take(size) {
    if ((this.at += size) > this.end) throw misfit();
    return this.at - size;
  }

  byte() {
    return this.bytes[this.take(1)];
  }

  int32() {
    return this.view.getInt32(this.take(4), true);
  }

  int() {
    const at = this.take(8);
    return whole(this.view.getInt32(at + 4, true) * HIGH + this.view.getUint32(at, true));
  }

  bigint() {
    return this.view.getBigInt64(this.take(8), true);
  }

  float() {
    return this.view.getFloat64(this.take(8), true);
  }

  /** @returns {number} */
  length() {
    const byte = this.byte();
    return byte < 0x80 ? byte : (byte & 0x7f) + this.length() * 0x80;
  }

  sized() {
    const at = this.take(this.length());
    return this.bytes.slice(at, this.at);
  }

  /** Fails unless all was read. */
  finish() {
    if (this.at !== this.end) throw misfit();
  }
}

function misfit() {
  return new RangeError("the stored bytes do not fit the operator's state");
}

// A process operator's map, whose entries stay in the host until they are touched.

/** @import { Type } from './types.js' */
/** @import { Blobs } from './wire.js' */
import { decoder, encoder, ofType, unpack } from './wire.js';

/**
 * The import `state-map`.
 * @typedef {object} Maps
 * @property {(key: number, name: Uint8Array) => Uint8Array | undefined} get
 * @property {(key: number, name: Uint8Array, value: Uint8Array) => void} put
 * @property {(key: number, name: Uint8Array) => void} remove
 * @property {(key: number) => void} clear
 * @property {(key: number) => bigint} size
 * @property {(key: number, start: Uint8Array, end: Uint8Array | undefined, backwards: boolean, limit: number)
 *   => { names: Blobs, values: Blobs }} scan
 */

const [FIRST_PAGE, LAST_PAGE] = [8, 1024];

/** Names are bytes that sort as the names do, and are those of the Rust SDK. */
export class EntryCodec {
  /** @param {[Type, Type]} entry */
  constructor([name, value]) {
    this.name = name;
    this.value = value;
    this.isText = name.traits.name === 'string';
    if (
      name.traits.isOptional ||
      !['string', 'int', 'timestamp', 'date', 'duration'].includes(name.traits.name)
    ) {
      throw new TypeError("a state map's names are strings, ints, timestamps, dates or durations");
    }
  }

  /** @param {any} name */
  encodeName(name) {
    if (this.isText)
      return Uint8Array.from([...encoder.encode(ofType('string', name)), -1], (byte) => byte + 1);
    return flipSign(this.name.encode(name).reverse());
  }

  /** @param {Uint8Array} bytes */
  decodeName(bytes) {
    if (this.isText) return decoder.decode(bytes.slice(0, -1).map((byte) => byte - 1));
    return this.name.decode(flipSign(bytes).reverse());
  }
}

/** @param {Uint8Array} bigEndian */
function flipSign(bigEndian) {
  return bigEndian.map((byte, index) => (index === 0 ? byte ^ 0x80 : byte));
}

/** The map of one key of the current call. */
export class HostMap {
  #maps;
  #key;
  #codec;

  /** @param {Maps} maps @param {number} key @param {EntryCodec} codec */
  constructor(maps, key, codec) {
    this.#maps = maps;
    this.#key = key;
    this.#codec = codec;
  }

  get size() {
    return Number(this.#maps.size(this.#key));
  }

  /** @param {unknown} name */
  get(name) {
    const bytes = this.#maps.get(this.#key, this.#codec.encodeName(name));
    return bytes && this.#codec.value.decode(bytes);
  }

  /** @param {unknown} name */
  has(name) {
    return this.#maps.get(this.#key, this.#codec.encodeName(name)) !== undefined;
  }

  /** @param {unknown} name @param {unknown} value */
  set(name, value) {
    this.#maps.put(this.#key, this.#codec.encodeName(name), this.#codec.value.encode(value));
  }

  /** @param {unknown} name */
  delete(name) {
    this.#maps.remove(this.#key, this.#codec.encodeName(name));
  }

  clear() {
    this.#maps.clear(this.#key);
  }

  /** @param {{ start?: unknown, end?: unknown, backwards?: boolean }} range */
  *range({ start, end, backwards = false } = {}) {
    let low = start === undefined ? new Uint8Array() : this.#codec.encodeName(start);
    let high = end === undefined ? undefined : this.#codec.encodeName(end);
    for (let limit = FIRST_PAGE; ; limit = Math.min(limit * 4, LAST_PAGE)) {
      const page = this.#maps.scan(this.#key, low, high, backwards, limit);
      const [names, values] = [unpack(page.names), unpack(page.values)];
      for (const [index, name] of names.entries()) {
        yield [this.#codec.decodeName(name), this.#codec.value.decode(values[index])];
      }
      if (names.length < limit) return;
      if (backwards) high = Uint8Array.from(names[limit - 1]);
      else low = Uint8Array.of(...names[limit - 1], 0);
    }
  }

  [Symbol.iterator]() {
    return this.range();
  }
}

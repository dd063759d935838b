// The host's log, counters and time-zone rules.

import { Reject } from './errors.js';
import { DAY, floor } from './times.js';

/**
 * @typedef {object} Imports
 * @property {(level: string, message: string) => void} log
 * @property {(name: string, amount: bigint) => void} count
 * @property {(zone: string, start: bigint, end: bigint) => { at: bigint, offsetSeconds: number }[]} [zoneRules]
 */

const BLOCK = 128 * DAY;
const MAX_CACHED_BLOCKS = 1024;

/** What stands in for the host's log and counters outside the sandbox. */
export const native = { lines: /** @type {[string, string][]} */ ([]), counters: new Map() };

/** @type {Imports} */
let imports = {
  log: (level, message) => void native.lines.push([level, message]),
  count: (name, amount) => void native.counters.set(name, (native.counters.get(name) ?? 0) + Number(amount)),
};

/** @type {Map<string, { at: number, offset: number }[]>} */
const blocks = new Map();

/** @param {Imports} host */
export function connect(host) {
  imports = host;
}

/** @param {string} level @param {unknown} message */
export function log(level, message) {
  imports.log(level, String(message));
}

/** @param {string} name */
export function count(name, amount = 1) {
  imports.count(name, BigInt(amount));
}

/** @param {string} zone @param {number} time */
export function utcOffset(zone, time) {
  // componentize-js traps when an import is given a negative 64-bit number.
  if (time < 0) throw new Reject('a JavaScript operator has no time-zone rules before 1970');
  if (!imports.zoneRules) return nativeOffset(zone, time);
  const start = floor(time, BLOCK);
  let transitions = blocks.get(`${start}${zone}`);
  if (!transitions) {
    const rules = imports.zoneRules(zone, BigInt(start), BigInt(start + BLOCK));
    transitions = rules.map(({ at, offsetSeconds }) => ({ at: Number(at), offset: offsetSeconds * 1000 }));
    if (blocks.size === MAX_CACHED_BLOCKS) blocks.clear();
    blocks.set(`${start}${zone}`, transitions);
  }
  return transitions.reduce((latest, next) => (next.at <= time ? next : latest)).offset;
}

/** A component has no `Intl`. @param {string} timeZone @param {number} time */
function nativeOffset(timeZone, time) {
  const text = new Intl.DateTimeFormat('en', { timeZone, timeZoneName: 'longOffset' }).format(time);
  const [, sign, hours = 0, minutes = 0, seconds = 0] = /GMT([+-])(\d+):(\d+):?(\d+)?/.exec(text) ?? [];
  return (sign === '-' ? -1000 : 1000) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds));
}

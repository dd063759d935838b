// Times and durations are milliseconds, and dates are text such as "2024-01-31".

import { mismatch } from './wire.js';

export const DAY = 86_400_000;

/** @type {Record<string, number>} */
const UNITS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: DAY };

/** @param {number} time @param {number} size */
export function floor(time, size, offset = 0) {
  return Math.floor((time - offset) / size) * size + offset;
}

/** @param {number} days */
export function fromDays(days) {
  return new Date(days * DAY).toISOString().slice(0, 10);
}

/** @param {string} date */
export function toDays(date) {
  const days = Date.parse(date) / DAY;
  if (!Number.isInteger(days) || fromDays(days) !== date) throw mismatch('a date such as "2024-01-31"', date);
  return days;
}

/** @param {unknown} value */
export function parseDuration(value) {
  const found = /^(-?\d+) *(ms|s|m|h|d)$/.exec(String(value));
  if (!found) throw mismatch('a duration such as "10m", in ms, s, m, h or d', value);
  return Number(found[1]) * UNITS[found[2]];
}

/** @param {unknown} value */
export function parseTime(value) {
  const time = typeof value === 'string' ? Date.parse(value) : value;
  if (!Number.isSafeInteger(time)) throw mismatch('a time such as "2024-01-31T10:00:00Z"', value);
  return Number(time);
}

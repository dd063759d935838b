// Numbers and times for people.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} number */
export const count = (number) => whole.format(number);

/** @type {(number: number, noun: string) => string} */
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number} number */
export const compact = (number) => short.format(number);

/** With one decimal where it is small. @param {number} number */
export const rough = (number) => (Math.abs(number) < 10 ? String(Math.round(number * 10) / 10) : count(number));

/** @typedef {[from: number, size: number, name: string][]} Units */

/** @type {Units} */
export const BYTES = ["B", "KiB", "MiB", "GiB", "TiB"].map((name, power) => [power && 1024 ** power, 1024 ** power, name]);

/** @type {Units} */
export const SECONDS = [
  [0, 1e-9, "ns"],
  [1e-6, 1e-6, "µs"],
  [1e-3, 1e-3, "ms"],
  [1, 1, "s"],
  [120, 60, "min"],
  [7200, 3600, "h"],
  [172_800, 86_400, "d"],
  [63_115_200, 31_557_600, "y"],
];

/** The largest unit that a value reaches. @type {(value: number, units: Units) => Units[number]} */
export const unitFor = (value, units) => units.findLast(([from]) => Math.abs(value) >= from) ?? [0, 1, ""];

/** @type {(value: number, units: Units) => string} */
function scaled(value, units) {
  const [, size, name] = unitFor(value, units);
  return `${rough(value / size)} ${name}`;
}

/** @param {number} size */
export const bytes = (size) => scaled(size, BYTES);

/** @param {number} seconds */
export const span = (seconds) => (seconds === 0 ? "0 s" : scaled(seconds, SECONDS));

/** @param {string | null} iso */
export const time = (iso) => (iso ? iso.slice(0, 19).replace("T", " ") : "–");

/** @type {(from: string, to: string) => number} */
export const secondsBetween = (from, to) => (Date.parse(to) - Date.parse(from)) / 1000;

/** @param {{operator: string, version: string}} component */
export const version = (component) => `${component.operator} ${component.version}`;

/** @param {import("./types.js").SettingChange} change */
export const setting = ({ name, from, to }) => `${name}: ${from ?? "unset"} → ${to ?? "unset"}`;

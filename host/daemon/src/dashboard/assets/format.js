// Numbers and times for people.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const rough = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} number */
export const count = (number) => whole.format(number);

/** @param {number} number */
export const compact = (number) => short.format(number);

/** @param {number} perSecond */
export const rate = (perSecond) => (perSecond < 10 ? rough.format(Math.round(perSecond * 10) / 10) : count(perSecond));

/**
 * A value in the largest unit that it reaches.
 * @param {number} value
 * @param {[from: number, size: number, name: string][]} units
 */
function scaled(value, units) {
  const [, size, name] = units.findLast(([from]) => Math.abs(value) >= from) ?? [0, 1, ""];
  return `${rough.format(value / size)} ${name}`;
}

/** @param {number} size */
export const bytes = (size) =>
  scaled(
    size,
    ["B", "KiB", "MiB", "GiB", "TiB"].map((name, power) => [power && 1024 ** power, 1024 ** power, name]),
  );

/** @param {number} seconds */
export const span = (seconds) =>
  seconds === 0
    ? "0 s"
    : scaled(seconds, [
        [0, 1e-9, "ns"],
        [1e-6, 1e-6, "µs"],
        [1e-3, 1e-3, "ms"],
        [1, 1, "s"],
        [120, 60, "min"],
        [7200, 3600, "h"],
        [172800, 86400, "d"],
      ]);

/** @param {string | null} iso */
export const time = (iso) => (iso ? iso.slice(0, 19).replace("T", " ") : "–");

/** @type {(from: string, to: string) => number} */
export const secondsBetween = (from, to) => (Date.parse(to) - Date.parse(from)) / 1000;

/** @param {{operator: string, version: string}} component */
export const version = (component) => `${component.operator} ${component.version}`;

// What an operator may throw on purpose, and how anything else is put in words.

export class Reject extends Error {
  name = 'Reject';
}

export class Late extends Error {
  name = 'Late';
}

export class SettingError extends Error {
  name = 'SettingError';

  /** @param {string} setting @param {string} reason */
  constructor(setting, reason) {
    super(`${setting}: ${reason}`);
    this.setting = setting;
    this.reason = reason;
  }
}

/**
 * The bindings live in another realm, so `instanceof` would not know their errors.
 * @param {unknown} value @returns {value is Error}
 */
function isError(value) {
  return Object.prototype.toString.call(value) === '[object Error]';
}

/** @param {unknown} error */
export function messageOf(error) {
  return isError(error) ? error.message : String(error);
}

/**
 * The exception, with the innermost line of the operator's own code that it passed through.
 * @param {unknown} error
 */
export function explain(error) {
  if (!isError(error)) return `threw ${String(error)}`;
  const places = [...(error.stack ?? '').matchAll(/@\/*(.+:\d+):\d+$/gm)].map((frame) => frame[1]);
  const place = places.find((one) => !/^(mullion[/.]|self-hosted)|initializer\.js/.test(one));
  return `threw ${error.name}${place ? ` at ${place}` : ''}: ${error.message}`;
}

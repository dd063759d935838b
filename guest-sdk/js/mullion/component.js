// A component's exports. `mullion build` calls this, inside the engine that it then preserves.

/** @import { Imports } from './host.js' */
/** @import { Operator } from './operators.js' */
/** @import { Maps } from './state-map.js' */
/** @import { Setup } from './wire.js' */
import { explain, SettingError } from './errors.js';
import { connect } from './host.js';
import { AggregateRunner } from './runner/aggregate.js';
import { ProcessRunner } from './runner/process.js';
import { TransformRunner } from './runner/transform.js';
import { WindowRunner } from './runner/window.js';
import { Rejected } from './wire.js';

/** For each world: its runner, the calls that can only trap, and those whose error is a text. */
const WORLDS = {
  transform: { Runner: TransformRunner, trapping: ['apply'], failing: [] },
  window: { Runner: WindowRunner, trapping: ['assign', 'windowsOfSlice'], failing: ['columns'] },
  aggregate: {
    Runner: AggregateRunner,
    trapping: ['add'],
    failing: ['merge', 'finish', 'migrate', 'migrateBack'],
  },
  process: { Runner: ProcessRunner, trapping: ['onRows'], failing: ['onTimers', 'migrate', 'migrateBack'] },
};

/** What the bindings turn into a call's error. @param {unknown} payload */
const refusal = (payload) => Object.assign(new Error('the call failed'), { payload });

/**
 * @param {{ default?: Operator }} app
 * @param {{ kind: keyof typeof WORLDS, name: string, version: string, summary: string }} manifest
 * @param {Imports & { explainTrap(message: string): void }} host
 * @param {Maps} [maps]
 */
export function exportsOf({ default: operator }, { kind, name, version, summary }, host, maps) {
  if (operator?.world !== kind)
    throw new TypeError(`the default export of app.js must be a class of kind ${kind}`);
  const { Runner, trapping, failing } = WORLDS[kind];
  const settings = Object.entries(operator.declaration.settings ?? {}).map(([setting, { traits }]) => ({
    name: setting,
    dataType: traits.name,
    required: !traits.hasDefault && !traits.isOptional,
    summary: traits.summary ?? '',
  }));
  // Only now, as a build has no host to call.
  connect(host);
  for (const [method, level] of Object.entries({
    log: 'info',
    info: 'info',
    warn: 'warn',
    error: 'error',
    debug: 'debug',
  })) {
    Object.assign(console, {
      [method]: (/** @type {unknown[]} */ ...parts) => host.log(level, parts.map(show).join(' ')),
    });
  }

  /** @type {any} */
  let runner;
  /** @param {Setup} setup */
  const configure = (setup) => {
    try {
      runner = new Runner(operator, setup, name, maps);
      return runner.description;
    } catch (error) {
      if (error instanceof SettingError) throw refusal({ setting: error.setting, message: error.reason });
      throw refusal({ message: `\`${name}\` ${explain(error)}` });
    }
  };
  /** @param {string} call @param {boolean} mayFail */
  const exported = (call, mayFail) => [
    call,
    (/** @type {unknown[]} */ ...parts) => {
      try {
        return runner[call](...parts);
      } catch (error) {
        if (error instanceof Rejected) throw error;
        if (mayFail) throw refusal(explain(error));
        host.explainTrap(explain(error));
        // The bindings trap on a missing reply. They would take an exception for the call's error.
        return undefined;
      }
    },
  ];
  return {
    operator: { about: () => ({ name, version, summary, settings }), configure },
    calls: Object.fromEntries([
      ...trapping.map((call) => exported(call, false)),
      ...failing.map((call) => exported(call, true)),
    ]),
  };
}

/** @param {unknown} value */
function show(value) {
  if (typeof value !== 'object' || value instanceof Error) return String(value);
  return JSON.stringify(value, (_, item) => (typeof item === 'bigint' ? String(item) : item));
}

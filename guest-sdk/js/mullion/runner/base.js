// Configuring, which is the same for every kind.

/** @import { Operator } from '../operators.js' */
/** @import { Description, Rejection, Setup } from '../wire.js' */
import { Layout } from '../columns.js';
import { Reject } from '../errors.js';
import { struct } from '../types.js';

/** A configured operator. */
export class Runner {
  /** @param {Operator} operator @param {Setup} setup */
  constructor(operator, setup) {
    const missing = operator.methods.find((method) => typeof operator.prototype[method] !== 'function');
    if (missing) throw new TypeError(`${operator.name} needs the method \`${missing}\``);
    this.declared = operator.declaration;
    this.settings = struct(this.declared.settings ?? {}).traits.parse(JSON.parse(setup.settings));
    // A subclass holds the settings, so that tests can configure one operator in several ways at once.
    const Configured = class extends operator {};
    Object.assign(Configured.prototype, { settings: this.settings });
    this.instance = new Configured();
    this.key = setup.key;
    this.input = new Layout(this.declared.input ?? {}, this.settings);
    this.output = new Layout(this.declared.output ?? {}, this.settings);
    /** @type {Description} */
    this.description = {
      reads: this.input.fields,
      writes: this.output.fields,
      capabilities: [],
      migratesFrom: [],
      migratesBackTo: [],
    };
  }

  /** Asks for the capabilities whose value is true. @param {Record<string, boolean | undefined>} capabilities */
  ask(capabilities) {
    const names = Object.keys(capabilities).filter((name) => capabilities[name]);
    this.description.capabilities.push(...names.map((name) => ({ name, value: '' })));
  }
}

/** What a `Reject` says of a row. Anything else is thrown on. @param {unknown} error @param {number} row */
export function rejection(error, row) {
  if (!(error instanceof Reject)) throw error;
  return /** @type {Rejection} */ ({ row, reason: error.message });
}

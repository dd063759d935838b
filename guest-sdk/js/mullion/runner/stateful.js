// The identity and the migrations of a state.

/** @import { Operator } from '../operators.js' */
/** @import { Schema } from '../types.js' */
/** @import { Setup, StateId } from '../wire.js' */
import { fill } from '../columns.js';
import { Runner } from './base.js';

/** @template {{ fingerprint: bigint }} Store */
export class StatefulRunner extends Runner {
  #older;

  /**
   * @param {Operator} operator @param {Setup} setup @param {string} operatorName
   * @param {new (schema: Schema) => Store} Store How a state is stored.
   */
  constructor(operator, setup, operatorName, Store) {
    super(operator, setup);
    const { state = {}, stateName, stateVersion = 1, migrations = [] } = this.declared;
    const name = stateName ? fill(stateName, this.settings) : operatorName;
    this.store = new Store(state);
    this.#older = migrations.map((migration) => {
      const store = new Store(migration.state);
      return {
        ...migration,
        store,
        id: { name, version: migration.version, fingerprint: store.fingerprint },
      };
    });
    this.description.state = { name, version: stateVersion, fingerprint: this.store.fingerprint };
    this.description.migratesFrom = this.#older.map(({ id }) => id);
    this.description.migratesBackTo = this.#older.filter(({ back }) => back).map(({ id }) => id);
  }

  /** What to read, how to convert it, and what to write. @param {StateId} old @param {boolean} isBack */
  route(old, isBack) {
    const older = this.#older.find(
      ({ id }) => id.version === old.version && id.fingerprint === old.fingerprint,
    );
    const convert = isBack ? older?.back : older?.forth;
    if (!older || !convert) {
      throw new Error(
        `there is no migration ${isBack ? 'back to' : 'from'} that layout of version ${old.version}`,
      );
    }
    return { source: isBack ? this.store : older.store, convert, target: isBack ? older.store : this.store };
  }
}

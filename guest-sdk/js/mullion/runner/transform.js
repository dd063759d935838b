// The calls of a transform.

/** @import { Operator } from '../operators.js' */
/** @import { Batch, Setup } from '../wire.js' */
import { rejection, Runner } from './base.js';

export class TransformRunner extends Runner {
  /** @param {Operator} operator @param {Setup} setup */
  constructor(operator, setup) {
    super(operator, setup);
    this.ask({ 'replaces-columns': this.declared.replacesColumns, 'one-to-many': this.declared.oneToMany });
  }

  /** @param {Batch} rows @param {BigInt64Array} times */
  apply(rows, times) {
    const rowAt = this.input.reader(rows, times);
    const parents = [];
    const written = [];
    const rejections = [];
    for (let index = 0; index < rows.rows; index++) {
      try {
        const result = this.instance.apply(rowAt(index));
        if (!result) continue;
        for (const row of this.declared.oneToMany ? result : [result]) {
          written.push(this.output.cells(row));
          parents.push(index);
        }
      } catch (error) {
        rejections.push(rejection(error, index));
        while (parents.at(-1) === index) written.length = --parents.length;
      }
    }
    return { parents: Uint32Array.from(parents), written: this.output.written(written), rejections };
  }
}

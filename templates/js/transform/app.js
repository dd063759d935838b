// Adds each order's total, and drops small orders.

/** @import { Row } from './mullion/index.js' */
import { Reject, t, transform } from './mullion/index.js';

// What the pipeline file may set.
const settings = { minimum: t.float.default(0).about('Orders with a smaller total are dropped.') };
// The columns that it reads and adds.
const input = { price: t.float, quantity: t.int };
const output = { total: t.float };

export default class Pricing extends transform({ settings, input, output }) {
  /** @param {Row<typeof input>} order */
  apply(order) {
    // The row becomes a dead letter with this reason.
    if (order.quantity < 0) throw new Reject('the quantity is negative');
    const total = order.price * order.quantity;
    return total >= this.settings.minimum ? { total } : null;
  }
}

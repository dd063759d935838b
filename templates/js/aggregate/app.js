// The revenue of each key and window.

/** @import { Row } from './mullion/index.js' */
import { aggregate, t } from './mullion/index.js';

// The columns that it reads and writes.
const input = { price: t.float, quantity: t.int };
const output = { revenue: t.float, orders: t.int };
// What the host stores for each key and window: the fields of `this`.
const state = { revenue: t.float, orders: t.int };

export default class Total extends aggregate({ input, output, state }) {
  /** @param {Row<typeof input>} order */
  add(order) {
    this.revenue += order.price * order.quantity;
    this.orders += 1;
  }

  // The host may add a window's rows in parts, and merge those later.
  /** @param {Total} other */
  merge(other) {
    this.revenue += other.revenue;
    this.orders += other.orders;
  }

  finish() {
    return { revenue: this.revenue, orders: this.orders };
  }
}

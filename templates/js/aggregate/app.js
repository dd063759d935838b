// The revenue of each key and window.

/** @import { Row } from './mullion/index.js' */
import { aggregate, t } from './mullion/index.js';

// The columns that it reads and writes.
const input = { price: t.float, quantity: t.int };
const output = { revenue: t.float, orders: t.int };
// What the host stores for each key and window.
const state = { revenue: t.float, orders: t.int };

export default class Total extends aggregate({ input, output, state }) {
  /** @param {Row<typeof input>} order */
  add(order) {
    this.state.revenue += order.price * order.quantity;
    this.state.orders += 1;
  }

  // The host may add a window's rows in parts, and merge those later.
  /** @param {Row<typeof state>} other */
  merge(other) {
    this.state.revenue += other.revenue;
    this.state.orders += other.orders;
  }

  finish() {
    return { revenue: this.state.revenue, orders: this.state.orders };
  }
}

// Reports how many orders a key made in a row, once it pauses.

/** @import { Context, Row } from './mullion/index.js' */
import { process, t } from './mullion/index.js';

// What the pipeline file may set.
const settings = { pause: t.duration.about('A silence of this length ends a spree.') };
// The columns that it reads, and those that it writes after the key's.
const input = { time: t.eventTime };
const output = { orders: t.int };
// What the host stores for each key.
const state = { orders: t.int, ends: t.timestamp.optional() };

// With `ordered`, the host sorts each key's rows by time.
export default class Spree extends process({ settings, input, output, state, ordered: true }) {
  /** @param {Row<typeof input>} row @param {Context<Row<typeof output>>} context */
  onRow(row, context) {
    if (this.state.ends !== null) context.cancelTimer(this.state.ends);
    this.state.ends = row.time + this.settings.pause;
    context.setTimer(this.state.ends);
    this.state.orders += 1;
  }

  /** @param {Context<Row<typeof output>>} context */
  onTimer(context) {
    context.emit({ orders: this.state.orders });
    // The host forgets a key whose state is empty.
    this.state.orders = 0;
    this.state.ends = null;
  }
}

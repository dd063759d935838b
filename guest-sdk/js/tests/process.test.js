import assert from 'node:assert/strict';
import { test } from 'node:test';

/** @import { Context, Row } from '../mullion/index.js' */
import { Late, migration, process, Reject, t } from '../mullion/index.js';
import { ProcessRunner } from '../mullion/runner/process.js';
import { EntryCodec } from '../mullion/state-map.js';
import { ProcessHarness } from '../mullion/testing.js';
import { t as types } from '../mullion/types.js';
import { fromNumbers, pack } from '../mullion/wire.js';

const input = { value: t.int };
const output = { text: t.string };
const state = { seen: t.stateMap(t.int, t.int) };

class Tally extends process({ input, output, state }) {
  /** @param {Row<typeof input>} row @param {Context<Row<typeof output>>} context */
  onRow({ value }, context) {
    if (value > 1000) {
      context.emit({ text: 'taken back' });
      throw value === 1001 ? new Late() : new Reject('too large');
    }
    this.state.seen.set(value, (this.state.seen.get(value) ?? 0) + 1);
    context.setTimer(1000, 'processing');
  }

  /** @param {Context<Row<typeof output>>} context */
  onTimer(context) {
    const { seen } = this.state;
    const names = [seen, seen.range({ start: -20, end: 20, backwards: true })].map((it) =>
      [...it].map(([name]) => name),
    );
    context.emit({ text: [context.key.user, context.clock, ...names, seen.size].join(' ') });
    for (const [name] of seen) seen.delete(name);
  }
}

class TextTally extends process({
  input,
  output,
  state: { distinct: t.int, seen: t.stateMap(t.string, t.int) },
  stateVersion: 2,
  migrations: [
    migration({
      version: 1,
      state,
      forth: ({ seen }) => ({
        distinct: seen.size,
        seen: new Map([...seen].map(([name, n]) => [String(name), n])),
      }),
    }),
  ],
}) {
  /** @param {unknown} _ @param {Context<Row<typeof output>>} context */
  onRow(_, context) {
    context.setTimer(context.time + 1000);
  }

  /** @param {Context<Row<typeof output>>} context */
  onTimer(context) {
    context.emit({ text: `${this.state.distinct} ${[...this.state.seen].join(' ')} ${context.inputEnded}` });
  }
}

/** One call on rows. @param {any} operator @param {number[]} offsets @param {number[][]} rows Value, time, watermark. */
function call(operator, offsets, rows) {
  const runner = new ProcessRunner(operator, { settings: '{}', input: [], key: [] }, 'tally');
  const values = pack(offsets.slice(1).map(() => new Uint8Array()));
  const [times, watermarks] = [1, 2].map((part) => fromNumbers(rows.map((row) => row[part])));
  const keys = { columns: { rows: offsets.length - 1, columns: [] }, values };
  return runner.onRows(keys, Uint32Array.from(offsets), runner.input.batch(rows), times, watermarks, 0n);
}

test('a map is sorted and paged, and an empty key is forgotten', () => {
  const key = new ProcessHarness(Tally, {}, { user: 'u1' });
  const rising = Array.from({ length: 60 }, (_, index) => index - 30);
  for (const value of rising.toReversed()) assert.deepEqual(key.push({ value }), []);
  assert.ok(!key.isForgotten());
  assert.deepEqual(key.advanceClock(1000), [
    { text: `u1 processing ${rising} ${rising.slice(10, 50).reverse()} 60` },
  ]);
  assert.ok(key.isForgotten());
});

test('names are the bytes of the Rust SDK', () => {
  assert.deepEqual([...new EntryCodec([types.string, types.int]).encodeName('a')], [98, 0]);
  assert.equal(
    Buffer.from(new EntryCodec([types.int, types.int]).encodeName(-2)).toString('hex'),
    '7ffffffffffffffe',
  );
});

test('a rejected or late row emits nothing', () => {
  const { effects, late, rejections } = call(
    Tally,
    [0, 2],
    [
      [1001, 0, 0],
      [1002, 0, 0],
    ],
  );
  assert.deepEqual(
    [effects.parents.length, [...late], rejections],
    [0, [0], [{ row: 1, reason: 'too large' }]],
  );
});

test('it stops before a row that follows its new timer', () => {
  const rows = [
    [0, 0, -1],
    [0, 5000, 999],
    [0, 6000, 1000],
    [0, 7000, 6000],
  ];
  assert.deepEqual([...call(TextTally, [0, 3, 4], rows).handled], [2, 1]);
});

test('value, map and timers survive a migration', () => {
  const [old, next] = [new ProcessHarness(Tally), new ProcessHarness(TextTally)];
  for (const value of [10, 9, 10]) old.push({ value });
  next.takeOver(old);
  assert.deepEqual(next.endInput(), [{ text: '2 10,2 9,1 true' }]);
  assert.throws(() => old.takeOver(next), /no migration back/);
});

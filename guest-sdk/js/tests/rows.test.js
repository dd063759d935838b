import assert from 'node:assert/strict';
import { test } from 'node:test';

import { Layout } from '../mullion/columns.js';
import { explain } from '../mullion/errors.js';
/** @import { Row, Window } from '../mullion/index.js' */
import {
  aggregate,
  count,
  floor,
  log,
  process,
  Reject,
  t,
  transform,
  utcOffset,
  windowRule,
} from '../mullion/index.js';
import {
  AggregateHarness,
  ProcessHarness,
  takeCounters,
  takeLog,
  TransformHarness,
  WindowHarness,
} from '../mullion/testing.js';
import { t as types } from '../mullion/types.js';

const HOUR = 3_600_000;

test('every type and its null pass through', () => {
  const [whole, big, real, flag] = [
    t.int.optional(),
    t.bigint.optional(),
    t.float.optional(),
    t.bool.optional(),
  ];
  const [text, raw, time] = [t.string.optional(), t.bytes.optional(), t.timestamp.optional()];
  const every = { whole, big, real, flag, text, raw, time, day: t.date };
  class Same extends transform({ input: every, output: every }) {
    /** @param {Row<typeof every>} row */
    apply(row) {
      return row;
    }
  }
  const same = new TransformHarness(Same);
  const full = {
    whole: -(2 ** 40),
    big: -(2n ** 63n),
    real: 0.5,
    flag: true,
    text: '日本',
    raw: Uint8Array.of(0),
    time: -1,
    day: '0001-01-01',
  };
  const empty = {
    whole: null,
    big: null,
    real: null,
    flag: null,
    text: null,
    raw: null,
    time: null,
    day: '9999-12-31',
  };
  for (const rows of [[], [{ ...full, text: 'ascii' }, empty], Array(5).fill([full, empty]).flat()]) {
    assert.deepEqual(same.apply(rows), rows);
  }
  assert.throws(() => same.apply([{ ...full, day: /** @type {any} */ (null) }]), /column "day" is null/);
});

test('a column is laid out as the interface says, under the name in a setting', () => {
  const layout = new Layout({ text: types.string.named('{field}') }, { field: 'title' });
  const [{ validity, offsets, data }] = layout.batch([['é'], [null], ['ab']]).columns;
  assert.deepEqual(layout.fields, [{ name: 'title', dataType: 'string' }]);
  assert.deepEqual([[...validity], [...offsets], Buffer.from(data).toString()], [[5], [0, 2, 2, 4], 'éab']);
});

test('no number is rounded on its way in or out', () => {
  const [ints, bigints] = [new Layout({ x: types.int }, {}), new Layout({ x: types.bigint }, {})];
  const rowAt = ints.reader(bigints.batch([[2n ** 53n + 1n]]), new BigInt64Array());
  assert.throws(() => rowAt(0), /too large for a number/);
  assert.throws(() => ints.batch([[1.5]]), /column "x": .* found 1.5/);
  assert.throws(() => bigints.batch([[2n ** 63n]]), /column "x": .* does not fit/);
  assert.throws(() => ints.cells({ y: 1 }), /the output row has no `x`/);
});

test('every kind counts a null in a field that is not optional, and throws for an undefined', () => {
  const rows = { input: {}, output: { must: t.int.named('é'.repeat(40)), may: t.int.optional() } };
  /** @type {any} */
  let row;
  class Transform extends transform(rows) {
    apply() {
      return row;
    }
  }
  class Rule extends windowRule(rows) {
    windows() {
      return [];
    }
    columns() {
      return row;
    }
  }
  class Aggregate extends aggregate({ ...rows, state: { rows: t.int } }) {
    add() {}
    merge() {}
    finish() {
      return row;
    }
  }
  class Process extends process({ ...rows, state: {} }) {
    /** @param {unknown} _ @param {{ emit(row: any): void }} context */
    onRow(_, context) {
      context.emit(row);
    }
  }
  const totals = new AggregateHarness(Aggregate);
  for (const call of [
    () => new TransformHarness(Transform).apply([{}]),
    () => new WindowHarness(Rule).columns({ start: 0, end: 1 }),
    () => totals.finish([totals.add([{}])]),
    () => new ProcessHarness(Process).push({}, 0),
  ]) {
    takeCounters();
    row = { must: null, may: null };
    // The harness reads the output back as it is declared.
    assert.throws(call, /is null/);
    assert.deepEqual(takeCounters(), { [`unexpected-null:${'é'.repeat(24)}`]: 1 });
    row = { may: null };
    assert.throws(call, /the output row has no `must`/);
  }
});

test('a row becomes many, and logs and counts', () => {
  const line = { text: t.string };
  class Words extends transform({ input: line, output: line, oneToMany: true }) {
    /** @param {Row<typeof line>} row */
    *apply(row) {
      for (const text of row.text.split(' ')) {
        if (text === 'bad') throw new Reject('a bad word');
        count('words');
        log('info', text);
        yield { text };
      }
    }
  }
  const words = new TransformHarness(Words);
  assert.deepEqual(words.apply([{ text: 'a b' }]), [{ text: 'a' }, { text: 'b' }]);
  assert.deepEqual([takeLog().join(), takeCounters()], ['info,a,info,b', { words: 2 }]);
  assert.throws(() => words.apply([{ text: 'a bad' }]), Reject);
});

test('slices and window columns', () => {
  class Sliding extends windowRule({
    input: { time: t.eventTime },
    output: { hour: t.int },
    kind: 'sliced',
  }) {
    /** @param {{ time: number }} row */
    windows({ time }) {
      return [{ start: floor(time, HOUR), end: floor(time, HOUR) + HOUR }];
    }
    /** @param {Window} slice */
    windowsOfSlice({ start, end }) {
      return [
        { start: start - HOUR, end },
        { start, end: end + HOUR },
      ];
    }
    /** @param {Window} window */
    columns({ start }) {
      return { hour: start / HOUR };
    }
  }
  const sliding = new WindowHarness(Sliding);
  const [slice] = sliding.windows({ time: -1 });
  assert.deepEqual(sliding.windowsOfSlice(slice).map(sliding.columns, sliding), [{ hour: -2 }, { hour: -1 }]);
});

test('settings are parsed and blamed', () => {
  const { parse } = types.struct({
    field: types.string,
    zone: types.zone.optional(),
    every: types.duration.default(HOUR),
    mode: types.oneOf('a', 'b').default('b'),
    weights: types.map(types.string, types.list(types.float)).optional(),
  }).traits;
  const parsed = parse({ field: 'f', every: '-90s', weights: { a: [1] } });
  assert.deepEqual(parsed, {
    field: 'f',
    zone: null,
    every: -90_000,
    mode: 'b',
    weights: new Map([['a', [1]]]),
  });

  const wrong = { field: 1, zone: 'Mars/Base', every: '1 week', mode: 'c', weights: { a: [true] }, other: 1 };
  for (const [setting, value] of Object.entries(wrong)) {
    assert.throws(() => parse({ field: 'f', [setting]: value }), { setting });
  }
  assert.throws(() => parse({}), { setting: 'field' });
});

test("a zone's offset changes when its clocks do", () => {
  const change = Date.parse('2024-03-10T07:00:00Z');
  assert.deepEqual(
    [change - 1, change].map((time) => utcOffset('America/New_York', time) / HOUR),
    [-5, -4],
  );
  assert.throws(() => utcOffset('UTC', -1), /before 1970/);
});

test("an exception is placed in the operator's code, and not the kit's", () => {
  const stack = 'whole@mullion/wire.js:70:9\nadd@lib/sum.js:12:5\nadd@app.js:3:1\n';
  assert.equal(
    explain(Object.assign(new RangeError('no'), { stack })),
    'threw RangeError at lib/sum.js:12: no',
  );
  assert.equal(explain('text'), 'threw text');
});

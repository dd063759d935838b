import assert from 'node:assert/strict';
import { test } from 'node:test';

/** @import { Row } from '../mullion/index.js' */
import { aggregate, migration, t } from '../mullion/index.js';
import { AggregateHarness } from '../mullion/testing.js';
import { t as types } from '../mullion/types.js';

const Sample = types.struct({
  count: types.int,
  name: types.string,
  raw: types.bytes,
  day: types.date.optional(),
  points: types.list(types.struct({ x: types.float, seen: types.bool })),
  by_name: types.map(types.string, types.duration),
  times: types.set(types.timestamp),
});
const sample = {
  count: -2,
  name: 'é',
  raw: Uint8Array.of(7),
  day: '1970-01-04',
  points: [{ x: 1, seen: true }],
  by_name: new Map([['k', 5]]),
  times: new Set([-1]),
};

// tests/kits/state.rs holds the Rust SDK to the same two values.
test('bytes and fingerprint are those of the Rust SDK', () => {
  const stored =
    'feffffffffffffff 02c3a9 0107 0103000000 01000000000000f03f01 01016b0500000000000000 01ffffffffffffffff';
  const bytes = Uint8Array.from(Buffer.from(stored.replaceAll(' ', ''), 'hex'));
  assert.deepEqual(Sample.encode(sample), bytes);
  assert.deepEqual(Sample.decode(bytes), sample);
  assert.equal(Sample.traits.fingerprint, 0x7c964e6aabd23c5dn);
});

test('long texts and extreme numbers survive a round trip', () => {
  for (const text of [0, 127, 128, 16_384].map((length) => '\uFEFF' + 'x'.repeat(length))) {
    assert.equal(types.string.decode(types.string.encode(text)), text);
  }
  for (const number of [Number.MIN_SAFE_INTEGER, -(2 ** 32), 2 ** 31, Number.MAX_SAFE_INTEGER]) {
    assert.equal(types.bigint.decode(types.int.encode(number)), BigInt(number));
    assert.equal(types.int.decode(types.bigint.encode(BigInt(number))), number);
  }
});

test('cut or overlong bytes are refused', () => {
  const whole = Sample.encode(sample);
  for (const damaged of [
    ...Array.from(whole, (_, length) => whole.slice(0, length)),
    Uint8Array.of(...whole, 0),
  ]) {
    assert.throws(() => Sample.decode(damaged), /do not fit/);
  }
});

test('a value that its type cannot hold is named, and never rounded', () => {
  assert.throws(() => Sample.encode({ ...sample, count: 1.5 }), /cannot store `count`: .* found 1.5/);
  assert.throws(() => Sample.encode({ ...sample, points: [{ x: '1' }] }), /`points`.*`x`: expected a number/);
  assert.throws(() => types.bigint.encode(2n ** 63n), /does not fit/);
});

test('a state migrates forth and back, and an empty one stays empty', () => {
  const row = { price: t.float };
  const first = { euros: t.float };
  const state = { cents: t.list(t.int).default([0]) };
  class Cents extends aggregate({
    settings: { unit: t.string },
    input: row,
    output: row,
    state,
    stateName: 'cents({unit})',
    stateVersion: 2,
    migrations: [
      migration({
        version: 1,
        state: first,
        forth: (old) => ({ cents: [old.euros * 100] }),
        back: ({ cents }) => ({ euros: cents[0] / 100 }),
      }),
    ],
  }) {
    /** @param {Row<typeof row>} sale */
    add(sale) {
      this.state.cents[0] += sale.price * 100;
    }
    /** @param {Row<typeof state>} other */
    merge(other) {
      this.state.cents[0] += other.cents[0];
    }
    finish() {
      return { price: this.state.cents[0] / 100 };
    }
  }
  const cents = new AggregateHarness(Cents, { unit: 'USD' });
  assert.deepEqual([cents.state.name, cents.state.version], ['cents(USD)', 2]);

  const grown = cents.add([{ price: 0.5 }], cents.migrate(1, types.float.encode(1.25)));
  assert.deepEqual(cents.finish([new Uint8Array(), grown, cents.add([{ price: 1 }])]), { price: 2.75 });
  assert.equal(types.float.decode(cents.migrateBack(1, grown)), 1.75);
  assert.equal(cents.migrate(1, new Uint8Array()).length, 0);
  assert.throws(() => cents.migrate(7, grown), /no migration from that layout of version 7/);
});

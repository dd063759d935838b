import assert from 'node:assert/strict';
import { test } from 'node:test';

import Spree from './app.js';
import { ProcessHarness } from './mullion/testing.js';

const MINUTE = 60_000;

test('a pause ends a spree', () => {
  const key = new ProcessHarness(Spree, { pause: '10m' });
  const reports = [0, 5, 30].map((minute) => key.push({ time: minute * MINUTE }));

  assert.deepEqual(reports, [[], [], [{ orders: 2 }]]);
  assert.deepEqual(key.endInput(), [{ orders: 1 }]);
  assert.ok(key.isForgotten());
});

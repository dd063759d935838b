import assert from 'node:assert/strict';
import { test } from 'node:test';

import OpeningHours from './app.js';
import { WindowHarness } from './mullion/testing.js';

const HOUR = 3_600_000;

test('only rows within opening hours have a window', () => {
  const hours = new WindowHarness(OpeningHours, { opens: '9h', closes: '17h' });

  assert.deepEqual(hours.windows({ time: 9 * HOUR }), [{ start: 9 * HOUR, end: 17 * HOUR }]);
  assert.deepEqual(hours.windows({ time: 17 * HOUR }), []);
});

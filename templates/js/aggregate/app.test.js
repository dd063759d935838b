import assert from 'node:assert/strict';
import { test } from 'node:test';

import Total from './app.js';
import { AggregateHarness } from './mullion/testing.js';

test('the parts of a window add up', () => {
  const total = new AggregateHarness(Total);
  const first = total.add([{ price: 2.5, quantity: 2 }]);
  const second = total.add([{ price: 4, quantity: 1 }]);

  assert.deepEqual(total.finish([first, second]), { revenue: 9, orders: 2 });
});

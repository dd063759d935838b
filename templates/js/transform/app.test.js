import assert from 'node:assert/strict';
import { test } from 'node:test';

import Pricing from './app.js';
import { TransformHarness } from './mullion/testing.js';

test('an order is priced, dropped or rejected', () => {
  const pricing = new TransformHarness(Pricing, { minimum: 10 });

  assert.deepEqual(pricing.apply([4, 1].map((quantity) => ({ price: 3, quantity }))), [{ total: 12 }]);
  assert.throws(() => pricing.apply([{ price: 3, quantity: -1 }]), /the quantity is negative/);
});

import unittest

from app import Order, Priced, Pricing
from mullion import Reject
from mullion.testing import TransformHarness


class PricingTest(unittest.TestCase):
    def test_an_order_is_priced_dropped_or_rejected(self) -> None:
        pricing = TransformHarness(Pricing, {"minimum": 10})

        self.assertEqual(pricing.apply([Order(3.0, 4), Order(3.0, 1)]), [Priced(12.0)])
        with self.assertRaisesRegex(Reject, "the quantity is negative"):
            pricing.apply([Order(3.0, -1)])

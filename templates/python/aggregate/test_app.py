import unittest

from app import Order, Takings, Total
from mullion.testing import AggregateHarness


class TotalTest(unittest.TestCase):
    def test_the_parts_of_a_window_add_up(self) -> None:
        total = AggregateHarness(Total)
        first = total.add([Order(price=2.5, quantity=2)])
        second = total.add([Order(price=4.0, quantity=1)])

        self.assertEqual(total.finish(first, second), Takings(revenue=9.0, orders=2))

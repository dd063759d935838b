import unittest
from datetime import UTC, datetime

from app import Report, Spree
from mullion import Timed
from mullion.testing import ProcessHarness


class SpreeTest(unittest.TestCase):
    def test_a_pause_ends_a_spree(self) -> None:
        key = ProcessHarness(Spree, {"pause": "10m"})
        times = [datetime(2024, 5, 6, 9, minute, tzinfo=UTC) for minute in (0, 5, 30)]

        self.assertEqual([key.push(Timed(time)) for time in times], [[], [], [Report(2)]])
        self.assertEqual(key.end_input(), [Report(1)])
        self.assertTrue(key.is_forgotten())

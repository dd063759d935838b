import unittest
from datetime import UTC, datetime

from app import OpeningHours
from mullion import Timed, Window
from mullion.testing import WindowHarness


def at(hour: int) -> datetime:
    return datetime(2024, 5, 6, hour, tzinfo=UTC)


class OpeningHoursTest(unittest.TestCase):
    def test_only_rows_within_opening_hours_have_a_window(self) -> None:
        hours = WindowHarness(OpeningHours, {"opens": "9h", "closes": "17h"})

        self.assertEqual(hours.windows(Timed(at(9))), [Window(at(9), at(17))])
        self.assertEqual(hours.windows(Timed(at(17))), [])

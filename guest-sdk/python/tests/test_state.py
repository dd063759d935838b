import unittest
from collections import Counter, deque
from dataclasses import dataclass, field, make_dataclass
from datetime import UTC, date, datetime, timedelta
from typing import ClassVar

from mullion import Aggregate, Migration
from mullion.state import codec_of
from mullion.testing import AggregateHarness


@dataclass
class Point:
    x: float
    seen: bool


@dataclass
class Sample:
    count: int
    name: str
    raw: bytes
    day: date | None
    points: list[Point]
    by_name: dict[str, timedelta]
    times: set[datetime]


SAMPLE = Sample(
    -2,
    "é",
    b"\x07",
    date(1970, 1, 4),
    [Point(1.0, True)],
    {"k": timedelta(milliseconds=5)},
    {datetime(1969, 12, 31, 23, 59, 59, 999_000, UTC)},
)


@dataclass
class Sale:
    price: float


@dataclass
class Options:
    unit: str = "EUR"


@dataclass
class Euros(Aggregate[Sale, Sale]):
    euros: float = 0.0

    def add(self, sale):
        self.euros += sale.price

    def merge(self, other):
        self.euros += other.euros

    def finish(self, window):
        return Sale(self.euros)


@dataclass
class Cents(Aggregate[Sale, Sale]):
    cents: list[int] = field(default_factory=list)

    settings: ClassVar[Options]
    state_name = "cents({unit})"
    state_version = 2
    migrations = (
        Migration(
            1, Euros, lambda old: Cents([round(old.euros * 100)]), lambda new: Euros(sum(new.cents) / 100)
        ),
    )

    def add(self, sale):
        self.cents.append(round(sale.price * 100))

    def merge(self, other):
        self.cents += other.cents

    def finish(self, window):
        return Sale(sum(self.cents) / 100)


class StateTest(unittest.TestCase):
    def test_bytes_and_fingerprint_are_those_of_the_rust_sdk(self):
        """tests/kits/state.rs holds the Rust SDK to the same two values."""
        codec = codec_of(Sample)
        stored = "feffffffffffffff 02c3a9 0107 0103000000 01000000000000f03f01 01016b0500000000000000 01ffffffffffffffff"
        self.assertEqual(codec.encode(SAMPLE), bytes.fromhex(stored))
        self.assertEqual(codec.load(bytes.fromhex(stored)), SAMPLE)
        self.assertEqual(codec.fingerprint, 0x7C964E6AABD23C5D)

    def test_every_collection_survives_a_round_trip(self):
        for hint, value in [
            (deque[int], deque([1, 2])),
            (Counter[str], Counter("aab")),
            (frozenset[bool], frozenset([True])),
            (tuple[int, str | None], (1, None)),
            *((str, "x" * length) for length in (0, 127, 128, 16_384)),
        ]:
            back = codec_of(hint).load(codec_of(hint).encode(value))
            self.assertEqual((back, type(back)), (value, type(value)))

    def test_cut_or_overlong_bytes_are_refused(self):
        codec = codec_of(Sample)
        whole = codec.encode(SAMPLE)
        for damaged in [*(whole[:length] for length in range(len(whole))), whole + b"\0"]:
            with self.assertRaisesRegex(ValueError, "do not fit"):
                codec.load(damaged)

    def test_the_fingerprint_follows_the_fields_and_not_the_class_name(self):
        def of(name, **fields):
            return codec_of(make_dataclass(name, fields.items())).fingerprint

        self.assertEqual(of("New", a=int, b=float), of("Old", a=int, b=float))
        layouts = [
            of("S", a=int, b=float),
            of("S", b=float, a=int),
            of("S", a=int, c=float),
            of("S", a=int, b=int),
        ]
        self.assertEqual(len(set(layouts)), 4)

    def test_what_cannot_be_stored_is_named(self):
        with self.assertRaisesRegex(TypeError, "complex.* cannot be stored"):
            codec_of(list[complex])
        with self.assertRaisesRegex(TypeError, r"cannot store Point\(x='1'"):
            codec_of(Point).encode(Point("1", True))

    def test_a_state_migrates_forth_and_back_and_an_empty_one_stays_empty(self):
        old, new = AggregateHarness(Euros), AggregateHarness(Cents, {"unit": "USD"})
        self.assertEqual((new.description.state.name, new.description.state.version), ("cents(USD)", 2))
        self.assertEqual(new.description.migrates_from[0].fingerprint, old.description.state.fingerprint)

        grown = new.add([Sale(0.5)], new.migrate(1, old.add([Sale(1.25)])))
        self.assertEqual(new.finish(b"", grown), Sale(1.75))
        self.assertEqual(old.finish(new.migrate_back(1, grown)), Sale(1.75))
        self.assertEqual(new.migrate(1, b""), b"")
        with self.assertRaisesRegex(ValueError, "no migration from that layout of version 7"):
            new.migrate(7, grown)

import unittest
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from mullion import EventTime, Late, Migration, Process, Reject, StateMap, wire
from mullion.runner.process import ProcessRunner
from mullion.state_map import EntryCodec
from mullion.testing import ProcessHarness

START = datetime(1970, 1, 1, tzinfo=UTC)
SECOND = timedelta(seconds=1)


@dataclass
class Reading:
    time: EventTime
    value: int


@dataclass
class Listing:
    user: str
    text: str


@dataclass
class Tally(Process[Reading, Listing]):
    seen: StateMap[int, int] = field(default_factory=StateMap)

    def on_row(self, row, context):
        if row.value > 1000:
            context.emit(Listing("", "taken back"))
            raise Late if row.value == 1001 else Reject("too large")
        self.seen[row.value] = self.seen.get(row.value, 0) + 1
        context.set_timer(START + SECOND, "processing")

    def on_timer(self, context):
        falling = [name for name, _ in self.seen.range(-20, 20, backwards=True)]
        context.emit(
            Listing(context.key["user"], f"{context.clock} {list(self.seen)} {falling} {len(self.seen)}")
        )
        for name in self.seen:
            del self.seen[name]


def by_text(old):
    new = TextTally(len(old.seen))
    new.seen.update({str(name): times for name, times in old.seen.items()})
    return new


@dataclass
class TextTally(Process[Reading, Listing]):
    distinct: int = 0
    seen: StateMap[str, int] = field(default_factory=StateMap)

    state_version = 2
    migrations = (Migration(1, Tally, by_text),)

    def on_row(self, row, context):
        context.set_timer(row.time + SECOND)

    def on_timer(self, context):
        context.emit(Listing("", f"{self.distinct} {dict(self.seen)} {context.input_ended}"))


class ProcessTest(unittest.TestCase):
    def test_a_map_is_sorted_and_paged_and_an_empty_key_is_forgotten(self):
        key = ProcessHarness(Tally, key={"user": "u1"})
        for value in reversed(range(-30, 30)):
            self.assertEqual(key.push(Reading(START, value)), [])
        text = f"processing {list(range(-30, 30))} {list(range(19, -21, -1))} 60"
        self.assertFalse(key.is_forgotten())
        self.assertEqual(key.advance_clock(START + SECOND), [Listing("u1", text)])
        self.assertTrue(key.is_forgotten())

    def test_names_are_the_bytes_of_the_rust_sdk(self):
        self.assertEqual(EntryCodec(str, int).encode_name("a"), b"b\0")
        self.assertEqual(EntryCodec(int, int).encode_name(-2).hex(), "7ffffffffffffffe")

    def test_a_rejected_or_late_row_emits_nothing(self):
        key = ProcessHarness(Tally)
        self.assertRaises(Late, key.push, Reading(START, 1001))
        self.assertRaisesRegex(Reject, "too large", key.push, Reading(START, 1002))

        runner = ProcessRunner(Tally, "tally", wire.Setup("{}", [], []))
        runner.maps = None
        keys, rows = wire.Keys(wire.Batch(1, []), wire.pack([b""])), runner.input.batch([[1001], [1002]])
        reply = runner.on_rows(keys, [0, 2], rows, [0, 0], [0, 0], 0)
        self.assertEqual((reply.effects.parents, reply.late, reply.rejections[0].row), ([], [0], 1))

    def test_it_stops_before_a_row_that_follows_its_new_timer(self):
        runner = ProcessRunner(TextTally, "tally", wire.Setup("{}", [], []))
        runner.maps = None
        keys, rows = wire.Keys(wire.Batch(2, []), wire.pack([b""] * 2)), runner.input.batch([[0]] * 4)
        reply = runner.on_rows(keys, [0, 3, 4], rows, [0, 5000, 6000, 7000], [-1, 999, 1000, 6000], 0)
        self.assertEqual(reply.handled, [2, 1])

    def test_value_map_and_timers_survive_a_migration(self):
        old, new = ProcessHarness(Tally), ProcessHarness(TextTally)
        for value in (10, 9, 10):
            old.push(Reading(START, value))
        new.take_over(old)
        self.assertEqual(new.end_input(), [Listing("", "2 {'10': 2, '9': 1} True")])
        self.assertRaisesRegex(ValueError, "no migration back", old.take_over, new)

import unittest
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from typing import Annotated, ClassVar, Literal
from zoneinfo import ZoneInfo

from mullion import (
    Aggregate,
    Column,
    Process,
    Reject,
    SettingError,
    Timed,
    Transform,
    Window,
    WindowRule,
    Zone,
    count,
    floor,
    log,
)
from mullion import columns as column_codec
from mullion import settings as settings_codec
from mullion.errors import explain
from mullion.rows import Layout
from mullion.testing import (
    AggregateHarness,
    ProcessHarness,
    TransformHarness,
    WindowHarness,
    take_counters,
    take_log,
)
from mullion.wire import Field

HOUR = timedelta(hours=1)
NOON = datetime(2024, 5, 6, 12, tzinfo=UTC)


@dataclass
class Every:
    whole: int | None
    real: float | None
    flag: bool | None
    text: str | None
    raw: bytes | None
    time: datetime | None
    day: date


class Same(Transform[Every, Every]):
    def apply(self, row):
        return row


@dataclass
class Text:
    text: Annotated[str, Column("{field}")]


@dataclass
class Options:
    field: Annotated[str, "The column to split."]
    zone: Zone | None
    every: timedelta = HOUR
    mode: Literal["a", "b"] = "a"
    weights: dict[str, list[float]] | None = None


class Words(Transform[Text, Text]):
    settings: ClassVar[Options]
    one_to_many = True

    def apply(self, row):
        for word in row.text.split():
            if word == "bad":
                raise Reject("a bad word")
            count("words")
            log("info", word)
            yield Text(word)


@dataclass
class Hour:
    hour: int


class Sliding(WindowRule[Timed, Hour]):
    kind = "sliced"

    def windows(self, row):
        return [Window(floor(row.time, HOUR), floor(row.time, HOUR) + HOUR)]

    def windows_of_slice(self, one):
        return [Window(one.start - HOUR, one.end), Window(one.start, one.end + HOUR)]

    def columns(self, window):
        return Hour(window.start.hour)


@dataclass
class Pair:
    must: Annotated[int, Column("é" * 40)]
    may: int | None


class NullTransform(Transform[Hour, Pair]):
    def apply(self, row):
        return Pair(None, None)


class NullWindow(WindowRule[Timed, Pair]):
    def windows(self, row):
        return []

    def columns(self, window):
        return Pair(None, None)


@dataclass
class NullAggregate(Aggregate[Hour, Pair]):
    rows: int = 0

    def add(self, row):
        self.rows += 1

    def merge(self, other):
        self.rows += other.rows

    def finish(self, window):
        return Pair(None, None)


@dataclass
class NullProcess(Process[Hour, Pair]):
    def on_row(self, row, context):
        context.emit(Pair(None, None))


class RowsTest(unittest.TestCase):
    def test_every_kind_counts_a_none_in_a_field_that_is_not_optional(self):
        aggregate = AggregateHarness(NullAggregate)
        for call in [
            lambda: TransformHarness(NullTransform).apply([Hour(1)]),
            lambda: WindowHarness(NullWindow).columns(Window(NOON, NOON + HOUR)),
            lambda: aggregate.finish(aggregate.add([Hour(1)])),
            lambda: ProcessHarness(NullProcess).push(Hour(1), NOON),
        ]:
            take_counters()
            # The harness reads the output back as the class says.
            with self.assertRaisesRegex(Reject, "is null"):
                call()
            self.assertEqual(take_counters(), {"unexpected-null:" + "é" * 24: 1})

    def test_every_type_and_its_null_pass_through(self):
        full = Every(-(2**63), 0.5, True, "日本", b"\0", NOON, date(1, 1, 1))
        rows = [full, Every(None, None, None, None, None, None, date.max)] * 5
        self.assertEqual(TransformHarness(Same).apply(rows), rows)
        self.assertEqual(TransformHarness(Same).apply([]), [])

        with self.assertRaisesRegex(Reject, 'column "day" is null'):
            TransformHarness(Same).apply([full, replace(full, day=None)])

    def test_a_column_is_laid_out_as_the_interface_says(self):
        column = column_codec.write(["é", None, "ab"], Field("text", "string"))
        self.assertEqual(
            (column.validity, column.offsets, column.data), (b"\x05", [0, 2, 2, 4], "éab".encode())
        )

    def test_a_value_of_the_wrong_type_names_its_column(self):
        for value, data_type in [
            (1.5, "int"),
            (2**63, "int"),
            (1, "string"),
            (NOON.replace(tzinfo=None), "timestamp"),
        ]:
            with self.assertRaisesRegex(TypeError, f'column "x" takes {data_type}'):
                column_codec.write([value], Field("x", data_type))

    def test_a_setting_can_name_a_column(self):
        self.assertEqual(Layout(Text, {"field": "title"}).fields, [Field("title", "string")])

    def test_a_row_becomes_many_and_logs_and_counts(self):
        words = TransformHarness(Words, {"field": "title"})
        take_log(), take_counters()
        self.assertEqual(words.apply([Text("a b"), Text("")]), [Text("a"), Text("b")])
        self.assertEqual((take_log(), take_counters()), ([("info", "a"), ("info", "b")], {"words": 2}))
        with self.assertRaisesRegex(Reject, "a bad word"):
            words.apply([Text("a bad")])

    def test_slices_and_window_columns(self):
        sliding = WindowHarness(Sliding)
        [one] = sliding.windows(Timed(NOON - timedelta(milliseconds=1)))
        self.assertEqual([it.start.hour for it in sliding.windows_of_slice(one)], [10, 11])
        self.assertEqual(sliding.columns(one), Hour(11))

    def test_settings_are_described_parsed_and_blamed(self):
        described = [(it.name, it.data_type, it.required) for it in settings_codec.describe(Options)]
        self.assertEqual(
            described[:3],
            [("field", "string", True), ("zone", "time zone", False), ("every", "duration", False)],
        )
        parsed = settings_codec.parse(Options, {"field": "f", "every": "-90s", "weights": {"a": [1]}})
        self.assertEqual(parsed, Options("f", None, timedelta(seconds=-90), "a", {"a": [1.0]}))

        wrong = {
            "field": 1,
            "zone": "Mars/Base",
            "every": "1 week",
            "mode": "c",
            "weights": {"a": [True]},
            "other": 1,
        }
        for name, value in wrong.items():
            with self.assertRaises(SettingError) as caught:
                settings_codec.parse(Options, {"field": "f", name: value})
            self.assertEqual(caught.exception.setting, name)

    def test_a_zone_agrees_with_zoneinfo_around_both_changes(self):
        ours, theirs = Zone("Europe/Berlin"), ZoneInfo("Europe/Berlin")
        for day in (datetime(2024, 3, 31, tzinfo=UTC), datetime(2024, 10, 27, tzinfo=UTC)):
            for time in (day + HOUR / 2 * step for step in range(10)):
                self.assertEqual(time.astimezone(ours).isoformat(), time.astimezone(theirs).isoformat())
                for fold in (0, 1):
                    offsets = {time.replace(tzinfo=zone, fold=fold).utcoffset() for zone in (ours, theirs)}
                    self.assertEqual(len(offsets), 1)

    def test_an_exception_is_placed_in_the_operators_code_and_not_the_kits(self):
        try:
            floor(NOON, timedelta())
        except ZeroDivisionError as error:
            line = error.__traceback__.tb_lineno
            self.assertRegex(explain(error), rf"^raised ZeroDivisionError at .*test_rows.py:{line}: .*zero")
        else:
            self.fail("nothing was raised")

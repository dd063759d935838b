"""2 and 20 million open accumulators in 1 GiB: speed, memory, checkpoints and a restart."""

from statistics import median

from bench import crowd
from bench.events import Events, crowd_of
from bench.report import Table, duration, judged, rate, say, size
from bench.rig import Rig, logged, require_clean
from bench.workloads import PIPELINES

PIPELINE = PIPELINES / "state.toml"
CROWDS = (crowd_of(2_000_000), crowd_of(20_000_000))


def prepare(rig: Rig) -> None:
    for events in CROWDS:
        rig.scaled(events).folder(rig.cache)


def measure(rig: Rig) -> list[Table]:
    return [Table.of_columns([hold(rig, rig.scaled(events)) for events in CROWDS])]


def hold(rig: Rig, events: Events) -> dict[str, str]:
    say(f"Mullion: {events.users:,} open accumulators")
    [file] = rig.input(events).iterdir()
    with rig.scratch() as scratch:
        with crowd.started(rig, PIPELINE, scratch) as mullion:
            mullion.status()
            ready = mullion.process.elapsed()
            mullion.pour(file)
            mullion.wait_for_records(events.count)
            loading = mullion.stop()
        require_clean(loading, events.count)
        on_disk = sum(path.stat().st_blocks * 512 for path in (scratch / "state").rglob("*"))

        with crowd.started(rig, PIPELINE, scratch) as mullion:
            mullion.send(crowd.more_views(events, events.count, 1))
            mullion.wait_for_records(1)
            restart = mullion.process.elapsed()
            crowd.check_sample(mullion, events, events.count + 1, "count", "avg_value")
            peak = max(loading.peak_bytes, mullion.stop().peak_bytes)

    seconds = loading.seconds - ready
    writes = [checkpoint["seconds"] for checkpoint in logged(loading, "checkpoint complete")]
    return {
        "open accumulators": f"{events.users:,}",
        "events/s (200,000 or more)": judged(rate(events.count, seconds), events.count / seconds >= 200_000),
        "peak memory (under 1,536 MiB)": judged(size(peak), peak < 1.5 * 2**30),
        "on disk": size(on_disk),
        "a checkpoint, median": duration(median(writes)),
        "a checkpoint, longest": duration(max(writes)),
        "restart (under 10 s)": judged(duration(restart), restart < 10),
    }

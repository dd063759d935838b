"""Memory where two topics meet in one window, and one of them is 40 days behind."""

from dataclasses import replace
from functools import partial
from itertools import islice
from statistics import median

from bench import process, queries, services
from bench.events import DAY, HOUR, SHOP
from bench.process import Run
from bench.report import Table, duration, judged, say, size, times
from bench.rig import Rig, require_clean, take_turns
from bench.workloads import Workload

DAYS = 80
BACKLOG_DAYS = (4, 40)
WORKLOAD = Workload(
    "backlog", replace(SHOP, count=4_000_000, span=DAYS * DAY, partitions=1), queries.sliding(HOUR, HOUR)
)


def pipeline(brokers: str, sources: dict[str, list[str]]) -> str:
    """One window over some sources, each of which has a list of topics."""
    text = f"""
        name = "backlog"

        [steps.result]
        input = {list(sources)!r}
        key = ["user_id"]
        window = {{ use = "tumbling", size = "1h" }}
        aggregate = {{ use = "stats", field = "price" }}
    """
    for name, topics in sources.items():
        text += f"""
            [sources.{name}]
            type = "kafka"
            brokers = "{brokers}"
            topic = {topics!r}
            end = "latest"
            fields = {{ user_id = "string", event_time = "timestamp", price = "float" }}
            watermark = {{ field = "event_time", delay = "10s" }}
        """
    return text


def prepare(rig: Rig) -> None:
    rig.prepare(rig.sized(WORKLOAD))


def measure(rig: Rig) -> list[Table]:
    [workload] = rig.sized(WORKLOAD)
    table = Table(["two topics", *(f"{days} days behind" for days in BACKLOG_DAYS), "memory (1.25 or less)"])
    with rig.scratch() as scratch, services.running(scratch / "services", "kafka") as addresses:
        brokers = addresses["KAFKA_BROKERS"]
        pairs = [fill(rig, workload, brokers, days) for days in BACKLOG_DAYS]
        forms = {
            "as two sources": [{"behind": [behind], "ahead": [ahead]} for behind, ahead in pairs],
            "in one source": [{"both": [behind, ahead]} for behind, ahead in pairs],
        }
        for form, cases in forms.items():
            say(f"Mullion: two topics {form}")
            all_runs = take_turns(
                [partial(run, rig, workload, pipeline(brokers, it)) for it in cases], turns=3
            )
            peaks = [round(median(run.peak_bytes for run in runs)) for runs in all_runs]
            seconds = [median(run.seconds for run in runs) for runs in all_runs]
            cells = [f"{duration(time)}, {size(peak)}" for time, peak in zip(seconds, peaks, strict=True)]
            table.add(form, *cells, judged(times(peaks[1] / peaks[0]), peaks[1] <= 1.25 * peaks[0]))
    return [table]


def fill(rig: Rig, workload: Workload, brokers: str, days: int) -> tuple[str, str]:
    """Makes two topics. The first has all events of the first `days` days, and they share the rest evenly."""
    behind, ahead = f"behind-{days}", f"ahead-{days}"
    services.create_topic(brokers, behind)
    services.create_topic(brokers, ahead)
    with open(workload.events.files(rig.cache)[0], "rb") as file:
        services.spread(brokers, [behind], islice(file, workload.events.count * days // DAYS))
        services.spread(brokers, [behind, ahead], file)
    return behind, ahead


def run(rig: Rig, workload: Workload, text: str, is_checked: bool) -> Run:
    with rig.scratch() as scratch:
        (scratch / "pipeline.toml").write_text(text)
        flags: process.Command = ["--state", scratch / "state", "--output", scratch / "out"]
        finished = process.run(rig.command(scratch / "pipeline.toml", *flags, "--admin", "127.0.0.1:0"))
        require_clean(finished, workload.events.count)
        if is_checked:
            rig.check(workload, scratch / "out")
    return finished

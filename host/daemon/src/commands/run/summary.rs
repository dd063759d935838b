//! What a run did, on stderr at its end.

use std::io::{self, IsTerminal};
use std::time::Duration;

use mullion_engine::status::Status;

use crate::logging::{self, Format};
use crate::terminal::{self, count};

pub fn show(status: &Status, finished: bool, elapsed: Duration) {
    let ending = if finished { "finished" } else { "stopped" };
    let (read, seconds) = (status.records_processed, elapsed.as_secs_f64());
    let events_per_second = (read as f64 / seconds) as u64;
    let late: u64 = status.steps.iter().map(|step| step.late).sum();
    // The total says all there is to say of a single source.
    let sources = if status.sources.len() > 1 { &status.sources[..] } else { &[] };
    if logging::format() == Format::Json {
        for source in sources {
            tracing::info!(source = source.name, read = source.records, dead = source.dead_letters, "source");
        }
        for step in &status.steps {
            tracing::info!(
                step = step.name,
                rows = step.rows_out,
                late = step.late,
                dead = step.dead_letters,
                guest_seconds = step.operators.iter().map(|operator| operator.guest_seconds).sum::<f64>(),
                "step"
            );
        }
        return tracing::info!(
            read,
            late,
            dead = status.dead_letters,
            seconds,
            events_per_second,
            "{ending}"
        );
    }

    let mut lines = vec![(read, "events read".to_owned())];
    lines.extend(sources.iter().map(|source| (source.records, format!("from {}", source.name))));
    lines.extend(status.steps.iter().map(|step| (step.rows_out, format!("rows from {}", step.name))));
    lines.extend([(late, "late".into()), (status.dead_letters, "dead".into())]);
    let width = lines.iter().map(|(number, _)| count(*number).len()).max().unwrap_or(0);
    let gap = if io::stderr().is_terminal() { "\n" } else { "" };
    let mut text =
        format!("{gap}{} {ending} in {seconds:.2} s, {} events/s\n", status.name, count(events_per_second));
    text.extend(lines.iter().map(|(number, what)| format!("  {:>width$} {what}\n", count(*number))));
    terminal::say(&text);
}

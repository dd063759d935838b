//! `mullion status`: what the dashboard says, for a terminal.

use std::io::{self, Write as _};

use anyhow::Result;
use indicatif::HumanBytes;
use mullion_engine::status::{
    ClusterStatus, OperatorStatus, Phase, SettingChange, ShadowStatus, SourceStatus, Status as Condition,
    StepStatus, span,
};
use mullion_model::pipeline::DEFAULT_SOURCE;
use mullion_model::source::Backlog;
use mullion_model::time::parse_iso;

use crate::admin::Daemon;
use crate::dashboard::Rates;
use crate::terminal::{count, one_line};
use crate::text_table::table;

/// Of a source with more, only those that are furthest behind are listed.
const PARTITIONS: usize = 12;

#[derive(clap::Args)]
pub struct Status {
    /// Print all of it as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    daemon: Daemon,
}

impl Status {
    pub fn execute(self) -> Result<()> {
        let client = self.daemon.client()?;
        let text = match self.json {
            true => format!("{:#}\n", client.status::<serde_json::Value>()?),
            false => {
                let mut status: Condition = client.status()?;
                // A daemon of the first release has only `source`.
                if status.sources.is_empty() {
                    status
                        .sources
                        .push(SourceStatus { name: DEFAULT_SOURCE.into(), ..status.source.clone() });
                }
                describe(&status, &client.rates()?)
            }
        };
        Ok(io::stdout().write_all(text.as_bytes())?)
    }
}

fn describe(status: &Condition, rates: &Rates) -> String {
    let sections = [
        overview(status, rates),
        sources(status, rates),
        status.cluster.as_ref().map(|cluster| members(cluster, &status.time)).unwrap_or_default(),
    ];
    let partitions = status.sources.iter().map(|source| partitions(source, status));
    let tables = [steps(status, rates), operators(status), sinks(status, rates)];
    let notes = status.steps.iter().map(|step| lines(notes(step)));
    let sections = sections.into_iter().chain(partitions).chain(tables).chain(notes);
    Vec::from_iter(sections.filter(|section| !section.is_empty())).join("\n")
}

/// Each may quote users' text.
fn lines(lines: impl IntoIterator<Item = String>) -> String {
    lines.into_iter().map(|line| one_line(&line) + "\n").collect()
}

fn rate(per_second: Option<f64>) -> String {
    match per_second.unwrap_or(0.0) {
        slow if 0.0 < slow && slow < 10.0 => format!("{slow:.1}"),
        fast => count(fast.round() as u64),
    }
}

fn time(iso: Option<&String>) -> String {
    iso.map_or("-".into(), |iso| iso.chars().take(19).collect::<String>().replace('T', " "))
}

fn between(from: &str, to: &str) -> String {
    let millis = parse_iso(from).zip(parse_iso(to)).map_or(0, |(from, to)| to.0 - from.0);
    span((millis / 1000) as f64)
}

/// The source of a pipeline that has `[source]` and no other. It is described in the overview, with no name.
fn plain_source(status: &Condition) -> Option<&SourceStatus> {
    match &status.sources[..] {
        [only] if only.name == DEFAULT_SOURCE => Some(only),
        _ => None,
    }
}

fn unread(source: &SourceStatus) -> Option<String> {
    Some(match source.backlog? {
        Backlog::Messages(messages) => count(messages),
        Backlog::Bytes { read, total } => HumanBytes(total.saturating_sub(read)).to_string(),
    })
}

fn watermark(source: &SourceStatus) -> String {
    match source {
        SourceStatus { no_event_time: true, .. } => "no event time".into(),
        SourceStatus { ended: true, .. } => "ended".into(),
        _ => time(source.watermark.as_ref()),
    }
}

fn gaps(source: &SourceStatus) -> Option<String> {
    (source.gaps > 0).then(|| match source.gap_offsets {
        0 => format!("{} accepted", count(source.gaps)),
        offsets => format!("{} accepted, {} offsets passed over", count(source.gaps), count(offsets)),
    })
}

fn overview(status: &Condition, rates: &Rates) -> String {
    let (source, diagnosis) = (plain_source(status), &status.diagnosis);
    let checkpoint = status.checkpoint.as_ref().map_or("none yet".into(), |last| {
        let (age, written, stored) = (between(&last.time, &status.time), last.bytes, last.state_bytes);
        let (number, took) = (last.number, span(last.seconds));
        format!("{number}, {age} ago, wrote {} in {took}; {} stored", HumanBytes(written), HumanBytes(stored))
    });
    let (records, dead) = (count(status.records_processed), count(status.dead_letters));
    let lag = source.and_then(unread).map(|unread| format!(", {unread} still to read")).unwrap_or_default();
    let uptime = between(&status.started, &status.time);
    let facts = [
        ("source", source.map(|source| format!("{} ({}), read for {uptime}", source.reads, source.kind))),
        ("running", source.is_none().then(|| format!("for {uptime}"))),
        ("records", Some(format!("{records} at {}/s, {dead} dead{lag}", rate(Some(rates.records))))),
        ("watermark", source.map(watermark)),
        ("checkpoint", Some(checkpoint)),
        ("gaps", source.and_then(gaps)),
        ("applies", (status.applies > 0).then(|| count(status.applies))),
    ];
    let facts = facts.into_iter().filter_map(|(label, fact)| Some(format!("  {label:<10}  {}", fact?)));
    let verdict = format!("{} is {}. {}", status.name, diagnosis.health.name(), diagnosis.summary);
    lines([verdict, String::new()].into_iter().chain(facts))
}

fn sources(status: &Condition, rates: &Rates) -> String {
    if plain_source(status).is_some() {
        return String::new();
    }
    let rows = status.sources.iter().map(|source| {
        let notes =
            source.trouble.clone().into_iter().chain(gaps(source).map(|gaps| format!("gaps: {gaps}")));
        vec![
            source.name.clone(),
            format!("{} ({})", source.reads, source.kind),
            rate(rates.sources.get(&source.name).copied()),
            count(source.records),
            count(source.dead_letters),
            unread(source).unwrap_or("-".into()),
            watermark(source),
            Vec::from_iter(notes).join("; "),
        ]
    });
    table(&["SOURCE", "READS", ">RECORDS/S", ">RECORDS", ">DEAD", ">TO READ", "WATERMARK", ""], rows)
}

fn members(cluster: &ClusterStatus, now: &str) -> String {
    let rows = cluster.members.iter().map(|member| {
        let heard = match between(&member.last_heard, now) {
            _ if member.id == cluster.member => "this one".into(),
            silence if member.silent => format!("silent for {silence}"),
            silence => format!("{silence} ago"),
        };
        let phases = [(Phase::Running, ""), (Phase::Restoring, "restoring "), (Phase::Stopping, "stopping ")];
        let tasks = phases.into_iter().filter_map(|(phase, label)| {
            let names =
                by_stage(member.tasks.iter().filter(|task| task.phase == phase).map(|task| &task.name));
            (!names.is_empty()).then(|| format!("{label}{names}"))
        });
        vec![
            member.id.clone(),
            member.admin.clone().unwrap_or("-".into()),
            heard,
            Vec::from_iter(tasks).join("; "),
        ]
    });
    let unowned = Some(by_stage(cluster.unowned_tasks.iter())).filter(|names| !names.is_empty());
    let unowned = unowned.map(|names| vec!["no owner".into(), String::new(), String::new(), names]);
    table(&["MEMBER", "ADMIN", "HEARD", "TASKS"], rows.chain(unowned))
}

/// Tasks as `source/0,2 sink.daily/0`.
fn by_stage<'a>(tasks: impl Iterator<Item = &'a String>) -> String {
    let tasks = Vec::from_iter(tasks.filter_map(|task| task.rsplit_once('/')));
    let stages = tasks.chunk_by(|one, other| one.0 == other.0);
    Vec::from_iter(
        stages.map(|it| format!("{}/{}", it[0].0, Vec::from_iter(it.iter().map(|it| it.1)).join(","))),
    )
    .join(" ")
}

fn partitions(source: &SourceStatus, status: &Condition) -> String {
    let mut partitions = Vec::from_iter(&source.partitions);
    if partitions.len() < 2 || source.no_event_time {
        return String::new();
    }
    partitions.sort_by_key(|partition| (partition.idle, &partition.watermark));
    let rows = partitions.iter().take(PARTITIONS).map(|partition| {
        let holds = Some(&partition.name) == source.held_by.as_ref();
        let role = if holds { "holds time back" } else { ["", "idle"][usize::from(partition.idle)] };
        vec![partition.name.clone(), time(partition.watermark.as_ref()), role.into()]
    });
    let rest =
        (partitions.len() > PARTITIONS).then(|| vec![format!("and {} more", partitions.len() - PARTITIONS)]);
    let heading = match plain_source(status) {
        Some(_) => "PARTITION".into(),
        None => format!("PARTITION OF {}", source.name),
    };
    table(&[&heading, "WATERMARK", ""], rows.chain(rest))
}

fn steps(status: &Condition, rates: &Rates) -> String {
    let row = |step: &StepStatus| {
        let (rates, timed) = (rates.steps.get(&step.name), step.latency.count());
        let mut row =
            vec![step.name.clone(), rate(rates.map(|it| it.rows_in)), rate(rates.map(|it| it.rows_out))];
        row.extend([step.rows_out, step.late, step.dead_letters, step.accumulators].map(count));
        row.push(if timed == 0 { "-".into() } else { span(step.latency.seconds / timed as f64) });
        row.push(time(step.next_close.as_ref()));
        row.push(time(step.final_until.as_ref()));
        row
    };
    let headings = [
        "STEP",
        ">IN/S",
        ">OUT/S",
        ">EMITTED",
        ">LATE",
        ">DEAD",
        ">STATE",
        ">LATENCY",
        "NEXT TO CLOSE",
        "FINAL UNTIL",
    ];
    if status.steps.is_empty() { String::new() } else { table(&headings, status.steps.iter().map(row)) }
}

fn operators(status: &Condition) -> String {
    let versions = |step: &StepStatus, operator: &OperatorStatus| {
        let cost = (operator.rows > 0).then(|| span(operator.guest_seconds / operator.rows as f64));
        let mut running = Some((
            format!("{}.{}", step.name, operator.name),
            cost.unwrap_or("-".into()),
            step.revision.clone(),
        ));
        Vec::from_iter(operator.history.iter().rev().take(3).map(|it| {
            let (entry, cost, revision) =
                running.take().unwrap_or(("  before".into(), String::new(), String::new()));
            let settings = if it.cause == "start" { String::new() } else { listed(&it.settings) };
            let (version, since) = (format!("{} {}", it.operator, it.version), time(Some(&it.time)));
            vec![
                entry,
                revision,
                version,
                format!("{:.8}", it.sha256),
                cost,
                format!("{since}, {}", it.cause),
                settings,
            ]
        }))
    };
    let rows = status.steps.iter().flat_map(|step| step.operators.iter().flat_map(|it| versions(step, it)));
    if status.steps.iter().all(|step| step.operators.is_empty()) {
        String::new()
    } else {
        table(&["ENTRY", "REVISION", "OPERATOR", "SHA-256", ">PER ROW", "SINCE", ""], rows)
    }
}

fn listed(changes: &[SettingChange]) -> String {
    Vec::from_iter(changes.iter().map(ToString::to_string)).join(", ")
}

fn sinks(status: &Condition, rates: &Rates) -> String {
    let rows = status.sinks.iter().map(|sink| {
        let (rate, trouble) =
            (rate(rates.sinks.get(&sink.name).copied()), sink.trouble.clone().unwrap_or_default());
        vec![sink.name.clone(), sink.kind.clone(), rate, count(sink.rows), count(sink.undelivered), trouble]
    });
    table(&["SINK", "TYPE", ">ROWS/S", ">ROWS", ">UNDELIVERED", ""], rows)
}

/// What only some steps have to report.
fn notes(step: &StepStatus) -> Vec<String> {
    let (name, mut notes) = (&step.name, Vec::new());
    if step.inputs.len() > 1 {
        notes.push(format!("{name}: takes the union of {}", step.inputs.join(", ")));
    }
    if step.unmigrated > 0 {
        notes.push(format!("{name}: {} accumulators are yet to be migrated", count(step.unmigrated)));
    }
    if let Some(reason) = step.set_aside_reason.as_ref().filter(|_| step.set_aside > 0) {
        notes.push(format!("{name}: {} set aside: {reason}", count(step.set_aside)));
    }
    for operator in &step.operators {
        let entry = format!("{name}.{}", operator.name);
        let counters =
            Vec::from_iter(operator.counters.iter().map(|(name, &total)| format!("{name} {}", count(total))));
        notes.extend((!counters.is_empty()).then(|| format!("{entry}: {}", counters.join(", "))));
        if let Some(refusal) = &operator.refusal {
            notes.push(format!("{entry}: the pipeline file's entry was refused:"));
            notes.extend(refusal.lines().map(|line| format!("  {line}")));
        }
        notes.extend(operator.shadow.iter().flat_map(|shadow| comparison(&entry, shadow)));
    }
    notes
}

fn comparison(entry: &str, shadow: &ShadowStatus) -> Vec<String> {
    let [equal, different, only_live, only_shadow] =
        [shadow.equal, shadow.different, shadow.only_live, shadow.only_shadow].map(count);
    let mut lines = vec![format!(
        "{entry}: shadow {} {}: {equal} equal, {different} different, {only_live} only live, {only_shadow} only shadow",
        shadow.operator, shadow.version
    )];
    lines.push(format!("  since   {}", time(Some(&shadow.since))));
    lines.extend(shadow.settings.iter().map(|change| format!("  setting {change}")));
    lines.extend(shadow.dropped.iter().map(|reason| format!("  dropped: {reason}")));
    for sample in &shadow.samples {
        lines.extend(sample.live.iter().map(|row| format!("  live    {row}")));
        lines.extend(sample.shadow.iter().map(|row| format!("  shadow  {row}")));
    }
    lines
}

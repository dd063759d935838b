//! Checks what the host relies on but no single reply shows.
//!
//! A law is a function of some rows alone. So the rows that break one can be cut down, for as long as they do.

mod aggregate;
mod answer;
mod generate;
mod process;
mod rows;
mod shrink;
mod stateless;
mod subject;

use std::time::{Duration, Instant};

use mullion_model::operator::Kind;
use mullion_model::{Rows, Schema};
use mullion_sandbox::Operator;

use self::answer::{Answer, Breach, Verdict, agree};
use self::generate::Generator;
use self::rows::Row;
use self::subject::{Instances, Subject};

const WHOLE: usize = usize::MAX;
const TIMED_ROWS: usize = 1024;
const TIMED_FOR: Duration = Duration::from_millis(300);
/// The host does not know which columns are optional. A kit counts the nulls of the others under this and their name.
const STRAY_NULLS: &str = "unexpected-null:";

/// Hands the operator rows in batches of some size, as the host would.
type Play = fn(&Subject, &mut Instances, &[Row], usize) -> Result<Answer, Breach>;

#[derive(Clone, Copy)]
struct Law {
    statement: &'static str,
    check: fn(&Subject, &mut Instances, &[Row]) -> Verdict,
}

/// The laws of every kind. The others mean nothing where one of these is broken.
const FIRST_LAWS: [Law; 2] = [
    Law { statement: "no row causes a fault", check: never_faults },
    Law { statement: "a fresh instance gives the same answer", check: remembers_nothing },
];
const ROUND_TRIP: Law = Law { statement: "state survives a round trip", check: ignores_batches };
const BATCHES: Law = Law { statement: "a row's answer does not depend on its batch", check: ignores_batches };
const NO_STRAY_NULL: Law =
    Law { statement: "only an optional column is ever null", check: writes_no_stray_null };
const LAST_LAW: Law = Law { statement: "a long-used instance gives the same answer", check: ages_well };

/// What to try an operator on.
pub struct Trial {
    pub operator: Operator,
    pub input: Schema,
    pub key: Schema,
    /// Real rows of the input, to mix with the made-up ones.
    pub sample: Option<Rows>,
    /// Texts that may mean something to the operator, such as those in its settings.
    pub words: Vec<String>,
    pub cases: u32,
    pub seed: u64,
}

pub enum Finding {
    Holds,
    /// The fewest and plainest rows that break it, as JSON, and how they do.
    Broken {
        rows: Vec<String>,
        how: String,
    },
    /// An earlier law is broken.
    Skipped,
}

pub struct Report {
    pub findings: Vec<(&'static str, Finding)>,
    pub rows: usize,
    /// The reason of each row that the operator rejected. The laws say nothing about those.
    pub rejections: Vec<String>,
    /// In its calls, with the copies in and out.
    pub nanos_per_row: Option<f64>,
}

pub fn check(trial: &Trial) -> Report {
    let statement = "state that was migrated back migrates forth again";
    let migrates_back = !trial.operator.description().migrates_back_to.is_empty();
    let migration = |check| Vec::from_iter(migrates_back.then_some(Law { statement, check }));
    let (play, own_laws): (Play, _) = match trial.operator.component().kind() {
        Kind::Transform => (stateless::apply, vec![BATCHES]),
        Kind::Window => {
            (stateless::assign, [vec![BATCHES], stateless::window_laws(&trial.operator)].concat())
        }
        Kind::Aggregate => {
            (aggregate::play, [&[ROUND_TRIP][..], &aggregate::LAWS, &migration(aggregate::migrates)].concat())
        }
        Kind::Process => {
            (process::play, [vec![ROUND_TRIP, process::KEYS], migration(process::migrates)].concat())
        }
    };
    let mut generator = Generator::new(trial);
    let subject = Subject { operator: trial.operator.clone(), layout: generator.layout(), play };
    let cases: Vec<_> = (0..trial.cases).map(|case| generator.case(case)).collect();
    let mut veteran = subject.instances(1);

    let mut findings = Vec::new();
    let mut is_sound = true;
    for (index, law) in FIRST_LAWS.into_iter().chain(own_laws).chain([NO_STRAY_NULL]).enumerate() {
        let finding = if is_sound { try_law(law, &subject, &mut veteran, &cases) } else { Finding::Skipped };
        is_sound &= index >= FIRST_LAWS.len() || matches!(finding, Finding::Holds);
        findings.push((law.statement, finding));
    }
    let answers = cases.iter().filter_map(|rows| subject.play(&mut veteran, rows, WHOLE).ok());
    let rejections = answers.flat_map(|answer| answer.rejections).collect();
    let nanos_per_row = time(&subject, &mut veteran, &generator.stream(TIMED_ROWS));
    let last = if is_sound { try_law(LAST_LAW, &subject, &mut veteran, &cases) } else { Finding::Skipped };
    findings.push((LAST_LAW.statement, last));
    Report { findings, rows: cases.iter().map(Vec::len).sum(), rejections, nanos_per_row }
}

fn try_law(law: Law, subject: &Subject, instances: &mut Instances, cases: &[Vec<Row>]) -> Finding {
    let mut check = |rows: &[Row]| (law.check)(subject, instances, rows);
    let Some((rows, breach)) = cases.iter().find_map(|rows| Some((rows, check(rows).err()?))) else {
        return Finding::Holds;
    };
    let (rows, Breach(how)) = shrink::shrink(rows.clone(), breach, &subject.layout, check);
    Finding::Broken { rows: subject.layout.show(&rows), how }
}

fn never_faults(subject: &Subject, instances: &mut Instances, rows: &[Row]) -> Verdict {
    subject.play(instances, rows, WHOLE).map(drop)
}

fn remembers_nothing(subject: &Subject, _: &mut Instances, rows: &[Row]) -> Verdict {
    let mut instance = subject.instances(1);
    let first = subject.play(&mut instance, rows, WHOLE)?.value;
    let second = subject.play(&mut instance, rows, WHOLE)?.value;
    agree(("on a fresh instance", &first), ("again on that instance", &second))
}

/// Between the rows, the state is bytes that go from one instance to another.
fn ignores_batches(subject: &Subject, instances: &mut Instances, rows: &[Row]) -> Verdict {
    let whole = subject.play(instances, rows, WHOLE)?.value;
    let singly = subject.play(&mut subject.instances(2), rows, 1)?.value;
    agree(("in one batch", &whole), ("one by one", &singly))
}

fn writes_no_stray_null(subject: &Subject, instances: &mut Instances, rows: &[Row]) -> Verdict {
    let before = subject.operator.counters();
    subject.play(instances, rows, WHOLE)?;
    let after = subject.operator.counters();
    let mut risen = after.iter().filter(|&(name, count)| before.get(name).unwrap_or(&0) < count);
    match risen.find_map(|(name, _)| name.strip_prefix(STRAY_NULLS)) {
        Some(column) => {
            Err(Breach(format!("it wrote a null in `{column}`; give it a value, or declare it optional")))
        }
        None => Ok(()),
    }
}

/// Finds what builds up over thousands of rows.
fn ages_well(subject: &Subject, veteran: &mut Instances, rows: &[Row]) -> Verdict {
    let fresh = subject.play(&mut subject.instances(1), rows, WHOLE)?.value;
    agree(("on a fresh instance", &fresh), ("on a long-used one", &subject.play(veteran, rows, WHOLE)?.value))
}

/// The best of several runs, as others on the machine can only add to it.
fn time(subject: &Subject, instances: &mut Instances, rows: &[Row]) -> Option<f64> {
    let (start, mut times) = (Instant::now(), Vec::new());
    while times.len() < 3 || start.elapsed() < TIMED_FOR {
        let before = subject.operator.guest_time();
        subject.play(instances, rows, WHOLE).ok()?;
        times.push(subject.operator.guest_time() - before);
    }
    Some(times.into_iter().min()?.as_nanos() as f64 / rows.len() as f64)
}

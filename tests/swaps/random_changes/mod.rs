//! Random changes to a pipeline while its records keep coming, with refusals, swaps and `kill -9` among them.
//!
//! `MULLION_TEST_SEED` picks other records and changes. Where in the stream each falls is left to chance.

mod edits;
mod input;
mod oracle;
mod pipeline;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use mullion_harness::{Daemon, Mullion, Scratch, Signal, millis, same};
use serde_json::{Value, json};

use self::edits::{EDITS, Editor};
use self::input::{BURST_MILLIS, Feed, during_burst};
use self::oracle::Window;
use self::pipeline::{Kind, Pipeline, Source};
use crate::rig::{operator_in, report, step_in};
use crate::services::unique;

const CHANGES: usize = 200;
/// Further changes, each with a kill while `apply` is under way.
const INTERRUPTED: usize = 16;

/// An untouched step that the oracle does not know, with timers and held records.
const BURSTS: &str = "
[steps.bursts]
input = 'left'
key = ['key']
process = { use = 'burst', count = 3, within = '200ms' }

[sinks.bursts]
input = 'bursts'
type = 'file'
path = 'bursts.jsonl'
";

/// Text that spoils a pipeline file, and what the refusal names.
const MISTAKES: [(&str, &str); 5] = [
    ("[steps.hen]\ninput = ['left', 'egg']\n[steps.egg]\ninput = ['hen']", "egg"),
    ("[steps.lost]\ninput = ['left', 'nowhere']", "nowhere"),
    ("[steps.blind]\ninput = 'left'\ntransform = { use = 'filter', field = 'absent', min = 0 }", "absent"),
    (
        "[sources.words]\ntype = 'file'\npath = 'words.jsonl'\nfields = { value = 'string' }\n\
         [steps.mixed]\ninput = ['left', 'words']",
        "value",
    ),
    ("[sinks.walled]\ninput = 'sums'\ntype = 'file'\npath = 'words.jsonl/rows.jsonl'", "not a folder"),
];

/// The steps that no change touches. Added steps read them and their sources, whose fields and settings change.
fn untouched(left: &Feed, right: &Feed) -> Pipeline {
    let mut pipeline = Pipeline { name: unique("changes"), ..Pipeline::default() };
    pipeline.sources.insert("left".into(), Source::new(left));
    pipeline.sources.insert("right".into(), Source::new(right));
    let window = |window| Kind::Window { window, is_keyed: true, aggregates: vec!["a".into()] };
    let parts: [(&str, &[&str], Kind); 9] = [
        ("sums", &["left"], window(Window::Sliding { size: 10_000, slide: 10_000 })),
        ("visits", &["right"], window(Window::Session { gap: 300 })),
        ("firsts", &["right"], Kind::Dedupe),
        ("low", &["left"], Kind::Filter { min: -1000, max: 200 }),
        ("high", &["left"], Kind::Filter { min: -200, max: 1000 }),
        ("both", &["low", "high", "firsts"], Kind::Union),
        ("diamond", &["both"], window(Window::Sliding { size: 6000, slide: 2000 })),
        // Only `mullion swap` changes this one.
        ("gate", &["right"], Kind::Filter { min: -1000, max: 1000 }),
        ("gated", &["gate"], window(Window::Sliding { size: 1000, slide: 1000 })),
    ];
    for (name, inputs, kind) in parts {
        pipeline.add(name, inputs, kind, i64::MIN / 2);
    }
    pipeline
}

fn write(scratch: &Scratch, pipeline: &Pipeline, more: &str) {
    scratch.write("pipeline.toml", [&pipeline.text(), BURSTS, more].concat());
}

fn dropping(call: Mullion, drops: &[String]) -> Mullion {
    call.args(drops.iter().flat_map(|name| ["--drop-step", name]))
}

/// The names in a status of its sources, steps or sinks, without the sinks of the state folder.
fn names(status: &Value, parts: &str) -> BTreeSet<String> {
    let names = status[parts].as_array().unwrap().iter().map(|part| part["name"].as_str().unwrap());
    names.filter(|name| !name.starts_with("state.")).map(String::from).collect()
}

fn watermark(status: &Value, step: &str) -> Option<i64> {
    let step = status["steps"].as_array()?.iter().find(|it| it["name"] == step)?;
    step["watermark"].is_string().then(|| millis(&step["watermark"]))
}

/// The daemon, and what is done to it.
struct Trial<'a> {
    scratch: &'a Scratch,
    daemon: Daemon,
    random: fastrand::Rng,
    /// How long the last `mullion apply` took.
    apply_time: Duration,
    swaps: usize,
    /// The applies that a kill left without an answer.
    unanswered: usize,
}

impl Trial<'_> {
    fn start(scratch: &Scratch, workers: u32, drops: &[String]) -> Daemon {
        let run = ["run", "pipeline.toml", "--state", "state", "--checkpoint-every", "300ms"];
        dropping(scratch.mullion(run).args(["--workers", &workers.to_string()]), drops).daemon()
    }

    fn restart(&mut self, drops: &[String]) {
        self.daemon = Self::start(self.scratch, self.random.u32(1..=3), drops);
    }

    fn sleep_within(&mut self, longest: Duration) {
        std::thread::sleep(longest.mul_f64(self.random.f64()));
    }

    fn kill(&mut self) {
        let ended = self.daemon.end_with(Signal::KILL);
        assert_eq!(ended.code, None, "it had ended by itself:\n{}", ended.stderr);
    }

    fn apply(&mut self, drops: &[String]) {
        let started = Instant::now();
        let applied = dropping(self.daemon.command(["apply", "--json"]), drops).run();
        self.apply_time = started.elapsed();
        assert_eq!(applied.code, Some(0), "{}\n{}", applied.stderr, self.daemon.stderr());
        assert_ne!(applied.rows()[0]["changes"], json!([]));
    }

    /// The next start needs the flags only where `apply` has not answered.
    fn apply_and_kill(&mut self, drops: &[String]) {
        let mut apply = dropping(self.daemon.command(["apply"]), drops).spawn();
        self.sleep_within(self.apply_time);
        self.kill();
        if apply.finish().code == Some(0) {
            self.restart(&[]);
        } else {
            self.unanswered += 1;
            self.restart(drops);
        }
    }

    /// Asks for the next pipeline with a mistake in it, or without its flags, and sees that nothing comes of it.
    fn be_refused(&mut self, running: &Pipeline, next: &Pipeline) {
        let mut drops = next.drops_since(running);
        let (mistake, culprit) = self.random.choice(MISTAKES).unwrap();
        let culprit = match drops.pop() {
            Some(withheld) => format!("--drop-step {withheld}"),
            None => {
                write(self.scratch, next, mistake);
                culprit.to_owned()
            }
        };
        let refused = dropping(self.daemon.command(["apply"]), &drops).run();
        assert!(refused.code != Some(0) && refused.stderr.contains(&culprit), "no {culprit} in {refused:?}");
        for (_, part) in next.parts.iter().filter(|(name, _)| !running.parts.contains_key(*name)) {
            assert!(!self.scratch.path(&part.files[0]).exists(), "a refused apply opened a sink");
        }
        write(self.scratch, running, "");
        self.assert_runs(running);
        write(self.scratch, next, "");
    }

    fn swap(&mut self) {
        self.swaps += 1;
        self.daemon.ask(["swap", "gate", "--set", &format!("min=-{}", 1000 + self.swaps)]).succeeded();
    }

    /// Asserts that it runs this pipeline, which is also in its file, and that no swap has been undone.
    fn assert_runs(&mut self, pipeline: &Pipeline) {
        assert_eq!(report(&self.daemon, &["plan"], &[])["changes"], json!([]));
        let status = self.daemon.wait_for_status("any status", |_| true);
        let mut parts = BTreeSet::from_iter(pipeline.parts.keys().cloned());
        parts.insert("bursts".into());
        assert_eq!(names(&status, "sinks"), parts);
        parts.retain(|name| pipeline.parts.get(name).is_none_or(|part| part.kind != Kind::Sink));
        assert_eq!(names(&status, "steps"), parts);
        assert_eq!(names(&status, "sources"), pipeline.sources.keys().cloned().collect());
        assert_eq!(operator_in(&status, "gate")["history"].as_array().unwrap().len(), 1 + self.swaps);
        assert_eq!(step_in(&status, "diamond")["late"], 0);
    }

    /// Makes one change while one burst is sent.
    fn change(&mut self, editor: &mut Editor, feeds: &[Feed], burst: usize, is_interrupted: bool) {
        // The daemon may fall behind, but not so far that many changes come at one point of the stream.
        let recent = (burst as i64 - 3) * BURST_MILLIS;
        let status = self.daemon.wait_for_status("the stream to go on", |status| {
            recent <= 0 || watermark(status, "diamond") >= Some(recent)
        });
        let running = editor.pipeline.clone();
        let edits = editor.edit((burst as i64 + 1) * BURST_MILLIS, is_interrupted);
        let next = &mut editor.pipeline;
        let drops = next.drops_since(&running);
        println!("change {burst}: {edits:?}, drops {drops:?}, interrupted: {is_interrupted}");
        write(self.scratch, next, "");

        during_burst(feeds, burst, || {
            match self.random.u32(..10) {
                0 | 1 => self.be_refused(&running, next),
                2 => self.swap(),
                _ => self.sleep_within(Duration::from_millis(20)),
            }
            if is_interrupted {
                return self.apply_and_kill(&drops);
            }
            self.apply(&drops);
            if self.random.u32(..16) == 0 {
                self.sleep_within(Duration::from_millis(40));
                self.kill();
                self.restart(&[]);
            }
        });
        self.assert_runs(next);

        if !is_interrupted {
            // The change's checkpoint holds all that the steps had done before it.
            for (name, part) in &mut next.parts {
                let step = if part.kind == Kind::Sink { &part.inputs[0] } else { name };
                let step = if step == "left" || step == "right" { "diamond" } else { step };
                part.periods.last_mut().unwrap().until = watermark(&status, step).unwrap_or(i64::MIN);
            }
        }
    }
}

/// A file's rows in an order of their own, without the field that comes and goes.
fn sorted_rows(scratch: &Scratch, file: &str) -> Vec<Value> {
    let mut rows = scratch.rows(file);
    for row in &mut rows {
        row.as_object_mut().unwrap().remove("copy");
    }
    let columns = ["id", "_input", "key", "window_start", "first_time", "last_time"];
    rows.sort_by_cached_key(|row| columns.map(|column| row[column].to_string()));
    rows
}

fn assert_same_rows(file: &str, disturbed: &Scratch, undisturbed: &Scratch) {
    let (rows, expected) = (sorted_rows(disturbed, file), sorted_rows(undisturbed, file));
    for (row, expected) in rows.iter().zip(&expected) {
        let (columns, expected_columns) = (row.as_object().unwrap(), expected.as_object().unwrap());
        let is_same = columns.len() == expected_columns.len()
            && expected_columns.iter().all(|(column, value)| same(&row[column], value));
        assert!(is_same, "{file} has {row} in place of {expected}");
    }
    assert_eq!(rows.len(), expected.len(), "{file}");
    assert!(rows.len() > CHANGES, "{file} has only {} rows", rows.len());
}

#[test]
fn two_hundred_random_changes_with_kills_leave_untouched_steps_exact_and_new_ones_right() {
    let seed = std::env::var("MULLION_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(seed);
    let mut interruptions = [[false; CHANGES].as_slice(), &[true; INTERRUPTED]].concat();
    random.shuffle(&mut interruptions);
    // One burst follows the last change.
    let bursts = interruptions.len() + 1;
    let feeds =
        [(0, 1), (1, 2), (2, 1)].map(|(number, topics)| Feed::new(number, topics, bursts, &mut random));
    let mut untouched = untouched(&feeds[0], &feeds[1]);
    let mut editor = Editor::new(untouched.clone(), Source::new(&feeds[2]), random.fork());

    let scratch = Scratch::new();
    scratch.write("words.jsonl", "");
    write(&scratch, &untouched, "");
    let mut trial = Trial {
        scratch: &scratch,
        daemon: Trial::start(&scratch, 2, &[]),
        random,
        apply_time: Duration::ZERO,
        swaps: 0,
        unanswered: 0,
    };
    for (burst, &is_interrupted) in interruptions.iter().enumerate() {
        trial.change(&mut editor, &feeds, burst, is_interrupted);
    }
    during_burst(&feeds, bursts - 1, || {});
    trial.kill();
    assert!(trial.unanswered > 0, "no kill came before an answer");
    assert_eq!(editor.made.len(), EDITS.len(), "some kinds of edit were never made: {:?}", editor.made);

    // The end of the input closes all windows.
    let Editor { mut pipeline, mut removed, .. } = editor;
    pipeline.is_finite = true;
    write(&scratch, &pipeline, "");
    scratch.mullion(["run", "pipeline.toml", "--state", "state"]).run().succeeded();
    let undisturbed = Scratch::new();
    untouched.is_finite = true;
    write(&undisturbed, &untouched, "");
    undisturbed.mullion(["run", "pipeline.toml", "--state", "state"]).run().succeeded();
    for name in untouched.parts.keys().map(String::as_str).chain(["bursts"]) {
        assert_same_rows(&format!("{name}.jsonl"), &scratch, &undisturbed);
    }

    for part in pipeline.parts.values_mut() {
        part.periods.last_mut().unwrap().until = i64::MAX;
    }
    pipeline.parts.append(&mut removed);
    let (mut whole, mut partial) = (0, 0);
    for (name, part) in &pipeline.parts {
        let rows = Vec::from_iter(part.files.iter().flat_map(|file| scratch.rows_so_far(file)));
        let checked = oracle::check(name, &part.periods, &rows);
        if !untouched.parts.contains_key(name) && matches!(part.kind, Kind::Window { .. }) {
            whole += checked;
            partial += rows.iter().filter(|row| row["_partial"] == true).count();
        }
    }
    println!("added windows: {whole} whole, {partial} partial; {} applies unanswered", trial.unanswered);
    assert!(whole > 1000 && partial > 100, "the added steps had too little to do");
}

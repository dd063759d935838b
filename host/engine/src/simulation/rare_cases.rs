//! Cases that random runs reach only once in thousands of seeds, or never.

use std::sync::Arc;

use fastrand::Rng;
use mullion_model::Timestamp;
use mullion_model::pipeline::{Emit, Stream};
use mullion_model::schema::WINDOW_END;
use mullion_state::{Snapshot, StepId};

use super::disk::restore;
use super::fakes::Assigner;
use super::graph_model::Kind;
use super::records::{Quality, Record, batch, cell};
use super::rig::Common;
use super::topology::FakeStep;
use super::window_model::WindowSettings;
use super::windows::window_logic;
use crate::batch::Batch;
use crate::graph::{Graph, StepChange};
use crate::output::Output;
use crate::step::{Logic, Progress, Step};
use crate::watermark::Frontier;
use crate::window::WindowInstances;
use crate::workers::Workers;

/// One key's records, each with its time, the watermark before it and its quality.
fn records(records: &[(i64, i64, Quality)]) -> [Arc<Batch>; 1] {
    let record =
        |&(time, watermark, quality)| Record { key: 0, value: 1, time, watermark, partial: false, quality };
    [Arc::new(batch(&Vec::from_iter(records.iter().map(record)), false))]
}

fn logic(assigner: Assigner, emit: Emit) -> Box<dyn Logic> {
    let settings = WindowSettings { assigner, emit, lateness: 0, ttl: None };
    Box::new(WindowInstances::new(vec![window_logic(settings, &[assigner], &[0], Common::default())]))
}

fn window_step(assigner: Assigner) -> Box<dyn Step> {
    restore(
        logic(assigner, Emit::Final),
        (StepId(0), "step"),
        &Progress::default(),
        &Snapshot::default(),
        false,
    )
}

fn settle(step: &mut dyn Step) -> Output {
    let mut output = Output::default();
    while !step.is_settled() {
        output.append(step.work(&Workers::default()).unwrap());
    }
    output
}

#[test]
fn a_switch_does_not_revive_a_window_that_a_row_was_too_late_for() {
    let sliding = Assigner::Sliding { size: 6, slide: 2, sliced: true };
    let mut step = window_step(sliding);
    step.push(0, &records(&[(10, 11, Quality::Good)]));
    settle(&mut *step);
    let mut next = logic(sliding, Emit::OnClose);
    step.prepare_switch(&mut *next).unwrap();
    step.switch(&mut *next);
    step.advance(0, Frontier::at(Timestamp::MAX));
    let batches = settle(&mut *step).batches;
    assert_eq!(Vec::from_iter(batches.iter().filter_map(|batch| cell(&batch.rows, WINDOW_END, 0))), [14, 16]);
}

#[test]
fn a_bad_row_between_two_count_windows_is_no_dead_letter() {
    let mut step = window_step(Assigner::Count { size: 1, slide: 2 });
    let (good, bad) = ((1, 0, Quality::Good), (1, 0, Quality::Rejected));
    step.push(0, &records(&[good, bad, good, bad]));
    assert_eq!(settle(&mut *step).dead.len(), 1);
}

#[test]
fn a_bad_row_is_late_if_the_session_that_it_touches_is_of_another_bad_row() {
    let mut step = window_step(Assigner::Session { gap: 2 });
    step.push(0, &records(&[(195, 194, Quality::Rejected), (193, 194, Quality::Rejected)]));
    let output = settle(&mut *step);
    assert_eq!((output.dead.len(), output.late.len()), (1, 1));
}

/// A settled graph of one step, which reads the first of `sources`.
fn graph_of(kind: Kind, sources: &[(Stream, Frontier)]) -> (Graph, FakeStep) {
    let mut step =
        FakeStep::random(&mut Rng::with_seed(0), StepId(0), "step".into(), &[sources[0].0.clone()]);
    step.model.kind = kind;
    step.is_union = true;
    let mut graph = Graph::new(Timestamp(0));
    let started = step.restored(&Progress::default(), &Snapshot::default());
    graph.change(sources, &[step.program()], &mut [(step.id, started)].into()).unwrap();
    finish_round(&mut graph);
    (graph, step)
}

fn finish_round(graph: &mut Graph) {
    while graph.turn(&Workers::default()).unwrap().is_some() {}
}

#[test]
fn a_new_step_has_missed_the_windows_that_closed_while_the_source_was_idle() {
    let source = Stream::Source("source".into());
    let (mut graph, step) =
        graph_of(Kind::Window { size: 30, by_clock: false }, &[(source.clone(), Frontier::START)]);
    graph.push(&source, &records(&[(5, 0, Quality::Good)]), Frontier::at(Timestamp(29)));
    finish_round(&mut graph);
    assert_eq!(graph.read_up_to([step.stream()].iter(), |_| Some(Timestamp(5))), Some(Timestamp(29)));
}

#[test]
fn a_source_that_goes_on_revives_a_union_that_has_ended_but_no_window() {
    let [ended, live] = ["ended", "live"].map(|name| Stream::Source(name.into()));
    let sources = [(ended, Frontier::at(Timestamp::MAX)), (live.clone(), Frontier::at(Timestamp(5)))];
    let rewire = |kind: Kind| {
        let (mut graph, mut step) = graph_of(kind, &sources);
        assert_eq!(graph.frontier(&step.stream()).watermark, Timestamp::MAX);
        step.inputs.push(live.clone());
        let mut program = step.program();
        Arc::make_mut(&mut program).input.sources = ["ended", "live"].map(String::from).into();
        graph.change(&sources, &[program], &mut [(step.id, StepChange::Switch(step.logic()))].into())?;
        finish_round(&mut graph);
        anyhow::Ok(graph.frontier(&step.stream()).watermark)
    };
    assert_eq!(rewire(Kind::Union).unwrap(), Timestamp(5));
    let refusal = rewire(Kind::Window { size: 10, by_clock: false }).unwrap_err().to_string();
    assert!(refusal.contains("every record of `live` would be late"), "{refusal}");
}

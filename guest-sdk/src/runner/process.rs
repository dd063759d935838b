//! The calls of a process operator.

use std::marker::PhantomData;

use super::{Runner, capability, reject};
use crate::bindings::operator::Description;
use crate::bindings::process_calls::{Effects, Keys, Processed, States, TimerChanges};
use crate::bindings::types::{Batch, Blobs, StateId};
use crate::column::{ColumnBuilder, ColumnView};
use crate::host::{counted, end_call};
use crate::process::{Framed, Outbox, encoded};
use crate::setup::Layout;
use crate::state::decode_accumulator;
use crate::{
    Clock, KeyState, OperatorContext, ProcessOperator, Record, Result, Setup, State, StateIdentity, Timer,
    Timestamp,
};

/// A configured process operator.
pub struct ProcessRunner<P: ProcessOperator> {
    operator: P,
    layout: Layout,
    identity: StateIdentity<KeyState<P::State, P::Name, P::Entry>>,
    /// The encoding of the default value, which is stored as no bytes.
    blank: Vec<u8>,
}

impl<P: ProcessOperator> Runner for ProcessRunner<P> {
    type Settings = P::Settings;

    fn start(name: &str, settings: P::Settings, mut setup: Setup) -> Result<(Self, Description)> {
        setup.read_row::<P::Input<'static>>();
        setup.write_row::<P::Output<'static>>();
        let operator = P::configure(settings, &mut setup)?;
        let (layout, mut description) = setup.finish();
        description.capabilities.extend(operator.ordered().then(|| capability("ordered", "")));
        description.capabilities.extend(operator.keeps_columns().then(|| capability("keeps-columns", "")));
        let identity = operator.state();
        identity.describe(name, &mut description);
        Ok((Self { operator, layout, identity, blank: encoded(&P::State::default()) }, description))
    }
}

impl<P: ProcessOperator> ProcessRunner<P> {
    /// Each key's value is decoded and encoded once, however many rows it has.
    pub(crate) fn on_rows(
        &mut self,
        keys: &Keys,
        offsets: &[u32],
        rows: &Batch,
        (times, watermarks): (&[i64], &[i64]),
        now: i64,
    ) -> Processed {
        let (columns, key_columns) =
            (ColumnView::all(rows, &self.layout.reads), self.layout.keys(&keys.columns));
        let (mut outbox, mut values) = (self.outbox(), Blobs::new());
        let (mut handled, mut rejections, mut late) =
            (Vec::with_capacity(offsets.len()), Vec::new(), Vec::new());
        for (key, (run, value)) in offsets.windows(2).zip(keys.values.iter()).enumerate() {
            // Damaged state is no row's fault, so it must not come back as a rejection.
            let mut state = decode_accumulator(value).unwrap_or_else(|error| panic!("{}", error.message()));
            let mut row = run[0] as usize;
            outbox.earliest_set = None;
            while row < run[1] as usize && outbox.earliest_set.is_none_or(|timer| watermarks[row] < timer) {
                let record = Record { columns: &columns, row, time: Timestamp(times[row]) };
                let emitted = outbox.parents.len();
                let mut context = OperatorContext {
                    outbox: &mut outbox,
                    keys: &key_columns,
                    key: key as u32,
                    parent: row as u32,
                    time: record.time,
                    watermark: Timestamp(watermarks[row]),
                    now: Timestamp(now),
                    operator: PhantomData,
                };
                let outcome = record
                    .typed()
                    .and_then(|input| self.operator.on_row(&mut state, input, &record, &mut context));
                if std::mem::take(&mut outbox.is_late) || outcome.is_err() {
                    outbox.parents.truncate(emitted);
                    outbox.columns.iter_mut().for_each(|column| column.truncate(emitted));
                    outcome
                        .map_or_else(|error| reject(&mut rejections, row, error), |()| late.push(row as u32));
                }
                row += 1;
            }
            handled.push(row as u32 - run[0]);
            self.store(&state, &mut values);
        }
        end_call(true);
        Processed { effects: effects(outbox, values), handled, rejections, late }
    }

    pub(crate) fn on_timers(
        &mut self,
        keys: &Keys,
        clocks: &[u8],
        (times, watermarks): (&[i64], &[i64]),
        now: i64,
    ) -> Result<Effects> {
        counted(|| {
            let (key_columns, mut outbox, mut values) =
                (self.layout.keys(&keys.columns), self.outbox(), Blobs::new());
            for (key, value) in keys.values.iter().enumerate() {
                let mut state = decode_accumulator(value)?;
                let clock = if clocks[key] == Clock::Event as u8 { Clock::Event } else { Clock::Processing };
                let timer = Timer { clock, time: Timestamp(times[key]) };
                let mut context = OperatorContext {
                    outbox: &mut outbox,
                    keys: &key_columns,
                    key: key as u32,
                    parent: key as u32,
                    time: timer.time,
                    watermark: Timestamp(watermarks[key]),
                    now: Timestamp(now),
                    operator: PhantomData,
                };
                self.operator.on_timer(&mut state, timer, &mut context)?;
                self.store(&state, &mut values);
            }
            Ok(effects(outbox, values))
        })
    }

    pub(crate) fn migrate(&self, old: &StateId, states: &States) -> Result<States> {
        counted(|| unframe(&self.identity.run_forth(old, &frame(states))?))
    }

    pub(crate) fn migrate_back(&self, old: &StateId, states: &States) -> Result<States> {
        counted(|| unframe(&self.identity.run_back(old, &frame(states))?))
    }

    fn outbox(&self) -> Outbox {
        let (parents, clocks, times, sets) = Default::default();
        Outbox {
            columns: ColumnBuilder::all(&self.layout.writes, 0),
            parents: Vec::new(),
            timers: TimerChanges { parents, clocks, times, sets },
            earliest_set: None,
            is_late: false,
        }
    }

    fn store(&self, state: &P::State, values: &mut Blobs) {
        let start = values.bytes.len();
        values.bytes.resize(start + state.size(), 0);
        state.encode(&mut &mut values.bytes[start..]);
        if values.bytes[start..] == self.blank {
            values.bytes.truncate(start);
        }
        values.push(&[]);
    }
}

fn effects(outbox: Outbox, values: Blobs) -> Effects {
    let written = ColumnBuilder::into_batch(outbox.columns, outbox.parents.len());
    Effects { values, parents: outbox.parents, written, timers: outbox.timers }
}

/// Each key's state as the bytes of a [`KeyState`], or as none where it has neither value nor entries.
fn frame(states: &States) -> Blobs {
    let mut framed = Blobs::new();
    for (value, run) in states.values.iter().zip(states.offsets.windows(2)) {
        let entry = |entry| (states.entry_names.get(entry).to_vec(), states.entry_values.get(entry).to_vec());
        let state: Framed = (value.to_vec(), (run[0] as usize..run[1] as usize).map(entry).collect());
        framed.push(&if state == Framed::default() { Vec::new() } else { encoded(&state) });
    }
    framed
}

fn unframe(framed: &Blobs) -> Result<States> {
    let mut states = States {
        values: Blobs::new(),
        offsets: vec![0],
        entry_names: Blobs::new(),
        entry_values: Blobs::new(),
    };
    for bytes in framed.iter() {
        let (value, entries): Framed = decode_accumulator(bytes)?;
        states.values.push(&value);
        for (name, value) in entries {
            states.entry_names.push(&name);
            states.entry_values.push(&value);
        }
        states.offsets.push(states.entry_names.len() as u32);
    }
    Ok(states)
}

//! The calls of an aggregate.

use super::{Runner, capability, reject};
use crate::bindings::aggregate_calls::Partials;
use crate::bindings::operator::Description;
use crate::bindings::types::{Batch, Blobs, Rejection, StateId, Windows};
use crate::column::{ColumnBuilder, ColumnView};
use crate::host::counted;
use crate::setup::Layout;
use crate::state::{decode_accumulator, encode_accumulators};
use crate::{AggregateOperator, Cells, Group, Record, Result, Row, Setup, StateIdentity, Timestamp};

/// A configured aggregate.
pub struct AggregateRunner<A: AggregateOperator> {
    operator: A,
    layout: Layout,
    identity: StateIdentity<A::State>,
}

impl<A: AggregateOperator> Runner for AggregateRunner<A> {
    type Settings = A::Settings;

    fn start(name: &str, settings: A::Settings, mut setup: Setup) -> Result<(Self, Description)> {
        setup.read_row::<A::Input<'static>>();
        setup.write_row::<A::Output<'static>>();
        let operator = A::configure(settings, &mut setup)?;
        let (layout, mut description) = setup.finish();
        description.capabilities.extend(A::WHOLE_WINDOW.then(|| capability("whole-window", "")));
        let identity = operator.state();
        identity.describe(name, &mut description);
        Ok((Self { operator, layout, identity }, description))
    }
}

impl<A: AggregateOperator> AggregateRunner<A> {
    /// Each accumulator is decoded and encoded once, however many rows it takes.
    pub(crate) fn add(
        &mut self,
        rows: &Batch,
        times: &[i64],
        targets: &[u32],
        accumulators: &Blobs,
    ) -> Result<Blobs, Vec<Rejection>> {
        counted(|| {
            let mut states = Vec::with_capacity(accumulators.len());
            // Damaged state is no row's fault, so it must not come back as a rejection.
            states.extend(accumulators.iter().map(|bytes| {
                decode_accumulator::<A::State>(bytes).unwrap_or_else(|error| panic!("{}", error.message()))
            }));
            let columns = ColumnView::all(rows, &self.layout.reads);
            let rejections = add_rows(&mut self.operator, &columns, times, targets, &mut states);
            if rejections.is_empty() { Ok(encode_accumulators(&states)) } else { Err(rejections) }
        })
    }

    pub(crate) fn merge(&self, partials: &Partials) -> Result<Blobs> {
        counted(|| {
            let mut states = Vec::with_capacity(partials.offsets.len());
            for run in partials.offsets.windows(2) {
                states.push(self.merge_run(&partials.accumulators, run)?);
            }
            Ok(encode_accumulators(&states))
        })
    }

    pub(crate) fn finish(&self, partials: &Partials, keys: &Batch, windows: &Windows) -> Result<Batch> {
        counted(|| {
            let keys = self.layout.keys(keys);
            let mut columns = ColumnBuilder::all(&self.layout.writes, windows.len());
            for (row, (run, window)) in partials.offsets.windows(2).zip(windows.iter()).enumerate() {
                let state = self.merge_run(&partials.accumulators, run)?;
                let group = Group { keys: &keys, row, window };
                let output =
                    self.operator.finish(&state, &group, &mut Cells { columns: &mut columns, row })?;
                output.write(&mut columns, row);
            }
            Ok(ColumnBuilder::into_batch(columns, windows.len()))
        })
    }

    pub(crate) fn migrate(&self, old: &StateId, accumulators: &Blobs) -> Result<Blobs> {
        counted(|| self.identity.run_forth(old, accumulators))
    }

    pub(crate) fn migrate_back(&self, old: &StateId, accumulators: &Blobs) -> Result<Blobs> {
        counted(|| self.identity.run_back(old, accumulators))
    }

    #[inline(always)]
    fn merge_run(&self, accumulators: &Blobs, run: &[u32]) -> Result<A::State> {
        let (first, end) = (run[0] as usize, run[1] as usize);
        let mut state = decode_accumulator(accumulators.get(first))?;
        for index in first + 1..end {
            self.operator.merge(&mut state, decode_accumulator(accumulators.get(index))?)?;
        }
        Ok(state)
    }
}

/// Not inlined, so that the compiler knows from the signature that writing a state changes no column or
/// setting.
#[inline(never)]
fn add_rows<A: AggregateOperator>(
    operator: &mut A,
    columns: &[ColumnView<'_>],
    times: &[i64],
    targets: &[u32],
    states: &mut [A::State],
) -> Vec<Rejection> {
    let mut rejections = Vec::new();
    for (row, (&time, &target)) in times.iter().zip(targets).enumerate() {
        let record = Record { columns, row, time: Timestamp(time) };
        let state = &mut states[target as usize];
        if let Err(error) = record.typed().and_then(|input| operator.add(state, input, &record)) {
            reject(&mut rejections, row, error);
        }
    }
    rejections
}

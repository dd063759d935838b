//! A step's aggregates, called together, and the migrations that bring their stored state up to date.

use std::borrow::Cow;
use std::sync::Arc;

use mullion_model::operator::{AggregateCalls, Fault, Partials, Refusal, Selection, StateId};
use mullion_model::{Blobs, Column, Field, Rows, Windows};
use mullion_sandbox::Instance;
use mullion_state::{Fold, Folded, Parts, PartsColumn, StateTag};

use crate::deployment::OlderState;
use crate::operator::Configured;
use crate::output::blame;
use crate::step::ProgramStep;
use crate::worklist::Worklist;

/// The most bytes of accumulators to hand over in one call, unless one row alone has more.
const CALL_BYTES: usize = 16 << 20;
/// The limit for a single row's accumulators. No guest's memory would hold more.
const ROW_BYTES: usize = 1 << 30;

/// The way from an older state to the running one.
pub(crate) struct Migration {
    pub(crate) from: StateId,
    /// After a rollback, the operator whose state `from` is. Otherwise the running operator migrates.
    pub(crate) back_through: Option<Box<dyn AggregateCalls>>,
}

/// One worker's instance of an aggregate.
pub(crate) struct Aggregate {
    pub(crate) name: String,
    pub(crate) calls: Box<dyn AggregateCalls>,
    pub(crate) tag: StateTag,
    pub(crate) state: StateId,
    pub(crate) migrations: Vec<Migration>,
    pub(crate) written: Vec<Field>,
    /// Its accumulators are the window's rows, which the host appends and joins by itself.
    pub(crate) appends: bool,
}

impl Aggregate {
    pub(crate) fn migrate(&mut self, version: u32, accumulators: &Blobs) -> Result<Blobs, Fault> {
        match self.migrations.iter_mut().find(|migration| migration.from.version == version) {
            Some(Migration { from, back_through: None }) => self.calls.migrate(from, accumulators),
            Some(Migration { back_through: Some(newer), .. }) => {
                newer.migrate_back(&self.state, accumulators)
            }
            None => Err(Fault::new(format!("it has no migration from version {version} of its state"))),
        }
    }

    /// Calls `call` on some rows' partial accumulators, all brought to the running version.
    fn on_current<T>(
        &mut self,
        parts: &PartsColumn,
        rows: &[u32],
        call: impl FnOnce(&mut dyn AggregateCalls, &Partials) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let whole = rows.len() + 1 == parts.partials.offsets.len();
        let mut parts = if whole { Cow::Borrowed(parts) } else { Cow::Owned(parts.select(rows)) };
        let mut upgrade = || {
            while let Some(&(_, version)) = parts.stale.first() {
                let PartsColumn { partials, stale, .. } = parts.to_mut();
                let chosen: Vec<usize> =
                    stale.extract_if(.., |stale| stale.1 == version).map(|stale| stale.0 as usize).collect();
                let migrated = self.migrate(
                    version,
                    &chosen.iter().map(|&index| partials.accumulators.get(index)).collect(),
                )?;
                let mut fresh = chosen.into_iter().zip(migrated.iter()).peekable();
                let pick =
                    |(index, old)| fresh.next_if(|fresh| fresh.0 == index).map_or(old, |fresh| fresh.1);
                partials.accumulators = partials.accumulators.iter().enumerate().map(pick).collect();
            }
            Ok(())
        };
        upgrade()
            .and_then(|()| call(&mut *self.calls, &parts.partials))
            .map_err(|fault| blame(&self.name, fault))
    }
}

/// An aggregate would not add some rows.
pub(super) enum Declined {
    /// These rows of the batch, in rising order, with the reasons.
    Rows(Vec<(u32, String)>),
    Fault(Fault),
}

impl Declined {
    pub(super) fn new(refusal: Refusal, picks: &[u32]) -> Self {
        match refusal {
            Refusal::Fault(fault) => Self::Fault(fault),
            Refusal::Rejected(rejections) => {
                let mut rows: Vec<_> = rejections
                    .into_iter()
                    .map(|rejection| (picks[rejection.row as usize], rejection.reason))
                    .collect();
                // A row is picked once for each of its windows.
                rows.dedup_by_key(|rejected| rejected.0);
                Self::Rows(rows)
            }
        }
    }
}

pub(crate) struct Aggregates(pub(crate) Vec<Aggregate>);

impl Aggregates {
    /// A step's aggregates, with instances that start when they are first called.
    pub(super) fn unstarted(step: &ProgramStep) -> Result<Self, Fault> {
        Self::of(step, |configured| Ok(configured.operator.instance()))
    }

    pub(super) fn of(
        step: &ProgramStep,
        instance: impl Fn(&Configured) -> Result<Instance, Fault>,
    ) -> Result<Self, Fault> {
        let mut aggregates = Vec::new();
        for (slot, (deployed, configured)) in step.deployed.slots.iter().zip(&step.operators).enumerate() {
            let Some(state) = &deployed.state else { continue };
            let migration = |older: &OlderState| {
                let back_through = step.route(slot, &older.id)?.map(|newer| Box::new(newer) as _);
                Some(Migration { from: older.id.clone(), back_through })
            };
            aggregates.push(Aggregate {
                name: configured.name(),
                calls: Box::new(instance(configured)?),
                tag: StateTag { slot: state.slot, version: state.id.version },
                state: state.id.clone(),
                migrations: state.older.iter().filter_map(migration).collect(),
                written: step.written(slot),
                appends: configured.description().whole_window,
            });
        }
        Ok(Self(aggregates))
    }

    pub(crate) fn tags(&self) -> Arc<[StateTag]> {
        self.0.iter().map(|aggregate| aggregate.tag).collect()
    }

    /// Adds the rows to the accumulators that `stored` gives for each aggregate, and returns the new ones, or
    /// what is to be appended. Nothing is changed yet, so a row that one aggregate declines reaches none.
    pub(super) fn add<'a, I: ExactSizeIterator<Item = &'a [u8]>>(
        &mut self,
        rows: Selection<'_>,
        targets: &[u32],
        stored: impl Fn(usize, StateTag) -> I,
    ) -> Result<Vec<Blobs>, Declined> {
        let most = if rows.picks.first() == rows.picks.last() { ROW_BYTES } else { CALL_BYTES };
        let add = |(column, aggregate): (usize, &mut Aggregate)| {
            let mut stored = stored(column, aggregate.tag).peekable();
            let typical = stored.peek().map_or(0, |first| first.len().clamp(64, 256));
            let mut accumulators = Blobs::with_capacity(stored.len(), stored.len() * typical);
            for accumulator in stored {
                accumulators.push(if aggregate.appends { &[] } else { accumulator });
                if accumulators.bytes().len() > most {
                    return Err(Declined::Fault(Fault::new(
                        "the accumulators of the row's windows are too large together",
                    )));
                }
            }
            aggregate.calls.add(rows, targets, &accumulators).map_err(|refusal| match refusal {
                Refusal::Fault(fault) => Declined::Fault(blame(&aggregate.name, fault)),
                rejected => Declined::new(rejected, rows.picks),
            })
        };
        self.0.iter_mut().enumerate().map(add).collect()
    }

    /// The written columns for some rows of `parts`.
    pub(super) fn finish(
        &mut self,
        parts: &Parts,
        rows: &[u32],
        keys: &Rows,
        windows: &Windows,
    ) -> Result<Vec<Column>, Fault> {
        let mut columns = Vec::new();
        for (aggregate, parts) in self.0.iter_mut().zip(&parts.columns) {
            columns.extend(
                aggregate.on_current(parts, rows, |calls, partials| calls.finish(partials, keys, windows))?,
            );
        }
        Ok(columns)
    }

    pub(super) fn written(&self) -> impl Iterator<Item = &Field> {
        self.0.iter().flat_map(|aggregate| &aggregate.written)
    }
}

/// The rows of `parts`, in pieces that a guest can hold.
pub(super) fn worklist_for(parts: &Parts, rows: Vec<u32>) -> Worklist {
    Worklist::new(rows).in_strides_of(parts.len() / parts.bytes().div_ceil(CALL_BYTES).max(1))
}

/// Each run's accumulators, end to end.
fn joined(Partials { accumulators, offsets }: &Partials) -> Blobs {
    let byte_at = |index: u32| accumulators.offsets()[index as usize] as usize;
    offsets.windows(2).map(|run| &accumulators.bytes()[byte_at(run[0])..byte_at(run[1])]).collect()
}

impl Fold for Aggregates {
    fn fold(&mut self, parts: &Parts) -> Folded {
        /// After this many failures in a row the rest is left as it is: each may cost a time-out.
        const PATIENCE: usize = 8;
        let mut folded = Folded { rows: Vec::new(), columns: vec![Blobs::default(); self.0.len()] };
        let (mut list, mut failures) = (worklist_for(parts, (0..parts.len() as u32).collect()), 0);
        while let Some(piece) = list.piece().filter(|_| failures < PATIENCE) {
            let merge = |(aggregate, parts): (&mut Aggregate, _)| {
                let appends = aggregate.appends;
                aggregate.on_current(parts, piece, |calls, partials| {
                    if appends { Ok(joined(partials)) } else { calls.merge(partials) }
                })
            };
            match self.0.iter_mut().zip(&parts.columns).map(merge).collect::<Result<Vec<_>, _>>() {
                Ok(merged) => {
                    for (column, merged) in folded.columns.iter_mut().zip(merged) {
                        merged.iter().for_each(|accumulator| column.push(accumulator));
                    }
                    folded.rows.extend(piece);
                    list.advance(piece.len());
                    failures = 0;
                }
                Err(fault) if list.trace(&fault).is_some() => {
                    if folded.rows.len() + failures + list.rest().len() == parts.len() && failures == 0 {
                        tracing::warn!(reason = ?fault.reason, "some state cannot be merged or migrated, and is kept as it is");
                    }
                    list.skip();
                    failures += 1;
                }
                Err(_) => {}
            }
        }
        folded
    }
}

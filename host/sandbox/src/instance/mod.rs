//! The calls of each kind: lay out the arguments, call, check the reply, and recover from a fault.

mod process;

use mullion_model::operator::{
    AggregateCalls, Assignment, Fault, Partials, Refusal, Rejection, Selection, StateId, TransformCalls,
    Transformed, WindowCalls,
};
use mullion_model::{Blobs, Bounds, Column, Rows, Windows};
use wasmtime::Store;

use crate::exports::Exports;
use crate::gather::Gatherer;
use crate::guest::Guest;
use crate::imports::Host;
use crate::{Operator, reply, wire};

/// An operator, for one thread to call. It is ready for the next call after any failure.
///
/// Calls block, so they must not be made from an async task. A guest may use 1 MiB of the thread's stack.
pub struct Instance {
    operator: Operator,
    seat: Seat,
    gatherer: Gatherer,
    /// For a call that has both rows and keys.
    key_gatherer: Gatherer,
}

impl Instance {
    pub(crate) fn new(operator: Operator) -> Self {
        Self {
            operator,
            seat: Seat::default(),
            gatherer: Gatherer::default(),
            key_gatherer: Gatherer::default(),
        }
    }

    /// Instantiates and configures the guest now, which the next call would otherwise have to.
    pub fn warm(&mut self) -> Result<(), Fault> {
        self.seat.guest(&self.operator).map(drop)
    }
}

impl TransformCalls for Instance {
    fn apply(&mut self, rows: Selection<'_>) -> Result<Transformed, Fault> {
        let (description, limits) = (self.operator.description(), self.operator.limits());
        let (batch, times) = self.gatherer.selection(rows, &description.reads, limits.memory)?;
        self.seat.call(
            &self.operator,
            |store, exports| exports.transform()?.apply.call(store, (&batch, times)),
            |reply| reply::transformed(reply, rows, description, limits),
        )
    }
}

impl WindowCalls for Instance {
    fn assign(&mut self, rows: Selection<'_>) -> Result<Assignment, Refusal> {
        let (description, limits) = (self.operator.description(), self.operator.limits());
        let (batch, times) = self.gatherer.selection(rows, &description.reads, limits.memory)?;
        self.seat.call_on_rows(
            &self.operator,
            times.len(),
            |store, exports| exports.window()?.assign.call(store, (&batch, times)),
            |reply| reply::assignment(reply, times.len(), description, limits),
        )
    }

    fn windows_of_slice(&mut self, slice: Bounds) -> Result<Windows, Fault> {
        self.seat.call(
            &self.operator,
            |store, exports| exports.window()?.windows_of_slice.call(store, (slice.start.0, slice.end.0)),
            |reply| {
                reply::windows_of_slice(reply, slice, self.operator.description(), self.operator.limits())
            },
        )
    }

    fn columns(&mut self, windows: &Windows) -> Result<Vec<Column>, Fault> {
        let writes = &self.operator.description().writes;
        if writes.is_empty() {
            return Ok(Vec::new());
        }
        self.seat.call(
            &self.operator,
            |store, exports| exports.window()?.columns.call(store, (windows.into(),)),
            |reply| reply::batch(reply.map_err(reply::error)?, writes, windows.len()),
        )
    }
}

impl AggregateCalls for Instance {
    fn add(&mut self, rows: Selection<'_>, targets: &[u32], accumulators: &Blobs) -> Result<Blobs, Refusal> {
        let (description, limits) = (self.operator.description(), self.operator.limits());
        let (batch, times) = self.gatherer.selection(rows, &description.reads, limits.memory)?;
        self.seat.call_on_rows(
            &self.operator,
            times.len(),
            |store, exports| {
                exports.aggregate()?.add.call(store, (&batch, times, targets, accumulators.into()))
            },
            |reply| reply::accumulators(reply, accumulators.len(), limits.accumulator),
        )
    }

    fn merge(&mut self, partials: &Partials) -> Result<Blobs, Fault> {
        self.rewrite(runs(partials), |store, exports| {
            exports.aggregate()?.merge.call(store, (partials.into(),))
        })
    }

    fn finish(&mut self, partials: &Partials, keys: &Rows, windows: &Windows) -> Result<Vec<Column>, Fault> {
        let operator = &self.operator;
        let keys = self.gatherer.all(keys, operator.key().fields(), operator.limits().memory)?;
        self.seat.call(
            operator,
            |store, exports| {
                exports.aggregate()?.finish.call(store, (partials.into(), &keys, windows.into()))
            },
            |reply| {
                reply::batch(reply.map_err(reply::error)?, &operator.description().writes, runs(partials))
            },
        )
    }

    fn migrate(&mut self, old: &StateId, accumulators: &Blobs) -> Result<Blobs, Fault> {
        let old = wire::StateId::from(old);
        self.rewrite(accumulators.len(), |store, exports| {
            exports.aggregate()?.migrate.call(store, (&old, accumulators.into()))
        })
    }

    fn migrate_back(&mut self, old: &StateId, accumulators: &Blobs) -> Result<Blobs, Fault> {
        let old = wire::StateId::from(old);
        self.rewrite(accumulators.len(), |store, exports| {
            exports.aggregate()?.migrate_back.call(store, (&old, accumulators.into()))
        })
    }
}

impl Instance {
    /// A call that turns accumulators into `expected` others.
    fn rewrite(
        &mut self,
        expected: usize,
        call: impl Call<Result<wire::Blobs, String>>,
    ) -> Result<Blobs, Fault> {
        let limit = self.operator.limits().accumulator;
        self.seat.call(&self.operator, call, |reply| {
            reply::accumulators(reply.map_err(reply::error)?, expected, limit)
        })
    }
}

fn runs(partials: &Partials) -> usize {
    partials.offsets.len().saturating_sub(1)
}

/// A call of one export with its arguments, which can be made again.
trait Call<Reply>: Fn(&mut Store<Host>, &Exports) -> wasmtime::Result<(Reply,)> {}

impl<Reply, F: Fn(&mut Store<Host>, &Exports) -> wasmtime::Result<(Reply,)>> Call<Reply> for F {}

/// The place of a guest, which is filled on demand and emptied by a fault.
#[derive(Default)]
struct Seat {
    guest: Option<Guest>,
    /// The guest has had a call since it was configured.
    used: bool,
}

impl Seat {
    fn guest(&mut self, operator: &Operator) -> Result<&mut Guest, Fault> {
        match &mut self.guest {
            Some(guest) => Ok(guest),
            empty => Ok(empty.insert(operator.fresh_guest()?)),
        }
    }

    fn call<Reply, T>(
        &mut self,
        operator: &Operator,
        call: impl Call<Reply>,
        check: impl Fn(Reply) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let answer = self.attempt(operator, call, check)?;
        self.keep_counts(operator);
        Ok(answer)
    }

    /// A call that may reject some of its `rows`. It is then made again without them, so it counts nothing.
    fn call_on_rows<Reply, T>(
        &mut self,
        operator: &Operator,
        rows: usize,
        call: impl Call<Result<Reply, Vec<wire::Rejection>>>,
        check: impl Fn(Reply) -> Result<T, Fault>,
    ) -> Result<T, Refusal> {
        let check = |reply| -> Result<Result<T, Vec<Rejection>>, Fault> {
            match reply {
                Ok(reply) => check(reply).map(Ok),
                Err(rejections) => reply::refusal(rejections, rows).map(Err),
            }
        };
        let answer = self.attempt(operator, call, check)?.map_err(Refusal::Rejected)?;
        self.keep_counts(operator);
        Ok(answer)
    }

    /// A used guest may fail for what earlier calls left behind, such as leaked memory. So only a fresh
    /// guest's fault is blamed on the call. Time-outs cost too much to repeat here; the engine does that.
    fn attempt<Reply, T>(
        &mut self,
        operator: &Operator,
        call: impl Call<Reply>,
        check: impl Fn(Reply) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        loop {
            let guest = self.guest(operator)?;
            let reply = guest.call(&call);
            operator.add_time(guest.elapsed());
            match reply.and_then(&check) {
                Ok(answer) => {
                    self.used = true;
                    return Ok(answer);
                }
                Err(fault) => {
                    if !std::mem::take(self).used || fault.timed_out {
                        return Err(fault);
                    }
                }
            }
        }
    }

    fn keep_counts(&self, operator: &Operator) {
        if let Some(guest) = &self.guest {
            operator.add_counts(guest.counted());
        }
    }
}

//! The calls of a process operator. The keys' states go into the guest's store for a call, and every change to
//! them is entered in a transaction, which is undone unless the whole reply is good.

use std::cell::RefCell;

use mullion_model::operator::{Fault, StateId};
use mullion_model::process::{
    Emitted, KeyState, KeysInCall, ProcessCalls, Processed, Runs, StateTransaction, Timer,
};
use mullion_model::{Blobs, Column, Rows};

use super::{Call, Instance, Seat};
use crate::exports::Migration;
use crate::imports::Desk;
use crate::limits::Overrun;
use crate::reply::{self, Terms};
use crate::wire::process::{KeysRef, States};
use crate::{Operator, exports, wire};

impl ProcessCalls for Instance {
    fn on_rows(&mut self, keys: KeysInCall<'_>, runs: Runs<'_>) -> Result<Processed, Fault> {
        let (operator, now) = (&self.operator, keys.now.0);
        let (values, memory) = (values_of(keys.states, operator)?, operator.limits().memory);
        let columns = self.key_gatherer.all(keys.columns, operator.key().fields(), memory)?;
        let arguments = KeysRef { columns, values: (&values).into() };
        let (batch, times) = self.gatherer.selection(runs.rows, &operator.description().reads, memory)?;
        self.seat.transact(
            operator,
            keys,
            |_| (),
            |store, exports| {
                let arguments = (&arguments, runs.offsets, &batch, times, runs.watermarks, now);
                exports.process()?.on_rows.call(store, arguments)
            },
            |reply, terms, transaction| reply::processed(reply, runs, terms, transaction),
        )
    }

    fn on_timers(
        &mut self,
        keys: KeysInCall<'_>,
        timers: &[Timer],
        watermarks: &[i64],
    ) -> Result<Emitted, Fault> {
        let (operator, now) = (&self.operator, keys.now.0);
        let values = values_of(keys.states, operator)?;
        let columns =
            self.key_gatherer.all(keys.columns, operator.key().fields(), operator.limits().memory)?;
        let arguments = KeysRef { columns, values: (&values).into() };
        let (clocks, times): (Vec<u8>, Vec<i64>) =
            timers.iter().map(|timer| (timer.clock as u8, timer.time.0)).unzip();
        self.seat.transact(
            operator,
            keys,
            |transaction| {
                timers
                    .iter()
                    .enumerate()
                    .for_each(|(key, &timer)| transaction.change_timer(key, timer, false))
            },
            |store, exports| {
                exports
                    .process()?
                    .on_timers
                    .call(store, (&arguments, &clocks[..], &times[..], watermarks, now))
            },
            |reply, terms, transaction| reply::fired(reply.map_err(reply::error)?, terms, transaction),
        )
    }

    fn migrate_keys(&mut self, old: &StateId, states: &mut [KeyState]) -> Result<(), Fault> {
        self.convert(old, states, |calls| &calls.migrate)
    }

    fn migrate_keys_back(&mut self, old: &StateId, states: &mut [KeyState]) -> Result<(), Fault> {
        self.convert(old, states, |calls| &calls.migrate_back)
    }
}

impl Instance {
    fn convert(
        &mut self,
        old: &StateId,
        states: &mut [KeyState],
        function: fn(&exports::Process) -> &Migration,
    ) -> Result<(), Fault> {
        let (old, limits) = (wire::StateId::from(old), self.operator.limits());
        fits(states.iter().map(KeyState::size).sum(), &self.operator)?;
        let (mut names, mut values, mut offsets) = (Blobs::default(), Blobs::default(), vec![0]);
        for state in states.iter() {
            for (name, value) in state.map.range(&[], None) {
                names.push(name);
                values.push(value);
            }
            offsets.push(names.len() as u32);
        }
        let given = States {
            values: (&values_of(states, &self.operator)?).into(),
            offsets,
            entry_names: (&names).into(),
            entry_values: (&values).into(),
        };
        let migrated = self.seat.call(
            &self.operator,
            |store, exports| function(exports.process()?).call(store, (&old, &given)),
            |reply| reply::migrated(reply.map_err(reply::error)?, states.len(), limits.accumulator),
        )?;
        for (state, migrated) in states.iter_mut().zip(migrated) {
            (state.value, state.map) = (migrated.value, migrated.map);
        }
        Ok(())
    }
}

impl Seat {
    /// A call that changes all of the keys' states or none. `begin` makes the changes that precede it.
    fn transact<Reply, T>(
        &mut self,
        operator: &Operator,
        keys: KeysInCall<'_>,
        begin: impl Fn(&mut StateTransaction),
        call: impl Call<Reply>,
        check: impl Fn(Reply, Terms<'_>, &mut StateTransaction) -> Result<(T, Blobs), Fault>,
    ) -> Result<T, Fault> {
        let (description, limits) = (operator.description(), operator.limits());
        let sizes: Vec<u64> = keys.states.iter().map(KeyState::size).collect();
        let terms = Terms { description, limits, sizes: &sizes, key_bytes: widest(keys.columns) };
        let transaction = RefCell::new(StateTransaction::new(std::mem::take(keys.states)));
        let answer = self.call(
            operator,
            |store, exports| {
                let mut lent = transaction.take();
                // This may be a second attempt.
                lent.undo();
                begin(&mut lent);
                store.data_mut().desk = Desk::new(lent, limits.accumulator, limits.memory);
                let reply = call(store, exports);
                transaction.replace(std::mem::take(&mut store.data_mut().desk).transaction);
                reply
            },
            |reply| check(reply, terms, &mut transaction.borrow_mut()),
        );
        let mut transaction = transaction.into_inner();
        if answer.is_err() {
            transaction.undo();
        }
        *keys.states = transaction.into_states();
        let (answer, values) = answer?;
        for (state, value) in keys.states.iter_mut().zip(values.iter()) {
            if state.value.len() == value.len() {
                state.value.copy_from_slice(value);
            } else {
                state.value = value.to_vec();
            }
        }
        Ok(answer)
    }
}

fn values_of(states: &[KeyState], operator: &Operator) -> Result<Blobs, Fault> {
    fits(states.iter().map(|state| state.value.len() as u64).sum(), operator)?;
    Ok(states.iter().map(|state| &state.value).collect())
}

/// Fails rather than lay out more bytes than the guest could take.
fn fits(bytes: u64, operator: &Operator) -> Result<(), Fault> {
    let memory = operator.limits().memory;
    if bytes <= memory.min(u32::MAX.into()) {
        Ok(())
    } else {
        Err(Fault::new(Overrun::Memory(memory).to_string()))
    }
}

/// No row has more bytes than this.
fn widest(rows: &Rows) -> u64 {
    let longest =
        |offsets: &[i32]| offsets.windows(2).map(|span| span[1] - span[0]).max().unwrap_or(0) as u64;
    let width = |column: &Column| match column {
        Column::String(values) => longest(values.value_offsets()),
        Column::Bytes(values) => longest(values.value_offsets()),
        _ => 8,
    };
    rows.columns.iter().map(width).sum()
}

//! A component's exports, which hand each call to its one configured operator.

use std::any::Any;
use std::cell::RefCell;
use std::marker::PhantomData;
use std::panic::{self, PanicHookInfo};

use crate::bindings::aggregate_calls::{self, Partials};
use crate::bindings::operator::{self, Description, Manifest, SetupError};
use crate::bindings::process_calls::{self, Effects, Keys, Processed, States};
use crate::bindings::transform_calls::{self, Transformed};
use crate::bindings::types::{Batch, Blobs, Rejection, StateId, Windows};
use crate::bindings::window_calls::{self, Assignment};
use crate::host::imports;
use crate::runner::{self, AggregateRunner, Operator, ProcessRunner, TransformRunner, WindowRunner};
use crate::{AggregateOperator, Error, ProcessOperator, TransformOperator, WindowOperator};

thread_local! {
    static RUNNER: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) };
}

/// The exports of the operator `O`.
pub struct Exports<O>(PhantomData<O>);

impl<O: Operator> Exports<O> {
    fn with<T>(call: impl FnOnce(&mut O::Runner) -> T) -> T {
        RUNNER.with_borrow_mut(|runner| {
            call(runner.as_mut().and_then(|runner| runner.downcast_mut()).expect("`configure` comes first"))
        })
    }
}

fn explain_panic(panic: &PanicHookInfo<'_>) {
    let message = panic.payload_as_str().unwrap_or("no message");
    imports::explain_trap(&match panic.location() {
        Some(place) => format!("panicked at {place}: {message}"),
        None => format!("panicked: {message}"),
    });
}

impl<O: Operator> operator::Guest for Exports<O> {
    fn about() -> Manifest {
        panic::set_hook(Box::new(explain_panic));
        runner::about::<O>()
    }

    fn configure(setup: operator::Setup) -> Result<Description, SetupError> {
        panic::set_hook(Box::new(explain_panic));
        let (runner, description) = runner::configure::<O>(setup).map_err(|error| SetupError {
            setting: error.setting().map(String::from),
            message: error.into_message(),
        })?;
        RUNNER.set(Some(Box::new(runner)));
        Ok(description)
    }
}

impl<O: Operator<Runner = TransformRunner<T>>, T: TransformOperator> transform_calls::Guest for Exports<O> {
    fn apply(rows: Batch, times: Vec<i64>) -> Transformed {
        Self::with(|runner| runner.apply(&rows, &times))
    }
}

impl<O: Operator<Runner = WindowRunner<W>>, W: WindowOperator> window_calls::Guest for Exports<O> {
    fn assign(rows: Batch, times: Vec<i64>) -> Result<Assignment, Vec<Rejection>> {
        Self::with(|runner| runner.assign(&rows, &times))
    }

    fn windows_of_slice(start: i64, end: i64) -> Windows {
        Self::with(|runner| runner.windows_of_slice(start, end))
    }

    fn columns(windows: Windows) -> Result<Batch, String> {
        Self::with(|runner| runner.columns(&windows)).map_err(Error::into_message)
    }
}

impl<O: Operator<Runner = AggregateRunner<A>>, A: AggregateOperator> aggregate_calls::Guest for Exports<O> {
    fn add(
        rows: Batch,
        times: Vec<i64>,
        targets: Vec<u32>,
        accumulators: Blobs,
    ) -> Result<Blobs, Vec<Rejection>> {
        Self::with(|runner| runner.add(&rows, &times, &targets, &accumulators))
    }

    fn merge(partials: Partials) -> Result<Blobs, String> {
        Self::with(|runner| runner.merge(&partials)).map_err(Error::into_message)
    }

    fn finish(partials: Partials, keys: Batch, windows: Windows) -> Result<Batch, String> {
        Self::with(|runner| runner.finish(&partials, &keys, &windows)).map_err(Error::into_message)
    }

    fn migrate(old: StateId, accumulators: Blobs) -> Result<Blobs, String> {
        Self::with(|runner| runner.migrate(&old, &accumulators)).map_err(Error::into_message)
    }

    fn migrate_back(old: StateId, accumulators: Blobs) -> Result<Blobs, String> {
        Self::with(|runner| runner.migrate_back(&old, &accumulators)).map_err(Error::into_message)
    }
}

impl<O: Operator<Runner = ProcessRunner<P>>, P: ProcessOperator> process_calls::Guest for Exports<O> {
    fn on_rows(
        keys: Keys,
        offsets: Vec<u32>,
        rows: Batch,
        times: Vec<i64>,
        watermarks: Vec<i64>,
        now: i64,
    ) -> Processed {
        Self::with(|runner| runner.on_rows(&keys, &offsets, &rows, (&times, &watermarks), now))
    }

    fn on_timers(
        keys: Keys,
        clocks: Vec<u8>,
        times: Vec<i64>,
        watermarks: Vec<i64>,
        now: i64,
    ) -> Result<Effects, String> {
        Self::with(|runner| runner.on_timers(&keys, &clocks, (&times, &watermarks), now))
            .map_err(Error::into_message)
    }

    fn migrate(old: StateId, states: States) -> Result<States, String> {
        Self::with(|runner| runner.migrate(&old, &states)).map_err(Error::into_message)
    }

    fn migrate_back(old: StateId, states: States) -> Result<States, String> {
        Self::with(|runner| runner.migrate_back(&old, &states)).map_err(Error::into_message)
    }
}

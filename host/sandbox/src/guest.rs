//! One wasmtime instance with its store. Every entry into a guest's code is made here, on the clock.

use std::sync::Arc;
use std::time::Duration;

use mullion_model::operator::{Fault, Limits};
use wasmtime::component::{InstancePre, ResourceTableError};
use wasmtime::{Store, Trap};
use wasmtime_wasi::I32Exit;

use crate::exports::Exports;
use crate::imports::{Counters, Host, Log};
use crate::interface::Interfaces;
use crate::limits::{MAX_HANDLES, Overrun};
use crate::text::plain;
use crate::wire;

/// The most that `about` or `configure` may return. The host holds on to their answers.
const MAX_SETUP_REPLY_BYTES: usize = 4 << 20;

/// After a fault it must be dropped: its memory may be in any state.
pub(crate) struct Guest {
    store: Store<Host>,
    exports: Exports,
    limits: Limits,
}

impl Guest {
    /// Instantiates a component. The time for configuring runs from here.
    pub fn start(
        linked: &InstancePre<Host>,
        interfaces: &Interfaces,
        limits: Limits,
        log: &Arc<Log>,
    ) -> Result<Self, Fault> {
        let mut store = Store::new(linked.engine(), Host::new(limits.memory, log));
        store.limiter(|host| &mut host.allowance);
        store.epoch_deadline_callback(|store| store.data().allowance.check_clock());
        store.set_epoch_deadline(1);
        store.set_max_component_handles(MAX_HANDLES);
        store.set_hostcall_fuel(MAX_SETUP_REPLY_BYTES);
        store.data_mut().allowance.start_clock(limits.configure);
        match linked
            .instantiate(&mut store)
            .and_then(|instance| Exports::find(&mut store, instance, interfaces))
        {
            Ok(exports) => Ok(Self { store, exports, limits }),
            Err(error) => Err(fault(&error, store.data_mut())),
        }
    }

    pub fn about(&mut self) -> Result<wire::Manifest, Fault> {
        self.call(|store, exports| exports.about.call(store, ()))
    }

    pub fn configure(
        &mut self,
        setup: &wire::Setup,
    ) -> Result<Result<wire::Description, wire::SetupError>, Fault> {
        let answer = self.exports.configure.call(&mut self.store, (setup,));
        // The lists of a reply can all point at the same bytes. Fuel bounds their sum, so the host never
        // allocates more for a reply than the guest could really have held.
        self.store.set_hostcall_fuel(usize::try_from(self.limits.memory).unwrap_or(usize::MAX));
        answer.map(|(answer,)| answer).map_err(|error| fault(&error, self.store.data_mut()))
    }

    /// Makes one call under the time limit.
    pub fn call<Reply>(
        &mut self,
        call: impl FnOnce(&mut Store<Host>, &Exports) -> wasmtime::Result<(Reply,)>,
    ) -> Result<Reply, Fault> {
        let host = self.store.data_mut();
        (host.counted, host.explanation) = (Counters::default(), None);
        host.allowance.start_clock(self.limits.call);
        let reply = call(&mut self.store, &self.exports);
        reply.map(|(reply,)| reply).map_err(|error| fault(&error, self.store.data_mut()))
    }

    /// The time since the latest call began.
    pub fn elapsed(&self) -> Duration {
        self.store.data().allowance.elapsed()
    }

    /// What the latest call counted.
    pub fn counted(&self) -> &Counters {
        &self.store.data().counted
    }
}

/// Puts a failure in a few plain words, of which the operator is the subject.
fn fault(error: &wasmtime::Error, host: &mut Host) -> Fault {
    if let Some(overrun) = error.downcast_ref::<Overrun>() {
        return Fault { reason: overrun.to_string(), timed_out: matches!(overrun, Overrun::Time(_)) };
    }
    Fault::new(if let Some(explanation) = host.explanation.take() {
        explanation
    } else if let Some(trap) = error.downcast_ref::<Trap>() {
        match trap {
            Trap::StackOverflow => "overflowed its stack".to_owned(),
            _ => format!("trapped: {}", trap.to_string().trim_start_matches("wasm trap: ")),
        }
    } else if let Some(I32Exit(status)) = error.downcast_ref() {
        format!("exited with status {status}")
    } else if let Some(ResourceTableError::Full) = error.downcast_ref() {
        format!("held more than {MAX_HANDLES} handles")
    } else if error.root_cause().to_string().contains("fuel allocated for hostcalls") {
        // Wasmtime does not export this error's type.
        "handed the host more data than it may".to_owned()
    } else {
        plain(&format!("{error:#}"))
    })
}

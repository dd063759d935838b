//! All that a guest can call, and the host's side of one instance.

mod counters;
mod log;
mod state_map;
mod wasi;

use std::sync::Arc;

use mullion_model::Timestamp;
use mullion_model::zone::Zone;
use wasmtime::component::{Linker, WasmStr};
use wasmtime::{Engine, Result, StoreContextMut, ensure};

pub(crate) use self::counters::Counters;
pub(crate) use self::log::Log;
pub(crate) use self::state_map::Desk;
use self::wasi::Wasi;
use crate::limits::Allowance;
use crate::text::plain;
use crate::wire::Transition;

const MAX_RULES_DAYS: i64 = 400;

/// The data in an instance's store.
pub(crate) struct Host {
    pub allowance: Allowance,
    /// What the current call has counted.
    pub counted: Counters,
    /// Why the current call is about to trap.
    pub explanation: Option<String>,
    pub desk: Desk,
    log: Arc<Log>,
    wasi: Wasi,
}

impl Host {
    pub fn new(memory_limit: u64, log: &Arc<Log>) -> Self {
        let (allowance, wasi) = (Allowance::new(memory_limit), Wasi::new(log));
        let (counted, desk) = Default::default();
        Self { allowance, counted, explanation: None, desk, log: Arc::clone(log), wasi }
    }
}

/// Defines the interfaces `host` and `state-map`, and WASI with nothing behind it.
pub(crate) fn linker(engine: &Engine) -> Result<Linker<Host>> {
    let mut linker = Linker::new(engine);
    wasi::add_to(&mut linker)?;
    state_map::add_to(&mut linker)?;
    let mut host = linker.instance("mullion:operator/host@1.0.0")?;
    host.func_wrap("log", log)?;
    host.func_wrap("count", count)?;
    host.func_wrap("explain-trap", explain_trap)?;
    host.func_wrap("zone-rules", |store, arguments| Ok((zone_rules(store, arguments)?,)))?;
    Ok(linker)
}

// Strings are taken as `WasmStr`, which stays in the guest's memory, so a huge one is never copied.

fn log(store: StoreContextMut<'_, Host>, (level, message): (WasmStr, WasmStr)) -> Result<()> {
    store.data().log.write(&level.to_str(&store)?, &message.to_str(&store)?);
    Ok(())
}

fn count(mut store: StoreContextMut<'_, Host>, (name, amount): (WasmStr, u64)) -> Result<()> {
    let mut counted = std::mem::take(&mut store.data_mut().counted);
    if !counted.add(&name.to_str(&store)?, amount) {
        store.data().log.write("warn", Counters::REFUSAL);
    }
    store.data_mut().counted = counted;
    Ok(())
}

fn explain_trap(mut store: StoreContextMut<'_, Host>, (message,): (WasmStr,)) -> Result<()> {
    store.data_mut().explanation = Some(plain(&message.to_str(&store)?));
    Ok(())
}

fn zone_rules(
    store: StoreContextMut<'_, Host>,
    (zone, start, end): (WasmStr, i64, i64),
) -> Result<Result<Vec<Transition>, String>> {
    ensure!(
        (0..=MAX_RULES_DAYS * 86_400_000).contains(&end.saturating_sub(start)),
        "asked for zone rules over a span that is not 0 to {MAX_RULES_DAYS} days"
    );
    Ok(match Zone::named(&zone.to_str(&store)?) {
        Ok(zone) => {
            let transitions = zone.transitions(Timestamp(start), Timestamp(end)).into_iter();
            Ok(transitions.map(|(at, offset_seconds)| Transition { at: at.0, offset_seconds }).collect())
        }
        Err(error) => {
            Err(error.help.iter().fold(error.message, |message, help| format!("{message}; {help}")))
        }
    })
}

//! The compiler, its caches, and the clock that interrupts guests.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use anyhow::Context;
use mullion_model::Diagnostic;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use wasmtime::component::Linker;
use wasmtime::{Cache, CacheConfig, Config, Engine};

use crate::component::{self, Component};
use crate::imports::{self, Host};
use crate::{interface, limits};

/// How often a running guest looks at the clock, and so how far it can overrun its limit.
const TICK: Duration = Duration::from_millis(25);
/// A component that nobody uses is dropped after this many ticks: ten seconds.
const IDLE_TICKS: u32 = 400;

/// Loads components. Cheap to clone.
#[derive(Clone)]
pub struct Sandbox {
    linker: Arc<Linker<Host>>,
    loaded: Arc<Mutex<Loaded>>,
}

impl Sandbox {
    /// Compiled code is kept in the folder `compile_cache`, if one is given and can be written. Whoever can
    /// write there can run code as the host.
    pub fn new(compile_cache: Option<&Path>) -> anyhow::Result<Self> {
        let mut config = Config::new();
        config
            .epoch_interruption(true)
            .max_wasm_stack(limits::STACK_BYTES)
            .cranelift_nan_canonicalization(true)
            .relaxed_simd_deterministic(true)
            .wasm_backtrace_max_frames(None)
            .generate_address_map(false)
            .cache(compile_cache.and_then(open_cache));
        let engine = Engine::new(&config)?;
        let sandbox = Self { linker: Arc::new(imports::linker(&engine)?), loaded: Arc::default() };

        // Instances keep the engine alive, and so the clock, even when every `Sandbox` is gone.
        let (engine, loaded) = (engine.weak(), Arc::downgrade(&sandbox.loaded));
        let clock = move || {
            while engine.upgrade().map(|engine| engine.increment_epoch()).is_some() {
                if let Some(loaded) = loaded.upgrade() {
                    loaded.lock().tick();
                }
                thread::sleep(TICK);
            }
        };
        thread::Builder::new().name("sandbox-clock".into()).spawn(clock).context("cannot start a thread")?;
        Ok(sandbox)
    }

    /// Compiles a component and asks it about itself, or says why it is no operator. Bytes that are already
    /// loaded, or being loaded, are not compiled again.
    pub fn load(&self, bytes: Arc<[u8]>) -> Result<Component, Diagnostic> {
        component::check_size(bytes.len() as u64)?;
        interface::check_header(&bytes)?;
        let sha256 = format!("{:x}", Sha256::digest(&bytes));
        let slot = self.loaded.lock().slot(&sha256);
        let outcome = slot.get_or_init(|| Component::compile(&self.linker, bytes, sha256.clone())).clone();
        if outcome.is_err() {
            // A busy machine may have been the cause, so the next attempt starts afresh.
            self.loaded.lock().0.remove(&sha256);
        }
        outcome
    }
}

fn open_cache(folder: &Path) -> Option<Cache> {
    let open = || {
        let mut config = CacheConfig::new();
        config.with_directory(std::path::absolute(folder)?);
        // By default an entry's 256th use has it compressed harder, which takes over 100 MiB beside the stream.
        config.with_optimized_compression_usage_counter_threshold(u64::MAX);
        Cache::new(config)
    };
    open().inspect_err(|error| tracing::debug!("compiling without a cache: {error:#}")).ok()
}

type Slot = Arc<OnceLock<Result<Component, Diagnostic>>>;

/// Components by digest, each with the ticks for which it has gone unused.
#[derive(Default)]
struct Loaded(HashMap<String, (Slot, u32)>);

impl Loaded {
    fn slot(&mut self, sha256: &str) -> Slot {
        let (slot, idle) = self.0.entry(sha256.to_owned()).or_default();
        *idle = 0;
        Arc::clone(slot)
    }

    fn tick(&mut self) {
        self.0.retain(|_, (slot, idle)| {
            let in_use = Arc::strong_count(slot) > 1 || matches!(slot.get(), Some(Ok(it)) if it.is_shared());
            *idle = if in_use { 0 } else { *idle + 1 };
            *idle < IDLE_TICKS
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_component_stays_loaded_while_it_is_used_and_no_longer() {
        let sandbox = Sandbox::new(None).unwrap();
        let bytes: Arc<[u8]> = crate::built_in("tumbling").unwrap().into();
        let wait = || (0..IDLE_TICKS).for_each(|_| sandbox.loaded.lock().tick());

        let component = sandbox.load(Arc::clone(&bytes)).unwrap();
        wait();
        let again = sandbox.load(bytes.to_vec().into()).unwrap();
        assert!(Arc::ptr_eq(again.bytes(), &bytes));

        drop((component, again));
        wait();
        assert_eq!(Arc::strong_count(&bytes), 1);
    }
}

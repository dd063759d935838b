//! Holds one instance to its memory and time.

use std::fmt;
use std::time::{Duration, Instant};

use wasmtime::{ResourceLimiter, Result, UpdateDeadline, bail};

/// The native stack that a guest may use: half of what a Rust thread has.
pub(crate) const STACK_BYTES: usize = 1 << 20;
/// Handles to WASI streams, timers and the guest's own resources.
pub(crate) const MAX_HANDLES: usize = 1024;

// An interpreter with its libraries comes as some dozens of core modules.
const MAX_CORE_INSTANCES: usize = 256;
const MAX_TABLES: usize = 64;
const MAX_MEMORIES: usize = 4;
const MAX_TABLE_ELEMENTS: usize = 1 << 20;

/// A limit that a guest has run into.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Overrun {
    #[error("ran past its {} limit", Span(*.0))]
    Time(Duration),
    #[error("asked for more than its {}", Size(*.0))]
    Memory(u64),
    #[error("asked for more than {MAX_TABLE_ELEMENTS} table elements")]
    Tables,
    #[error("grew a key's state past its {} limit", Size(*.0))]
    KeyState(u64),
}

/// What an instance has left. Wasmtime's own `StoreLimits` bounds each memory and table, not their sum.
pub(crate) struct Allowance {
    memory_limit: u64,
    memory: u64,
    table_elements: usize,
    started: Instant,
    time_limit: Duration,
}

impl Allowance {
    pub fn new(memory_limit: u64) -> Self {
        Self {
            memory_limit,
            memory: 0,
            table_elements: 0,
            started: Instant::now(),
            time_limit: Duration::ZERO,
        }
    }

    pub fn start_clock(&mut self, limit: Duration) {
        (self.started, self.time_limit) = (Instant::now(), limit);
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    /// Runs at each tick of the epoch. The clock decides, so late or bunched ticks never cut a call short.
    pub fn check_clock(&self) -> Result<UpdateDeadline> {
        if self.elapsed() >= self.time_limit {
            bail!(Overrun::Time(self.time_limit));
        }
        Ok(UpdateDeadline::Continue(1))
    }
}

/// Refused growth traps at once. Left to the guest's allocator, it would end in a trap with no reason.
impl ResourceLimiter for Allowance {
    fn memory_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> Result<bool> {
        let total = self.memory.saturating_add(desired.saturating_sub(current) as u64);
        if total > self.memory_limit {
            bail!(Overrun::Memory(self.memory_limit));
        }
        let granted = maximum.is_none_or(|maximum| desired <= maximum);
        if granted {
            self.memory = total;
        }
        Ok(granted)
    }

    fn table_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> Result<bool> {
        let total = self.table_elements.saturating_add(desired.saturating_sub(current));
        if total > MAX_TABLE_ELEMENTS {
            bail!(Overrun::Tables);
        }
        let granted = maximum.is_none_or(|maximum| desired <= maximum);
        if granted {
            self.table_elements = total;
        }
        Ok(granted)
    }

    fn instances(&self) -> usize {
        MAX_CORE_INSTANCES
    }

    fn tables(&self) -> usize {
        MAX_TABLES
    }

    fn memories(&self) -> usize {
        MAX_MEMORIES
    }
}

/// A number of bytes, in the largest unit that divides it.
pub(crate) struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(30, "GiB"), (20, "MiB"), (10, "KiB")];
        let unit = units.into_iter().find(|&(shift, _)| self.0.trailing_zeros() >= shift);
        let (shift, name) = unit.unwrap_or((0, "bytes"));
        write!(f, "{} {name}", self.0 >> shift)
    }
}

struct Span(Duration);

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.subsec_millis() {
            0 => write!(f, "{} s", self.0.as_secs()),
            _ => write!(f, "{} ms", self.0.as_millis()),
        }
    }
}

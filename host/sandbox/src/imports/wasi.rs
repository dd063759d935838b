//! The WASI that other toolchains' runtimes expect, with nothing behind it: no files, sockets, environment
//! or arguments, clocks that show nothing of real time, and the same random numbers in every instance.

use std::sync::Arc;

use bytes::Bytes;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use wasmtime::Result;
use wasmtime::component::{HasSelf, Linker, Resource, ResourceTable};
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::bindings::clocks::{monotonic_clock, wall_clock};
use wasmtime_wasi::p2::pipe::SinkOutputStream;
use wasmtime_wasi::p2::{DynPollable, OutputStream, Pollable, StreamResult, subscribe};
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};

use super::{Host, Log};
use crate::limits::MAX_HANDLES;
use crate::text::MAX_MESSAGE_BYTES;

const MAX_RANDOM_BYTES: u64 = 1 << 20;
const MAX_WRITE_BYTES: usize = 1 << 16;
/// Go's runtime takes a monotonic clock of zero for a broken one, and does not start.
const FIRST_INSTANT: u64 = 1_000_000_000;

pub(super) struct Wasi {
    context: WasiCtx,
    table: ResourceTable,
    /// The monotonic clock, in nanoseconds.
    instant: u64,
}

impl Wasi {
    pub(super) fn new(log: &Arc<Log>) -> Self {
        let context = WasiCtx::builder()
            .allow_tcp(false)
            .allow_udp(false)
            .allow_ip_name_lookup(false)
            .secure_random(Xoshiro256PlusPlus::seed_from_u64(1))
            .insecure_random(Xoshiro256PlusPlus::seed_from_u64(2))
            .insecure_random_seed(3)
            .max_random_size(MAX_RANDOM_BYTES)
            .stdout(Output::new(log, "info"))
            .stderr(Output::new(log, "warn"))
            .build();
        let mut table = ResourceTable::new();
        table.set_max_capacity(MAX_HANDLES);
        Self { context, table, instant: FIRST_INSTANT }
    }
}

pub(super) fn add_to(linker: &mut Linker<Host>) -> Result<()> {
    wasmtime_wasi::p2::add_to_linker_sync(linker)?;
    linker.allow_shadowing(true);
    wall_clock::add_to_linker::<_, HasSelf<Wasi>>(linker, |host| &mut host.wasi)?;
    monotonic_clock::add_to_linker::<_, HasSelf<Wasi>>(linker, |host| &mut host.wasi)
}

impl WasiView for Host {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi.context, table: &mut self.wasi.table }
    }
}

impl wall_clock::Host for Wasi {
    fn now(&mut self) -> Result<wall_clock::Datetime> {
        Ok(wall_clock::Datetime { seconds: 0, nanoseconds: 0 })
    }

    fn resolution(&mut self) -> Result<wall_clock::Datetime> {
        Ok(wall_clock::Datetime { seconds: 1, nanoseconds: 0 })
    }
}

/// Every timer has already run out, because a deadline cannot interrupt a guest that waits in the host. The clock
/// moves only to a timer's end, for the runtimes that sleep again until it shows that.
impl monotonic_clock::Host for Wasi {
    fn now(&mut self) -> Result<u64> {
        Ok(self.instant)
    }

    fn resolution(&mut self) -> Result<u64> {
        Ok(1)
    }

    fn subscribe_instant(&mut self, end: u64) -> Result<Resource<DynPollable>> {
        self.instant = self.instant.max(end);
        let always_ready = self.table.push(SinkOutputStream)?;
        subscribe(&mut self.table, always_ready)
    }

    fn subscribe_duration(&mut self, duration: u64) -> Result<Resource<DynPollable>> {
        self.subscribe_instant(self.instant.saturating_add(duration))
    }
}

/// Standard output or error, which goes to the operator's log line by line.
struct Output {
    log: Arc<Log>,
    level: &'static str,
    line: Vec<u8>,
}

impl Output {
    fn new(log: &Arc<Log>, level: &'static str) -> Self {
        Self { log: Arc::clone(log), level, line: Vec::new() }
    }

    fn end_line(&mut self) {
        if !self.line.trim_ascii().is_empty() {
            self.log.write(self.level, &String::from_utf8_lossy(self.line.trim_ascii_end()));
        }
        self.line.clear();
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        self.end_line();
    }
}

impl IsTerminal for Output {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for Output {
    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(Self::new(&self.log, self.level))
    }

    /// Only WASI 0.3 writes here, and it is not linked.
    fn async_stream(&self) -> Box<dyn tokio::io::AsyncWrite + Send + Sync> {
        SinkOutputStream.async_stream()
    }
}

impl OutputStream for Output {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            // One byte more than is shown, so that the log marks the cut.
            let room = MAX_MESSAGE_BYTES + 1 - self.line.len();
            self.line.extend_from_slice(&piece[..piece.len().min(room)]);
            if piece.ends_with(b"\n") {
                self.end_line();
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(MAX_WRITE_BYTES)
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for Output {
    async fn ready(&mut self) {}
}

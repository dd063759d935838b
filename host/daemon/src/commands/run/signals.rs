//! SIGTERM and Ctrl-C stop the run, and SIGHUP reads the pipeline file again.

use std::io;
use std::sync::{Arc, OnceLock};
use std::thread;

use anyhow::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::spawn_blocking;

use crate::exit;
use crate::running::Running;

/// Catches signals from the start. One that comes while the state is restored waits for the engine.
pub struct Signals {
    engine: Arc<OnceLock<Running>>,
}

impl Signals {
    /// With no pipeline file, SIGHUP is left to end the process.
    pub fn listen(has_file: bool) -> Result<Self> {
        let engine = Arc::new(OnceLock::new());
        start_thread(has_file, engine.clone()).context("cannot listen for signals")?;
        Ok(Self { engine })
    }

    pub fn deliver_to(self, engine: Running) {
        self.engine.get_or_init(|| engine);
    }
}

fn start_thread(has_file: bool, engine: Arc<OnceLock<Running>>) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let _entered = runtime.enter();
    // With a handler, a write past the limit on file sizes fails as on a full disk instead of killing us.
    drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    if has_file {
        runtime.spawn(reload_on(signal(SignalKind::hangup())?, engine.clone()));
    }
    let stopping = stop_on(signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, engine);
    thread::Builder::new().name("signals".into()).spawn(move || runtime.block_on(stopping)).map(drop)
}

async fn stop_on(mut terminate: Signal, mut interrupt: Signal, engine: Arc<OnceLock<Running>>) {
    let mut either = async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
    either().await;
    // This thread never logs: a full pipe or a stuck terminal must not keep it from the second signal.
    spawn_blocking(move || {
        tracing::info!("stopping; a second signal exits at once");
        engine.wait().stop();
    });
    either().await;
    exit::at_once(1);
}

async fn reload_on(mut hangup: Signal, engine: Arc<OnceLock<Running>>) {
    while hangup.recv().await.is_some() {
        let engine = engine.clone();
        // Signals that come meanwhile make one more reload between them.
        let _ = spawn_blocking(move || match engine.wait().swap_operators() {
            Ok(()) => tracing::info!("read the pipeline file again"),
            Err(error) => tracing::error!("the pipeline runs on unchanged: {error}"),
        })
        .await;
    }
}

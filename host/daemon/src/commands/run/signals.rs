//! SIGTERM and Ctrl-C stop the run, and SIGHUP reads the pipeline file again.

use std::io;
use std::sync::{Arc, OnceLock};
use std::thread;

use anyhow::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::spawn_blocking;

use crate::exit;
use crate::pipeline_file::PipelineFile;
use crate::running::Running;

/// Catches signals from the start. One that comes while the state is restored waits for the engine.
pub struct Signals {
    engine: Arc<OnceLock<Running>>,
}

impl Signals {
    /// With no file, SIGHUP is left to end the process.
    pub fn listen(file: Option<PipelineFile>) -> Result<Self> {
        let engine = Arc::new(OnceLock::new());
        start_thread(file, engine.clone()).context("cannot listen for signals")?;
        Ok(Self { engine })
    }

    pub fn deliver_to(self, engine: Running) {
        self.engine.get_or_init(|| engine);
    }
}

fn start_thread(file: Option<PipelineFile>, engine: Arc<OnceLock<Running>>) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let _entered = runtime.enter();
    // With a handler, a write past the limit on file sizes fails as on a full disk instead of killing us.
    drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    if let Some(file) = file {
        runtime.spawn(reload_on(signal(SignalKind::hangup())?, file, engine.clone()));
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

async fn reload_on(mut hangup: Signal, file: PipelineFile, engine: Arc<OnceLock<Running>>) {
    while hangup.recv().await.is_some() {
        let (file, engine) = (file.clone(), engine.clone());
        // Waiting for one reload before the next keeps an older text from overtaking a newer one.
        let _ = spawn_blocking(move || match reload(&file, engine.wait()) {
            Ok(()) => tracing::info!("read the pipeline file again"),
            Err(error) => tracing::error!("the pipeline runs on unchanged: {error:#}"),
        })
        .await;
    }
}

fn reload(file: &PipelineFile, engine: &Running) -> Result<()> {
    match engine {
        Running::Alone(engine) => Ok(engine.reload(&file.load()?)?),
        #[cfg(feature = "kafka")]
        Running::Member(_) => {
            Err(mullion_model::Diagnostic::new("a member of a cluster does not read the pipeline file again")
                .help(
                    "send `mullion swap` to any member, or stop all members and start them with the new file",
                )
                .into())
        }
    }
}

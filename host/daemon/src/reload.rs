//! Reads a running pipeline's own file again, for `plan`, `apply` and SIGHUP.

use std::path::PathBuf;

use mullion_engine::Handle;
use mullion_engine::change_plan::{Apply, ChangePlan, Connectors};
use mullion_engine::request::RequestError;
use mullion_model::Diagnostic;
use mullion_model::pipeline::Pipeline;
use parking_lot::Mutex;

use crate::pipeline_file::PipelineFile;

/// Why the file's changes were not planned or made. Nothing has changed.
#[derive(Debug, thiserror::Error)]
pub enum ReloadError {
    /// The file cannot be read, or has an error.
    #[error("{0}")]
    Invalid(Diagnostic),
    /// The running pipeline does not take it.
    #[error("{0}")]
    Request(RequestError),
}

impl From<RequestError> for ReloadError {
    fn from(error: RequestError) -> Self {
        match error {
            RequestError::Refused(error) if error.place.is_some() => Self::Invalid(error),
            other => Self::Request(other),
        }
    }
}

/// The file that a run was started with, and what it takes to carry out a change to it.
pub struct Reloader {
    file: PipelineFile,
    /// That of the run, which no edit moves.
    state_folder: Option<PathBuf>,
    connectors: Box<dyn Connectors + Send>,
    /// Held from reading the file until its changes are made, so that an older text never overtakes a newer one.
    changing: Mutex<()>,
}

impl Reloader {
    pub fn new(file: PipelineFile, running: &Pipeline, connectors: impl Connectors + Send + 'static) -> Self {
        let state_folder = file.state_folder(running);
        Self { file, state_folder, connectors: Box::new(connectors), changing: Mutex::default() }
    }

    pub fn plan(&self, engine: &Handle) -> Result<ChangePlan, ReloadError> {
        Ok(engine.plan(&self.load()?, &*self.connectors)?)
    }

    pub fn apply(&self, engine: &Handle, request: &Apply) -> Result<ChangePlan, ReloadError> {
        let _changing = self.changing.lock();
        Ok(engine.apply(&self.load()?, &*self.connectors, request)?)
    }

    /// What SIGHUP does.
    pub fn swap_operators(&self, engine: &Handle) -> Result<(), ReloadError> {
        let _changing = self.changing.lock();
        Ok(engine.reload(&self.load()?)?)
    }

    fn load(&self) -> Result<Pipeline, ReloadError> {
        let path = &self.file.path;
        // Opening a pipe would wait for a writer, and `/dev/stdin` would take the source's records.
        if path.metadata().is_ok_and(|file| !file.is_file()) {
            let message = format!("{} is not a regular file, so it cannot be read again", path.display());
            return Err(ReloadError::Invalid(Diagnostic::new(message).help("start the run from a file")));
        }
        self.file.load_for(self.state_folder.as_deref()).map_err(ReloadError::Invalid)
    }
}

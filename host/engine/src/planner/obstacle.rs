//! Why there is no next program.

use mullion_model::Diagnostic;

use crate::request::RequestError;

/// Some stored state does not fit what is to run. Without that state, it might run.
#[derive(Clone)]
pub(crate) struct Misfit {
    /// The position of the step.
    pub(crate) step: usize,
    /// Present where only one slot's state is in the way.
    pub(crate) slot: Option<usize>,
    pub(crate) why: Diagnostic,
}

pub(crate) enum Obstacle {
    Refused(Diagnostic),
    Misfit(Misfit),
    /// There will be one once an earlier migration has reached all the state.
    Sweeping,
    /// Something failed that is no fault of the change.
    Failed(anyhow::Error),
}

impl Obstacle {
    pub(super) fn misfit(step: usize, slot: Option<usize>, why: Diagnostic) -> Self {
        Self::Misfit(Misfit { step, slot, why })
    }

    /// For a request that has nothing to do with the pipeline file, and so points at no line of it.
    pub(crate) fn without_place(self) -> RequestError {
        match self.into() {
            RequestError::Refused(refusal) => RequestError::Refused(Diagnostic { place: None, ..refusal }),
            other => other,
        }
    }
}

impl From<Diagnostic> for Obstacle {
    fn from(refusal: Diagnostic) -> Self {
        Self::Refused(refusal)
    }
}

impl From<RequestError> for Obstacle {
    fn from(error: RequestError) -> Self {
        Self::Failed(error.into())
    }
}

impl From<Obstacle> for anyhow::Error {
    fn from(obstacle: Obstacle) -> Self {
        match obstacle {
            Obstacle::Refused(refusal) | Obstacle::Misfit(Misfit { why: refusal, .. }) => refusal.into(),
            Obstacle::Sweeping => Diagnostic::new("an earlier migration is not done")
                .help("run the pipeline as it was until it is")
                .into(),
            Obstacle::Failed(error) => error,
        }
    }
}

impl From<Obstacle> for RequestError {
    fn from(obstacle: Obstacle) -> Self {
        anyhow::Error::from(obstacle).into()
    }
}

//! One worker's instances of a window step's operators, with the step's settings.

use mullion_model::Schema;

use super::aggregates::Aggregates;
use super::assigner::Assigners;
use crate::output::FaultPolicy;

/// All of a window step that a switch can change, for one worker.
pub(crate) struct WindowLogic {
    pub(crate) input: Schema,
    pub(crate) key: Schema,
    pub(crate) assigners: Assigners,
    pub(crate) aggregates: Aggregates,
    pub(crate) policy: FaultPolicy,
}

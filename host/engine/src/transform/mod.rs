//! The transform step. It has no state, so any worker can take any batch.

mod live_rows;
mod step;
mod step_type;

#[cfg(test)]
pub(crate) use step::{TransformInstances, TransformLogic};
pub(crate) use step_type::Transform;

//! The running steps and the edges between them: a state machine with no thread and no clock.
//!
//! An edge carries rows and, after them, a [`Frontier`](crate::watermark::Frontier). A node's frontier never passes a
//! row that the node has yet to give, so no order of turns can make a row late.

mod node;
mod scheduler;

pub(crate) use node::Node;
pub(crate) use scheduler::{Graph, StepChange, Turn};

//! Which operator runs in each slot of each step, and what its stored state means. Every checkpoint holds the
//! deployment, which is how a swap outlives a restart.

mod assets;
mod slot;
mod steps;

pub(crate) use assets::{Assets, Entry, built_in_named};
pub(crate) use slot::{OlderState, Setup, Slot, SlotState};
pub(crate) use steps::{DeployedStep, Deployment};

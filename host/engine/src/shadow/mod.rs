//! A candidate that runs beside a step, on the same rows and from a snapshot of the same state, on a thread of its
//! own. The stream never waits for it: it is dropped if it falls behind.

mod compare;
mod runner;

pub(crate) use runner::ShadowInput;

//! Seeded simulations of the steps and the scheduler, with no clock or Wasm, and but for [`feeds`] no thread.
//!
//! Native [`fakes`] stand in for the operators. A naive model takes the same records one at a time, and the results
//! must agree whatever the batch cuts, shard counts, checkpoints, restores and changes.
//!
//! `MULLION_SEEDS=0..100000` runs other seeds, and a failure prints the value that repeats it.

mod disk;
mod fakes;
mod feeds;
mod graph_model;
mod graphs;
mod process_model;
mod processes;
mod rare_cases;
mod records;
mod rig;
mod seeds;
mod topology;
mod window_model;
mod windows;

//! Runs operators in wasmtime, under limits.
//!
//! A [`Sandbox`] loads bytes as a [`Component`]. Configuring that gives an [`Operator`], and each thread
//! calls it through an [`Instance`] of its own. Nothing that a guest does or returns is trusted: what leaves
//! this crate has been checked against every rule of `wit/operator.wit` that one reply can break.

mod built_in;
mod component;
mod description;
mod exports;
mod fan_out;
#[doc(hidden)]
pub mod fuzzing;
mod gather;
mod guest;
mod imports;
mod instance;
mod interface;
mod limits;
mod operator;
mod reply;
mod sandbox;
mod text;
mod wire;

pub use built_in::{built_in, built_in_names};
pub use component::{Component, MAX_COMPONENT_BYTES, Manifest, Setting, read_component};
pub use fan_out::FanOut;
pub use instance::Instance;
pub use operator::{Operator, SetupError};
pub use sandbox::Sandbox;

const _: () = assert!(cfg!(target_endian = "little"), "columns cross to guests as they lie in memory");

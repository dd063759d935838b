//! The sandbox with real components: the built-ins, the test guests, and some written by hand.

#![cfg(test)]

mod built_ins;
mod containment;
mod loading;
mod logging;
mod rig;
mod setup;

//! The SDK, through the interface that operators have.

#![cfg(test)]

mod aggregates;
mod process;
mod settings;
mod short_form;
mod state;
mod time;
mod transforms;
mod window_functions;
mod windows;

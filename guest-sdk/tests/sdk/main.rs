//! The SDK, through the interface that operators have.

#![cfg(test)]

mod aggregates;
mod settings;
mod short_form;
mod state;
mod time;
mod transforms;
mod windows;

//! Whole pipelines, against results that are worked out by hand or by a plain loop.

mod property;
mod shop;
mod sources;
mod steps;
mod toolbox;

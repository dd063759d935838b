//! Write Mullion operators in Rust.
//!
//! An operator is one trait's `impl` under [`macro@operator`], in a `cdylib` crate that depends on this one.
//!
//! | kind | short form | full form |
//! |---|---|---|
//! | transform | [`Transform`] | [`TransformOperator`] |
//! | window | [`WindowRule`] | [`WindowOperator`] |
//! | aggregate | [`Aggregate`] | [`AggregateOperator`] |
//! | aggregate that combines two rows | [`Reduce`] | |
//! | aggregate of a whole window | [`WholeWindow`] | [`WholeWindowOperator`] |
//! | process | [`Process`] | [`ProcessOperator`] |
//!
//! The full form adds [settings](trait@Settings), the row's [time](Record), the [key](Group), columns that
//! are chosen in [`Setup`], and errors. The host runs many instances and may replace one between any two
//! calls, so an operator may cache but must not remember.

mod aggregate;
mod bindings;
mod blobs;
mod column;
mod context;
mod error;
#[cfg(target_arch = "wasm32")]
mod exports;
mod host;
mod process;
mod reduce;
mod row;
mod runner;
mod settings;
mod setup;
mod state;
#[cfg(not(target_arch = "wasm32"))]
pub mod testing;
mod time;
mod transform;
mod value;
mod whole_window;
mod window;
mod window_list;
mod zone;

pub use mullion_sdk_macros::{Row, Settings, State, operator};

pub use crate::aggregate::{Aggregate, AggregateOperator};
pub use crate::context::{Cells, Group, Record};
pub use crate::error::{Blame, Error, Result};
pub use crate::host::{Level, count, log};
pub use crate::process::{
    Clock, Context, KeyState, Name, OperatorContext, Process, ProcessOperator, StateMap, Timer,
};
pub use crate::reduce::Reduce;
pub use crate::row::Row;
pub use crate::settings::{Literal, Setting, Settings};
pub use crate::setup::{InputColumn, KeyColumn, OutputColumn, OutputRow, Setup};
pub use crate::state::{Fingerprint, State, StateIdentity};
pub use crate::time::{Date, Duration, Timestamp};
pub use crate::transform::{Emitter, Transform, TransformOperator};
pub use crate::value::{DataType, Value};
pub use crate::whole_window::{WholeWindow, WholeWindowOperator, WindowRows};
pub use crate::window::{Window, WindowKind, WindowOperator, WindowRule};
pub use crate::window_list::Windows;
pub use crate::zone::{Zone, ZoneRules};

/// Everything that an operator needs: `use mullion_sdk::prelude::*`.
pub mod prelude {
    pub use crate::{
        Aggregate, AggregateOperator, Blame, Cells, Clock, Context, DataType, Date, Duration, Emitter, Error,
        Group, InputColumn, KeyColumn, KeyState, Level, Literal, OperatorContext, OutputColumn, OutputRow,
        Process, ProcessOperator, Record, Reduce, Result, Row, Setting, Settings, Setup, State,
        StateIdentity, Timer, Timestamp, Transform, TransformOperator, Value, WholeWindow,
        WholeWindowOperator, Window, WindowKind, WindowOperator, WindowRows, WindowRule, Windows, Zone,
        ZoneRules, count, log, operator,
    };
}

#[cfg(doctest)]
#[doc = include_str!("../../docs/sdk.md")]
struct Manual;

#[cfg(doctest)]
#[doc = include_str!("../../docs/process.md")]
struct ProcessManual;

/// What the macros expand to. It may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use crate::bindings::{aggregate, base, process, transform, window};
    pub use crate::column::{ColumnBuilder, ColumnView};
    #[cfg(target_arch = "wasm32")]
    pub use crate::exports::Exports;
    pub use crate::reduce::Reducing;
    pub use crate::runner::{AggregateRunner, Operator, ProcessRunner, Short, TransformRunner, WindowRunner};
    pub use crate::settings::{SettingInfo, Table, choice};
    pub use crate::state::{decode_length, encode_length, length_size};
    pub use crate::whole_window::Whole;
}

//! The glue between the host's columnar calls and an operator's typed methods.
//!
//! The exports and the native tests both come through here. Everything is generic over the operator, so that
//! its methods are inlined into the loops over rows, which neither allocate nor dispatch.

mod aggregate;
mod process;
mod transform;
mod window;

pub use self::aggregate::AggregateRunner;
pub use self::process::ProcessRunner;
pub use self::transform::TransformRunner;
pub use self::window::WindowRunner;
use crate::bindings::operator::{self, Capability, Description, Manifest};
use crate::bindings::types::Rejection;
use crate::{Error, Literal, Result, Setting, Settings, Setup, host};

/// A type under `#[operator]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an operator",
    note = "put `#[operator]` on its impl"
)]
pub trait Operator {
    /// The glue for its kind and form.
    type Runner: Runner;
    /// Its name.
    const NAME: &'static str;
    /// Its crate's version.
    const VERSION: &'static str;
    /// Its crate's description.
    const SUMMARY: &'static str;
}

/// A configured operator of some kind.
pub trait Runner: Sized + 'static {
    type Settings: Settings;

    fn start(name: &str, settings: Self::Settings, setup: Setup) -> Result<(Self, Description)>;
}

/// The full form of an operator that is written in the short one.
pub struct Short<T>(pub(crate) T);

pub(crate) fn about<O: Operator>() -> Manifest {
    Manifest {
        name: O::NAME.into(),
        version: O::VERSION.into(),
        summary: O::SUMMARY.into(),
        settings: <O::Runner as Runner>::Settings::describe(),
    }
}

pub(crate) fn configure<O: Operator>(setup: operator::Setup) -> Result<(O::Runner, Description)> {
    host::counted(|| {
        let operator::Setup { settings: json, input, key } = setup;
        let settings = Setting::parse(Literal::from_json(&json)?)?;
        drop(json);
        O::Runner::start(O::NAME, settings, Setup::new(input, key))
    })
}

fn capability(name: &str, value: &str) -> Capability {
    Capability { name: name.into(), value: value.into() }
}

#[cold]
fn reject(rejections: &mut Vec<Rejection>, row: usize, error: Error) {
    rejections.push(Rejection { row: row as u32, reason: error.into_message() });
}

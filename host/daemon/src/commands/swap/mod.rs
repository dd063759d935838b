//! `mullion swap`, `promote` and `rollback`.

mod report;
mod settings;

use std::path::Path;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use mullion_engine::request::{SwapMode, SwapReport};
use mullion_model::operator::Settings;
use mullion_model::pipeline::Code;
use mullion_sandbox::read_component;

use crate::admin::{Client, Daemon, SwapRequest};
pub use report::show;
pub use settings::Set;

#[derive(clap::Args)]
pub struct Swap {
    #[command(flatten)]
    target: Target,

    /// A built-in's name or a .wasm file [default: the running component]
    #[arg(required_unless_present_any = ["set", "unset", "reset_state"])]
    operator: Option<String>,

    #[command(flatten)]
    set: Set,

    /// Leave out a setting that would carry over. May be repeated
    #[arg(long, value_name = "KEY")]
    unset: Vec<String>,

    /// Say what would happen, and change nothing
    #[arg(long, group = "mode")]
    dry_run: bool,

    /// Run it beside the running version, and compare their rows
    #[arg(long, group = "mode")]
    shadow: bool,

    /// Drop the operator's state
    #[arg(long, group = "mode")]
    reset_state: bool,
}

/// The operator that a command is about, and how to answer.
#[derive(clap::Args)]
pub struct Target {
    /// The step, and where that is not enough the entry's name
    #[arg(value_name = "STEP[.NAME]")]
    target: String,

    /// Do nothing unless the step is still at this revision, which `mullion status` shows
    #[arg(long, value_name = "REVISION", display_order = 89)]
    expect: Option<String>,

    /// Print the daemon's answer as JSON
    #[arg(long, display_order = 90)]
    json: bool,

    #[command(flatten)]
    daemon: Daemon,
}

impl Swap {
    pub fn execute(self) -> Result<()> {
        let mode = match (self.dry_run, self.shadow, self.reset_state) {
            (true, ..) => SwapMode::DryRun,
            (_, true, _) => SwapMode::Shadow,
            (.., true) => SwapMode::ResetState,
            _ => SwapMode::Live,
        };
        let removed = self.unset.into_iter().map(|key| (key, serde_json::Value::Null));
        let set = removed.chain(self.set.read()?).collect();
        let code = self.operator.map(|operator| Code::named(&operator, Path::new("")));
        let request = request(code, set, mode)?;
        self.target.ask(|client, target| client.swap(target, &request))
    }
}

impl Target {
    pub fn promote(self) -> Result<()> {
        self.ask(Client::promote)
    }

    pub fn rollback(self) -> Result<()> {
        self.ask(Client::rollback)
    }

    fn ask(self, call: impl FnOnce(&Client, &str) -> Result<SwapReport>) -> Result<()> {
        show(&call(&self.daemon.client()?.expecting(self.expect), &self.target)?, self.json)
    }
}

/// A swap to `code`, or with none of the settings alone. A file is read here: the daemon never opens a caller's path.
pub fn request(code: Option<Code>, set: Settings, mode: SwapMode) -> Result<SwapRequest> {
    let (built_in, component) = match code {
        Some(Code::BuiltIn(name)) => (Some(name), None),
        Some(Code::File(path)) => (None, Some(BASE64_STANDARD.encode(read_component(&path)?))),
        None => (None, None),
    };
    Ok(SwapRequest { built_in, component, set, mode })
}

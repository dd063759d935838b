//! The commands, one to a module.

mod check;
mod generate;
mod run;
mod state;

use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a pipeline
    Run(run::Run),
    /// Load and type-check a pipeline, and print its columns. Connects to nothing
    Check(check::Check),
    /// Make up events for an example pipeline
    Generate(generate::Generate),
    /// Back up or restore a pipeline's state
    #[command(subcommand)]
    State(state::State),
}

impl Command {
    pub fn execute(self) -> Result<()> {
        match self {
            Self::Run(command) => command.execute(),
            Self::Check(command) => command.execute(),
            Self::Generate(command) => command.execute(),
            Self::State(command) => command.execute(),
        }
    }
}

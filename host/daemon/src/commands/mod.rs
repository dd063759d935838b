//! The commands, one to a module.

mod build;
mod check;
mod demo;
mod generate;
mod inspect;
mod manuals;
mod new;
mod plan;
mod run;
mod schema;
mod state;
mod status;
mod swap;
mod test;

use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run the shop example on made-up events, and swap an operator under way
    Demo(demo::Demo),
    /// Run a pipeline
    Run(run::Run),
    /// Load and type-check a pipeline, and print its columns. Connects to nothing
    Check(check::Check),
    /// Make up events for an example pipeline
    Generate(generate::Generate),
    /// Start an operator's project, in Rust, Python or JavaScript
    New(new::New),
    /// Build an operator's project into a .wasm file
    Build(build::Build),
    /// Check that an operator keeps the laws that the host relies on, and measure its speed
    Test(test::Test),
    /// Show an operator's kind, version, settings, columns and imports
    Inspect(inspect::Inspect),
    /// Show how a running pipeline is doing
    Status(status::Status),
    /// Show what a running pipeline's file, read again, would change
    Plan(plan::Plan),
    /// Make the changes in a running pipeline's file, all at once
    Apply(plan::Apply),
    /// Replace an operator of a running pipeline, or its settings
    Swap(swap::Swap),
    /// Put a step's shadow live
    Promote(swap::Target),
    /// Drop a step's shadow, or else go back to its previous operator
    Rollback(swap::Target),
    /// Look into, back up or restore a pipeline's state
    #[command(subcommand)]
    State(state::State),
    /// Print the pipeline file's JSON Schema, for editors
    Schema,
    /// Print a shell's completion script
    Completions(manuals::Completions),
    /// Write the manual pages
    Man(manuals::Man),
}

impl Command {
    pub fn execute(self) -> Result<()> {
        match self {
            Self::Demo(command) => command.execute(),
            Self::Run(command) => command.execute(),
            Self::Check(command) => command.execute(),
            Self::Generate(command) => command.execute(),
            Self::New(command) => command.execute(),
            Self::Build(command) => command.execute(),
            Self::Test(command) => command.execute(),
            Self::Inspect(command) => command.execute(),
            Self::Status(command) => command.execute(),
            Self::Plan(command) => command.execute(),
            Self::Apply(command) => command.execute(),
            Self::Swap(command) => command.execute(),
            Self::Promote(target) => target.promote(),
            Self::Rollback(target) => target.rollback(),
            Self::State(command) => command.execute(),
            Self::Schema => schema::print(),
            Self::Completions(command) => command.execute(),
            Self::Man(command) => command.execute(),
        }
    }
}

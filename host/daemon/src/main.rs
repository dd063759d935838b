//! The `mullion` command.

mod admin;
mod allocator;
mod columns;
mod commands;
mod dashboard;
mod exit;
mod laws;
mod logging;
mod pipeline_file;
mod project;
mod reload;
mod running;
mod sandbox;
mod terminal;
mod text_table;
mod user_folders;

use clap::Parser;

/// Stream processing with sandboxed WebAssembly operators that can be replaced while the stream runs.
#[derive(Parser)]
#[command(name = "mullion", version)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,

    /// How to write the log on stderr. MULLION_LOG sets its level
    #[arg(long, global = true, value_enum, default_value_t, value_name = "FORMAT", display_order = 100)]
    log_format: logging::Format,
}

fn main() {
    let cli = Cli::parse();
    let result = logging::start(cli.log_format).and_then(|()| cli.command.execute());
    exit::at_once(exit::report(result));
}

//! `mullion state`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use mullion_engine::request::OpenWindows;

use crate::admin::Daemon;

#[derive(clap::Subcommand)]
pub enum State {
    /// Print a key's open windows in a running pipeline, finished as of now
    Get {
        /// The step
        step: String,
        /// One value for each of its key columns
        #[arg(allow_negative_numbers = true)]
        key: Vec<String>,
        #[command(flatten)]
        daemon: Daemon,
    },
    /// Write a stopped pipeline's last checkpoint to one file
    Export {
        /// The state folder
        dir: PathBuf,
        /// The file to write
        file: PathBuf,
    },
    /// Make a new state folder from an export
    Import {
        /// The file that `export` wrote
        file: PathBuf,
        /// The state folder to make
        dir: PathBuf,
    },
    /// Move a stopped single machine's state into a cluster that has never run
    #[cfg(feature = "kafka")]
    Distribute {
        /// The pipeline's TOML file, with its [cluster] table
        pipeline: PathBuf,
        /// The single machine's state folder [default: .mullion/NAME]
        #[arg(long, value_name = "DIR")]
        state: Option<PathBuf>,
    },
}

impl State {
    pub fn execute(self) -> Result<()> {
        match self {
            Self::Get { step, key, daemon } => print(daemon.client()?.open_windows(&step, &key)?)?,
            Self::Export { dir, file } => {
                mullion_state::export(&dir, &file)?;
                tracing::info!(from = ?dir, to = ?file, "exported the state");
            }
            Self::Import { file, dir } => {
                mullion_state::import(&file, &dir)?;
                tracing::info!(from = ?file, to = ?dir, "imported the state");
            }
            #[cfg(feature = "kafka")]
            Self::Distribute { pipeline, state } => {
                let file = crate::pipeline_file::PipelineFile { path: pipeline, state, ..Default::default() };
                let pipeline = file.load()?;
                let options =
                    mullion_engine::Options { state: file.state_folder(&pipeline), ..Default::default() };
                let tasks = mullion_cluster::distribute(&pipeline, crate::sandbox::open()?, options)?;
                tracing::info!(tasks, "distributed the state; the members can start now");
            }
        }
        Ok(())
    }
}

/// One row to a line. A shadow's rows follow the running version's, and are marked.
fn print(OpenWindows { live, shadow, member, task, .. }: OpenWindows) -> io::Result<()> {
    if let Some(member) = member {
        tracing::info!(member, task, "the key is held by a member");
    }
    let mut shadow = shadow.unwrap_or_default();
    for row in shadow.iter_mut().filter_map(|row| row.as_object_mut()) {
        row.insert("_shadow".into(), true.into());
    }
    let mut stdout = io::stdout().lock();
    live.iter().chain(&shadow).try_for_each(|row| writeln!(stdout, "{row}"))
}

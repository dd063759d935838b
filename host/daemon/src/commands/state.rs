//! `mullion state`.

use std::path::PathBuf;

use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum State {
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
}

impl State {
    pub fn execute(self) -> Result<()> {
        match self {
            Self::Export { dir, file } => {
                mullion_state::export(&dir, &file)?;
                tracing::info!(from = ?dir, to = ?file, "exported the state");
            }
            Self::Import { file, dir } => {
                mullion_state::import(&file, &dir)?;
                tracing::info!(from = ?file, to = ?dir, "imported the state");
            }
        }
        Ok(())
    }
}

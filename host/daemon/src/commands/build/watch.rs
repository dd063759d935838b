//! `--watch`. It polls, which also works on mounted folders and with editors that replace files.

use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, SystemTime};

use anyhow::Result;

use crate::project::Project;
use crate::terminal;

const POLL: Duration = Duration::from_millis(100);

/// Runs `round` now and after every change. A failure is shown, and the next save gets a new chance.
pub fn forever(project: &Project, round: impl Fn() -> Result<()>) -> ! {
    loop {
        // Taken first, so that a save during the build is not missed.
        let built = stamps(project);
        if let Err(error) = round() {
            terminal::say(&format!("error: {error:#}\n"));
        }
        terminal::say("waiting for changes\n");
        let mut latest = built.clone();
        loop {
            sleep(POLL);
            let previous = std::mem::replace(&mut latest, stamps(project));
            // A save may take several writes.
            if latest != built && latest == previous {
                break;
            }
        }
    }
}

fn stamps(project: &Project) -> Vec<(PathBuf, SystemTime, u64)> {
    let stamp = |file: PathBuf| {
        let facts = file.metadata().ok()?;
        Some((file, facts.modified().ok()?, facts.len()))
    };
    project.sources().into_iter().filter_map(stamp).collect()
}

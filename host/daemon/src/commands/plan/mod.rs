//! `mullion plan` and `mullion apply`.

mod report;

use std::io::{self, Write};

use anyhow::Result;
use mullion_engine::change_plan::{self, ChangePlan};

use crate::admin::Daemon;
use crate::logging;

#[derive(clap::Args)]
pub struct Plan {
    /// Print the daemon's answer as JSON
    #[arg(long, display_order = 90)]
    json: bool,

    #[command(flatten)]
    daemon: Daemon,
}

#[derive(clap::Args)]
pub struct Apply {
    /// Let the state of a step, of its entry STEP.NAME or of a source go, if it no longer fits. May be repeated
    #[arg(long, value_name = "STEP")]
    drop_step: Vec<String>,

    /// Give up the rows that a sink has yet to deliver, if they cannot go to a new target. May be repeated
    #[arg(long, value_name = "SINK")]
    drop_sink: Vec<String>,

    /// Do nothing unless the plan is still the one with this digest, which `mullion plan --json` shows
    #[arg(long, value_name = "DIGEST")]
    expect: Option<String>,

    #[command(flatten)]
    output: Plan,
}

impl Plan {
    pub fn execute(self) -> Result<()> {
        let plan = self.daemon.client()?.plan()?;
        self.show(&plan, &report::planned(&plan, self.daemon.given_address()))
    }

    /// Prints the plan, and its warnings on stderr.
    fn show(&self, plan: &ChangePlan, in_words: &str) -> Result<()> {
        plan.warnings.iter().for_each(|warning| logging::warn_user(warning));
        let mut stdout = io::stdout();
        match self.json {
            true => writeln!(stdout, "{}", serde_json::to_string(plan)?)?,
            false => stdout.write_all(in_words.as_bytes())?,
        }
        Ok(())
    }
}

impl Apply {
    pub fn execute(self) -> Result<()> {
        let request = change_plan::Apply {
            drop_steps: self.drop_step,
            drop_sinks: self.drop_sink,
            expect: self.expect,
        };
        let plan = self.output.daemon.client()?.apply(&request)?;
        self.output.show(&plan, &report::applied(&plan))
    }
}

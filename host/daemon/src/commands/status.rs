//! `mullion status`.

use std::fmt::{self, Write as _};
use std::io::{self, Write as _};

use anyhow::Result;
use mullion_engine::status::{OperatorStatus, ShadowStatus, Status as Condition};

use crate::admin::Daemon;
use crate::terminal::{count, printable};

#[derive(clap::Args)]
pub struct Status {
    /// Print all of it as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    daemon: Daemon,
}

impl Status {
    pub fn execute(self) -> Result<()> {
        let client = self.daemon.client()?;
        let text = match self.json {
            true => format!("{:#}\n", client.status::<serde_json::Value>()?),
            false => printable(&describe(&client.status()?)?),
        };
        Ok(io::stdout().write_all(text.as_bytes())?)
    }
}

fn describe(status: &Condition) -> Result<String, fmt::Error> {
    let mut text = match &status.pause_reason {
        Some(reason) => format!("{} is paused until an operator is swapped: {reason}\n", status.name),
        None => format!("{} is running\n", status.name),
    };
    writeln!(
        text,
        "  {} records, {} dead letters",
        count(status.records_processed),
        count(status.dead_letters)
    )?;
    let sinks = status.sinks.iter().filter_map(|sink| sink.trouble.as_ref());
    status
        .source
        .trouble
        .iter()
        .chain(sinks)
        .try_for_each(|trouble| writeln!(text, "  waiting: {trouble}"))?;
    for step in &status.steps {
        writeln!(text, "\n{}: {} rows in, {} out", step.name, count(step.rows_in), count(step.rows_out))?;
        if step.unmigrated > 0 {
            writeln!(text, "  {} accumulators are yet to be migrated", count(step.unmigrated))?;
        }
        if let Some(reason) = step.set_aside_reason.as_ref().filter(|_| step.set_aside > 0) {
            writeln!(text, "  {} set aside: {reason}", count(step.set_aside))?;
        }
        step.operators.iter().try_for_each(|operator| describe_operator(&mut text, operator))?;
    }
    Ok(text)
}

fn describe_operator(text: &mut String, operator: &OperatorStatus) -> fmt::Result {
    writeln!(text, "  {} {}", operator.kind, operator.name)?;
    for it in operator.history.iter().rev().take(3) {
        writeln!(text, "    {} {}  {:.12}  {}  {}", it.operator, it.version, it.sha256, it.time, it.cause)?;
    }
    operator.refusal.iter().try_for_each(|refusal| writeln!(text, "    refused: {refusal}"))?;
    operator.shadow.iter().try_for_each(|shadow| describe_shadow(text, shadow))
}

fn describe_shadow(text: &mut String, shadow: &ShadowStatus) -> fmt::Result {
    let ShadowStatus { operator, version, equal, different, only_live, only_shadow, .. } = shadow;
    writeln!(
        text,
        "    shadow {operator} {version}: {equal} equal, {different} different, {only_live} only live, \
         {only_shadow} only shadow"
    )?;
    shadow.dropped.iter().try_for_each(|reason| writeln!(text, "      dropped: {reason}"))?;
    for sample in &shadow.samples {
        sample.live.iter().try_for_each(|row| writeln!(text, "      live    {row}"))?;
        sample.shadow.iter().try_for_each(|row| writeln!(text, "      shadow  {row}"))?;
    }
    Ok(())
}

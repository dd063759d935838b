//! What a swap did, in words.

use std::io::{self, Write};

use anyhow::Result;
use mullion_engine::request::{Effect, StateFate, SwapReport};

use crate::{logging, terminal};

/// Prints the report, and its warnings on stderr.
pub fn show(report: &SwapReport, as_json: bool) -> Result<()> {
    report.warnings.iter().for_each(|warning| logging::warn_user(warning));
    let text =
        if as_json { serde_json::to_string(report)? + "\n" } else { terminal::printable(&describe(report)) };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

/// All of a report but its warnings.
fn describe(report: &SwapReport) -> String {
    let SwapReport { target, operator, version, sha256, .. } = report;
    let operator = format!("{operator} {version} (sha256 {sha256:.12})");
    let mut text = match report.effect {
        Effect::Live => format!("{target} now runs {operator}\n"),
        Effect::Checked => format!("{target} would take {operator}; nothing has changed\n"),
        Effect::Shadowing => format!("{target} is shadowed by {operator}\n"),
        Effect::ShadowDropped => return format!("{target} is no longer shadowed by {operator}\n"),
    };
    for change in &report.settings {
        text += &format!("  setting  {}\n", terminal::one_line(&change.to_string()));
    }
    text += match report.state {
        StateFate::TakenOver => "  state    taken over\n",
        StateFate::Migrated => "  state    migrated\n",
        StateFate::Reset => "  state    dropped\n",
    };
    if !report.added_columns.is_empty() {
        text += &format!("  adds     {}\n", report.added_columns.join(", "));
    }
    match report.effect {
        Effect::Live => text + &format!("  pause    {:.2} ms\n", report.pause_seconds * 1e3),
        Effect::Shadowing => {
            text + "  next     `mullion status` compares them; then `promote` or `rollback`\n"
        }
        Effect::Checked | Effect::ShadowDropped => text,
    }
}

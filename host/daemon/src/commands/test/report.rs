//! What `mullion test` found, in words.

use std::fmt::{self, Write};

use anyhow::{Result, bail, ensure};
use mullion_sandbox::Component;

use crate::laws::{Finding, Report};
use crate::terminal::count;

pub fn describe(component: &Component, place: Option<&str>, report: &Report) -> Result<String, fmt::Error> {
    let manifest = component.manifest();
    let mut text = format!("{} {} ({})", manifest.name, manifest.version, component.kind());
    place.iter().try_for_each(|place| write!(text, ", as in {place}"))?;
    text.push('\n');
    for (law, finding) in &report.findings {
        match finding {
            Finding::Holds => writeln!(text, "  ok       {law}")?,
            Finding::Skipped => writeln!(text, "  skipped  {law}")?,
            Finding::Broken { rows, how } => {
                writeln!(text, "  FAILED   {law}\n           the smallest input that shows it:")?;
                rows.iter()
                    .zip(1..)
                    .try_for_each(|(row, number)| writeln!(text, "           {number:3}  {row}"))?;
                how.lines().try_for_each(|line| writeln!(text, "           {line}"))?;
            }
        }
    }
    let (rows, rejected) = (count(report.rows as u64), count(report.rejections.len() as u64));
    writeln!(text, "{rows} generated rows, of which it rejected {rejected}")?;
    report.nanos_per_row.iter().try_for_each(|nanos| writeln!(text, "{nanos:.1} ns per record"))?;
    Ok(text)
}

pub fn verdict(report: &Report) -> Result<()> {
    let broken =
        report.findings.iter().filter(|(_, finding)| matches!(finding, Finding::Broken { .. })).count();
    ensure!(broken == 0, "the operator breaks {broken} of the laws that the host relies on");
    match report.rejections.last() {
        Some(reason) if report.rejections.len() == report.rows => bail!(
            "the operator rejected every row, so the laws were not put to the test\n  one reason: {reason}\n  \
             help: pass --pipeline with a pipeline whose source is a file of rows that it takes"
        ),
        _ => Ok(()),
    }
}

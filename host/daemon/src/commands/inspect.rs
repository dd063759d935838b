//! `mullion inspect`.

use std::fmt::{self, Write as _};
use std::io::{self, Write as _};
use std::path::Path;

use anyhow::Result;
use mullion_model::operator::{Description, Limits, StateId};
use mullion_model::pipeline::Code;
use mullion_model::{Diagnostic, Field, Schema};
use mullion_sandbox::{Component, Manifest};

use super::swap::Set;
use crate::columns::configure_alone;
use crate::{sandbox, terminal};

#[derive(clap::Args)]
pub struct Inspect {
    /// A .wasm file, or a built-in's name
    operator: String,

    #[command(flatten)]
    set: Set,
}

impl Inspect {
    pub fn execute(self) -> Result<()> {
        let (settings, none) = (self.set.read()?, Schema::default());
        let component = sandbox::load(&sandbox::open()?, &Code::named(&self.operator, Path::new("")))?;
        let configured = match configure_alone(&component, &settings, &none, &none, Limits::default()) {
            Ok((operator, _)) => Ok(operator.description().clone()),
            Err(refusal) if settings.is_empty() => Err(refusal.error),
            Err(refusal) => return Err(refusal.error.into()),
        };
        Ok(io::stdout().write_all(terminal::printable(&describe(&component, &configured)?).as_bytes())?)
    }
}

fn describe(
    component: &Component,
    configured: &Result<Description, Diagnostic>,
) -> Result<String, fmt::Error> {
    let Manifest { name, version, summary, settings } = component.manifest();
    let mut text = format!("{name} {version}\n");
    if !summary.is_empty() {
        writeln!(text, "{summary}")?;
    }
    writeln!(text, "\nkind    {}\nsha256  {}", component.kind(), component.sha256())?;
    writeln!(text, "size    {} bytes", terminal::count(component.bytes().len() as u64))?;
    let settings = settings.iter().map(|it| {
        let required = if it.required { ", required" } else { "" };
        vec![it.name.clone(), format!("{}{required}", it.data_type), it.summary.clone()]
    });
    section(&mut text, "settings", settings)?;
    match configured {
        Ok(description) => describe_columns_and_state(&mut text, description)?,
        Err(Diagnostic { message, .. }) => {
            writeln!(text, "\ncolumns\n  unknown until it is configured with --set: {message}")?
        }
    }
    section(&mut text, "imports", component.imports().into_iter().map(|import| vec![import]))?;
    Ok(text)
}

fn describe_columns_and_state(text: &mut String, description: &Description) -> fmt::Result {
    let column = |field: &Field| vec![field.name.clone(), field.data_type.to_string()];
    section(text, "reads", description.reads.iter().map(column))?;
    section(text, "writes", description.writes.iter().map(column))?;
    let Some(state) = &description.state else { return Ok(()) };
    let line = |role: &str, id: &StateId| {
        vec![role.to_owned(), id.to_string(), format!("layout {:016x}", id.fingerprint)]
    };
    let forward = description.migrates_from.iter().map(|id| line("migrates from", id));
    let back = description.migrates_back_to.iter().map(|id| line("migrates back to", id));
    section(text, "state", [line("is", state)].into_iter().chain(forward).chain(back))
}

/// A heading over rows, whose cells line up.
fn section(text: &mut String, heading: &str, rows: impl Iterator<Item = Vec<String>>) -> fmt::Result {
    let rows: Vec<Vec<String>> = rows.collect();
    writeln!(text, "\n{heading}{}", if rows.is_empty() { "\n  none" } else { "" })?;
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    rows.iter().try_for_each(|row| {
        let cells = row.iter().enumerate().map(|(column, cell)| format!("  {cell:0$}", width(column)));
        writeln!(text, "{}", cells.collect::<String>().trim_end())
    })
}

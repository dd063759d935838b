//! `mullion schema`.

use std::io::{self, Write};

use anyhow::{Context, Result};
use mullion_model::pipeline::{BuiltInOperator, json_schema};
use mullion_sandbox::{Sandbox, Setting, built_in, built_in_names};
use serde_json::{Value, json};

use crate::sandbox;

pub fn print() -> Result<()> {
    let sandbox = sandbox::open()?;
    let built_ins = built_in_names().map(|name| describe(&sandbox, name)).collect::<Result<Vec<_>>>()?;
    Ok(writeln!(io::stdout(), "{:#}", json_schema(&built_ins))?)
}

/// Asks the operator itself.
fn describe(sandbox: &Sandbox, name: &str) -> Result<BuiltInOperator> {
    let component = sandbox.load(built_in(name).context("a built-in is missing")?.into())?;
    let settings = &component.manifest().settings;
    Ok(BuiltInOperator {
        name: name.into(),
        kind: component.kind(),
        settings: settings.iter().map(|setting| (setting.name.clone(), form(setting))).collect(),
        required: settings.iter().filter(|setting| setting.required).map(|it| it.name.clone()).collect(),
    })
}

/// A manifest names types for people, so only the plainest can be checked.
fn form(Setting { data_type, summary, .. }: &Setting) -> Value {
    let mut schema = json!({ "description": format!("{summary} ({data_type})") });
    let plain = [("bool", "boolean"), ("int", "integer"), ("float", "number"), ("duration", "string")];
    if let Some((_, json_type)) = plain.iter().find(|(name, _)| name == data_type) {
        schema["type"] = (*json_type).into();
    }
    schema
}

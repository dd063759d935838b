//! `mullion test`.

mod report;
mod step;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use mullion_model::pipeline::Code;
use mullion_model::{DataType, Diagnostic, Field, Schema};
use mullion_sandbox::SetupError;
use serde_json::Value;

use self::step::Surroundings;
use super::swap::Set;
use crate::columns::configure_alone;
use crate::laws::{self, Trial};
use crate::{sandbox, terminal};

/// A longer text in the settings is a file's content, and no value of a column.
const MAX_WORD_BYTES: usize = 64;

#[derive(clap::Args)]
pub struct Test {
    /// A .wasm file, or a built-in's name
    operator: String,

    /// Take its settings, columns and some real rows from this pipeline [default: a pipeline.toml beside it]
    #[arg(long, value_name = "FILE")]
    pipeline: Option<PathBuf>,

    #[command(flatten)]
    set: Set,

    /// An input column that it would not find by itself. May be repeated
    #[arg(long, value_name = "NAME=TYPE", value_parser = field)]
    column: Vec<Field>,

    /// A key column. May be repeated
    #[arg(long, value_name = "NAME=TYPE", value_parser = field)]
    key: Vec<Field>,

    /// How many inputs to try each law on
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    cases: u32,

    /// Another seed gives other inputs
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

impl Test {
    pub fn execute(self) -> Result<()> {
        let (code, sandbox) = (Code::named(&self.operator, Path::new("")), sandbox::open()?);
        let component = sandbox::load(&sandbox, &code)?;
        let Surroundings { place, mut settings, input, key, limits, sample, input_names } =
            Surroundings::find(&code, self.pipeline.as_deref(), &sandbox)?;
        settings.extend(self.set.read()?);
        let key = overlay(&key, &self.key);
        let given = overlay(&overlay(&input, &self.column), key.fields());
        let (operator, input) =
            configure_alone(&component, &settings, &given, &key, limits).map_err(advise)?;

        let mut words = input_names;
        collect_words(&settings.into(), &mut words);
        let report =
            laws::check(&Trial { operator, input, key, sample, words, cases: self.cases, seed: self.seed });
        let text = report::describe(&component, place.as_deref(), &report)?;
        io::stdout().write_all(terminal::printable(&text).as_bytes())?;
        report::verdict(&report)
    }
}

fn advise(SetupError { setting, mut error, .. }: SetupError) -> Diagnostic {
    error.help.get_or_insert_with(|| match setting {
        Some(setting) => {
            format!("change the setting `{setting}` with --set, or give its column with --column")
        }
        None => "give it what it needs with --set, --column, --key or --pipeline".into(),
    });
    error
}

fn field(text: &str) -> Result<Field, String> {
    let parsed = text.rsplit_once('=').and_then(|(name, it)| Some(Field::new(name, DataType::named(it)?)));
    parsed.ok_or_else(|| {
        format!("write NAME=TYPE, with one of {}", DataType::ALL.map(DataType::name).join(", "))
    })
}

/// The columns, with these added or in place of those of the same name.
fn overlay(columns: &Schema, fields: &[Field]) -> Schema {
    let kept = columns.fields().iter().filter(|old| fields.iter().all(|new| new.name != old.name));
    kept.chain(fields).cloned().collect()
}

fn collect_words(setting: &Value, words: &mut Vec<String>) {
    match setting {
        Value::String(text) if text.len() <= MAX_WORD_BYTES => words.push(text.clone()),
        Value::Array(items) => items.iter().for_each(|item| collect_words(item, words)),
        Value::Object(table) => table.values().for_each(|item| collect_words(item, words)),
        _ => {}
    }
}

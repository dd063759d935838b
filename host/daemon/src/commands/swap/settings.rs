//! `--set KEY=VALUE`.

use mullion_model::Diagnostic;
use mullion_model::operator::Settings;
use serde_json::{Number, Value};

use crate::pipeline_file::read_text;

#[derive(Clone, clap::Args)]
#[group(skip)]
pub struct Set {
    /// A setting, as TOML or else as a string. `{ file = "PATH" }` is that file's text. May be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Set {
    /// The settings, with the files that they name read.
    pub fn read(&self) -> Result<Settings, Diagnostic> {
        let setting = |text: &String| {
            let malformed = || Diagnostic::new(format!("--set {text:?} is not KEY=VALUE"));
            let (key, value) =
                text.split_once('=').filter(|(key, _)| !key.is_empty()).ok_or_else(malformed)?;
            let value = match value.trim().parse() {
                Ok(parsed) => to_json(parsed),
                Err(_) => Ok(value.into()),
            };
            Ok((
                key.trim().to_owned(),
                value.map_err(|problem| Diagnostic::new(format!("--set {key}: {problem}")))?,
            ))
        };
        self.set.iter().map(setting).collect()
    }
}

fn to_json(value: toml::Value) -> Result<Value, String> {
    Ok(match value {
        toml::Value::String(text) => text.into(),
        toml::Value::Integer(number) => number.into(),
        toml::Value::Float(number) => Number::from_f64(number).ok_or("a number must be finite")?.into(),
        toml::Value::Boolean(flag) => flag.into(),
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(to_json).collect::<Result<_, _>>()?,
        toml::Value::Table(table) => match table.get("file").and_then(toml::Value::as_str) {
            Some(path) if table.len() == 1 => {
                read_text(path.as_ref()).map_err(|error| format!("cannot read {path}: {error}"))?.into()
            }
            _ => table
                .into_iter()
                .map(|(key, value)| Ok((key, to_json(value)?)))
                .collect::<Result<_, String>>()?,
        },
    })
}

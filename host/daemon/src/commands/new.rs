//! `mullion new`.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use mullion_model::Diagnostic;
use mullion_model::operator::Kind;

use crate::project::{self, Language, Project, embedded, sdk};

const MAX_NAME_BYTES: usize = 64;
/// Names that Cargo refuses, or that would hide a crate which an operator needs.
const TAKEN_IN_RUST: &str = "abstract alloc as async await become box break build const continue core crate deps do \
    dyn else enum examples extern false final fn for gen if impl in incremental let loop macro match mod move \
    mullion_sdk mullion_sdk_macros mut override priv proc_macro pub ref return self static std struct super test \
    trait true try type typeof unsafe unsized use virtual where while yield";

#[derive(clap::Args)]
pub struct New {
    /// The name of the operator, and of its folder
    name: String,

    /// What it does in a step
    #[arg(long, default_value = "aggregate", value_parser = kinds())]
    kind: Kind,

    /// What it is written in
    #[arg(long, value_enum, default_value = "rust")]
    lang: Language,
}

fn kinds() -> impl TypedValueParser<Value = Kind> {
    PossibleValuesParser::new(["aggregate", "window", "transform", "process"])
        .try_map(|name| serde_json::from_value::<Kind>(name.into()))
}

impl New {
    pub fn execute(self) -> Result<()> {
        let Self { name, kind, .. } = &self;
        self.check_name()?;
        match fs::create_dir(name) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                return Err(Diagnostic::new(format!("{name} already exists"))
                    .help("choose another name")
                    .into());
            }
            made => made.with_context(|| format!("cannot make the folder {name}"))?,
        }
        // The folder is new, so all that is in it is from here.
        self.fill(Path::new(name)).inspect_err(|_| drop(fs::remove_dir_all(name)))?;
        let code = self.code_and_test().0;
        Ok(writeln!(
            io::stdout(),
            "made the {kind} operator {name}, whose code is in {name}/{code}. Next:\n\n  cd {name}\n  \
             mullion build\n  mullion test {name}.wasm\n  mullion run pipeline.toml",
        )?)
    }

    fn check_name(&self) -> Result<(), Diagnostic> {
        let name = &self.name;
        let is_word =
            |word: &str| !word.is_empty() && word.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9'));
        let refusal = |help| Err(Diagnostic::new(format!("{name:?} cannot be a package's name")).help(help));
        if !name.starts_with(|first: char| first.is_ascii_lowercase())
            || !name.split(['-', '_']).all(is_word)
            || name.len() > MAX_NAME_BYTES
        {
            return refusal(format!(
                "use up to {MAX_NAME_BYTES} lower-case letters and digits, with `-` or `_` between words and a \
                 letter first, such as `order-total`"
            ));
        }
        let taken = match self.lang {
            Language::Rust => TAKEN_IN_RUST,
            Language::Python => "",
            Language::Js => "node_modules",
        };
        if taken.split(' ').any(|taken| taken == name.replace('-', "_")) {
            return refusal(format!("the language reserves it; try `my-{name}`"));
        }
        Ok(())
    }

    /// The operator's file, and the command that runs its unit tests.
    fn code_and_test(&self) -> (&'static str, &'static str) {
        match self.lang {
            Language::Rust => ("src/lib.rs", "cargo test"),
            Language::Python => ("app.py", "python3 -m unittest"),
            Language::Js => ("app.js", "npm test"),
        }
    }

    fn fill(&self, folder: &Path) -> Result<()> {
        let (language, kind, (code, test)) = (self.lang.name(), self.kind.to_string(), self.code_and_test());
        let blanks =
            [("{{name}}", self.name.as_str()), ("{{kind}}", &kind), ("{{code}}", code), ("{{test}}", test)];
        let folders = ["any".to_owned(), format!("{language}/any"), format!("{language}/{kind}")];
        let pipeline = ("pipeline.toml", embedded::file(&format!("templates/pipelines/{kind}.toml"))?);
        let files = folders.iter().flat_map(|from| embedded::folder(&format!("templates/{from}")));
        for (path, text) in files.chain([pipeline]) {
            // Under their real names, these would act on Mullion's own repository.
            let path = if path == "gitignore" { ".gitignore" } else { path.trim_end_matches(".template") };
            let text = blanks.iter().fold(text.to_owned(), |text, (blank, value)| text.replace(blank, value));
            project::write(&folder.join(path), text)?;
        }
        if self.lang == Language::Rust {
            project::write(&folder.join("Cargo.lock"), project::lock_file()?)?;
        }
        sdk::install(&Project::at(folder)?)
    }
}

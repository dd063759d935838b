//! An operator's project: a folder with its code, its language's manifest, and its own copy of the SDK.

mod cargo;
pub mod embedded;
pub mod sdk;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use mullion_model::Diagnostic;
use mullion_model::operator::Kind;
use serde_json::Value;

pub use cargo::lock_file;

/// Folders that tools fill.
const GENERATED: [&str; 4] = ["__pycache__", "node_modules", "target", "venv"];

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Language {
    Rust,
    #[value(alias = "py")]
    Python,
    #[value(alias = "javascript")]
    Js,
}

impl Language {
    /// Its name in `--lang`, and that of its folders in the repository.
    pub fn name(self) -> &'static str {
        match self {
            Self::Rust => "rust",
            Self::Python => "python",
            Self::Js => "js",
        }
    }

    fn manifest(self) -> &'static str {
        match self {
            Self::Rust => "Cargo.toml",
            Self::Python => "pyproject.toml",
            Self::Js => "package.json",
        }
    }

    fn extensions(self) -> &'static [&'static str] {
        match self {
            Self::Rust => &["rs"],
            Self::Python => &["py"],
            Self::Js => &["js", "mjs"],
        }
    }
}

pub struct Project {
    /// An absolute path.
    pub folder: PathBuf,
    pub language: Language,
}

/// What a project's manifest says.
pub struct Manifest {
    pub name: String,
    pub version: String,
    pub summary: String,
    kind: Value,
}

impl Project {
    pub fn at(folder: &Path) -> Result<Self> {
        let mut languages = [Language::Rust, Language::Python, Language::Js].into_iter();
        let language =
            languages.find(|language| folder.join(language.manifest()).is_file()).ok_or_else(|| {
                Diagnostic::new(format!(
                    "{} has no Cargo.toml, pyproject.toml or package.json",
                    folder.display()
                ))
                .help("give the folder of an operator, or make one with `mullion new NAME`")
            })?;
        Ok(Self { folder: folder.canonicalize()?, language })
    }

    pub fn manifest(&self) -> Result<Manifest> {
        let file = self.language.manifest();
        let text =
            fs::read_to_string(self.folder.join(file)).with_context(|| format!("cannot read {file}"))?;
        let parsed: Result<Value, _> = match self.language {
            Language::Js => serde_json::from_str(&text).map_err(|error| error.to_string()),
            _ => toml::from_str(&text).map_err(|error| error.to_string()),
        };
        let all = parsed.map_err(|error| Diagnostic::new(format!("{file}: {}", error.trim_end())))?;
        let (package, ours) = match self.language {
            Language::Rust => (&all["package"], &Value::Null),
            Language::Python => (&all["project"], &all["tool"]["mullion"]),
            Language::Js => (&all, &all["mullion"]),
        };
        let text = |key: &str| package[key].as_str().unwrap_or_default().to_owned();
        // It becomes a file's name, so an npm scope is left out.
        let name = text("name").rsplit('/').next().unwrap_or_default().to_owned();
        if name.is_empty() {
            return Err(Diagnostic::new(format!("{file} names no package")).help("add a `name`").into());
        }
        Ok(Manifest {
            name,
            version: text("version"),
            summary: text("description"),
            kind: ours["kind"].clone(),
        })
    }

    /// The manifest and the source files, the SDK's among them.
    pub fn sources(&self) -> Vec<PathBuf> {
        let (mut files, mut folders) =
            (vec![self.folder.join(self.language.manifest())], vec![self.folder.clone()]);
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                let (name, path) = (entry.file_name().to_string_lossy().into_owned(), entry.path());
                if name.starts_with('.') || GENERATED.contains(&name.as_str()) {
                    continue;
                }
                if entry.file_type().is_ok_and(|it| it.is_dir()) {
                    folders.push(path);
                } else if name
                    .rsplit_once('.')
                    .is_some_and(|(_, it)| self.language.extensions().contains(&it))
                {
                    files.push(path);
                }
            }
        }
        files.sort();
        files
    }
}

impl Manifest {
    /// The world to build for. A Rust crate's code says that itself.
    pub fn kind(&self) -> Result<Kind, Diagnostic> {
        serde_json::from_value(self.kind.clone()).map_err(|_| {
            Diagnostic::new(format!("the manifest of {} does not say what kind of operator it is", self.name)).help(
                "set `kind` to aggregate, window, transform or process, under [tool.mullion] in pyproject.toml \
                 or \"mullion\" in package.json",
            )
        })
    }
}

/// Writes a file, and makes the folders above it.
pub fn write(path: &Path, text: impl AsRef<[u8]>) -> Result<()> {
    let written = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, text));
    written.with_context(|| format!("cannot write {}", path.display()))
}

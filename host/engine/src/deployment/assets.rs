//! Components and their settings, by SHA-256.

use std::collections::BTreeMap;
use std::sync::Arc;

use mullion_model::Diagnostic;
use mullion_model::operator::Settings;
use mullion_model::pipeline::{Code, OperatorSpec};
use mullion_sandbox::{built_in, built_in_names, read_component};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// A component with its settings, each by its SHA-256 in [`Assets`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) code: String,
    pub(crate) settings: String,
}

/// Components and settings by SHA-256. They can be large, so they are stored once and not with each checkpoint.
#[derive(Clone, Default)]
pub(crate) struct Assets(pub(crate) BTreeMap<String, Arc<[u8]>>);

impl Assets {
    fn add(&mut self, bytes: Arc<[u8]>) -> String {
        let sha256 = format!("{:x}", Sha256::digest(&bytes));
        self.0.insert(sha256.clone(), bytes);
        sha256
    }

    /// Its own and those of `other`.
    pub(crate) fn with(&self, other: &Self) -> Self {
        Self(self.0.clone().into_iter().chain(other.0.clone()).collect())
    }

    /// Just those with these digests.
    pub(crate) fn only<'a>(&self, digests: impl IntoIterator<Item = &'a str>) -> Result<Self, Diagnostic> {
        let own = digests.into_iter().map(|sha256| Ok((sha256.to_owned(), self.get(sha256)?.clone())));
        own.collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn add_entry(&mut self, code: Arc<[u8]>, settings: &Settings) -> Entry {
        // The order of an entry's settings means nothing, so it must not make another digest.
        let mut settings = settings.clone();
        settings.sort_keys();
        let settings = serde_json::Value::from(settings).to_string().into_bytes();
        Entry { code: self.add(code), settings: self.add(settings.into()) }
    }

    /// Reads the component that an entry of the pipeline file names.
    pub(crate) fn add_spec(&mut self, spec: &OperatorSpec) -> Result<Entry, Diagnostic> {
        let code = match &spec.code.value {
            Code::BuiltIn(name) => built_in_named(name),
            Code::File(path) => read_component(path),
        };
        Ok(self.add_entry(code.map_err(|error| error.at(&spec.code.place))?, &spec.settings))
    }

    pub(crate) fn get(&self, sha256: &str) -> Result<&Arc<[u8]>, Diagnostic> {
        self.0
            .get(sha256)
            .ok_or_else(|| Diagnostic::new(format!("the state does not hold the operator {sha256}")))
    }

    pub(crate) fn settings(&self, entry: &Entry) -> Result<Settings, Diagnostic> {
        serde_json::from_slice(self.get(&entry.settings)?)
            .map_err(|error| Diagnostic::new(format!("unreadable settings: {error}")))
    }
}

pub(crate) fn built_in_named(name: &str) -> Result<Arc<[u8]>, Diagnostic> {
    let unknown =
        || Diagnostic::new(format!("there is no built-in operator `{name}`, and a path must end in `.wasm`"));
    built_in(name).map(Arc::from).ok_or_else(|| unknown().suggest(name, built_in_names()))
}

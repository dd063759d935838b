//! Errors in what the user asked for. They say what, where and what to do next, and exit with 2.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

/// A place in a pipeline file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Place {
    /// The file as the user named it; empty for what came from no file.
    pub file: Arc<str>,
    /// The line, from 1.
    pub line: usize,
    /// The column in characters, from 1.
    pub column: usize,
    /// The characters to underline.
    pub width: usize,
    /// The line as written, before `${VAR}` is replaced.
    pub text: Arc<str>,
}

/// Where a table's settings stand, by their dotted names, for checks that come after parsing.
pub type Places = BTreeMap<String, Place>;

/// A wrong call or pipeline file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    /// What is wrong.
    pub message: String,
    /// Where.
    pub place: Option<Box<Place>>,
    /// What to do next.
    pub help: Option<String>,
}

impl Diagnostic {
    /// An error with no place and no help yet.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), place: None, help: None }
    }

    /// Points at a place, unless it is in no file.
    pub fn at(mut self, place: &Place) -> Self {
        self.place = (!place.file.is_empty()).then(|| Box::new(place.clone()));
        self
    }

    /// Points at a place, unless it has one already.
    pub fn or_at(self, place: &Place) -> Self {
        if self.place.is_some() { self } else { self.at(place) }
    }

    /// Points at a setting, if the file has it.
    pub fn at_setting(self, places: &Places, name: &str) -> Self {
        match places.get(name) {
            Some(place) => self.at(place),
            None => self,
        }
    }

    /// Says what to do next.
    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into());
        self
    }

    /// Suggests the known name that is nearest to a wrong one, or lists them all where none is near.
    pub fn suggest<'a>(self, wrong: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        let known: Vec<&str> = known.into_iter().collect();
        let distance = |name: &str| strsim::damerau_levenshtein(&wrong.to_lowercase(), &name.to_lowercase());
        match known.iter().min_by_key(|name| distance(name)) {
            None => self,
            Some(name) if distance(name) <= wrong.len().div_ceil(3) => {
                self.help(format!("did you mean `{name}`?"))
            }
            Some(_) => self.help(format!("use one of `{}`", known.join("`, `"))),
        }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        if let Some(Place { file, line, column, width, text }) = self.place.as_deref() {
            let margin = " ".repeat(line.to_string().len());
            let (indent, marks) = (" ".repeat(column.saturating_sub(1)), "^".repeat(*width.max(&1)));
            write!(f, "\n  --> {file}:{line}:{column}\n  {line} | {text}\n  {margin} | {indent}{marks}")?;
        }
        self.help.iter().try_for_each(|help| write!(f, "\n  help: {help}"))
    }
}

impl std::error::Error for Diagnostic {}

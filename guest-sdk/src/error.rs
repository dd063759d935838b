//! The one error type of operators.

use std::fmt::Display;

/// A result whose error is an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operator cannot be configured, will not take a row, or cannot finish a window.
///
/// Anything that can be displayed converts into it, so `?` works on any error and on plain text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Details {
    setting: Option<String>,
    message: String,
}

impl Error {
    /// An error that says `message`.
    #[cold]
    pub fn new(message: impl Display) -> Self {
        Self(Box::new(Details { setting: None, message: message.to_string() }))
    }

    /// An error in a setting, whose line the host then shows.
    #[cold]
    pub fn in_setting(setting: &str, message: impl Display) -> Self {
        Self::new(message).blaming(setting)
    }

    /// What went wrong.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The setting to blame.
    pub fn setting(&self) -> Option<&str> {
        self.0.setting.as_deref()
    }

    /// Blames `setting`. One that was blamed before lies within it, and moves into the message.
    fn blaming(mut self, setting: &str) -> Self {
        if let Some(inner) = self.0.setting.replace(setting.to_owned()) {
            self.0.message = format!("{inner}: {}", self.0.message);
        }
        self
    }

    pub(crate) fn into_message(self) -> String {
        self.0.message
    }
}

impl<E: Display> From<E> for Error {
    fn from(error: E) -> Self {
        Self::new(error)
    }
}

/// Lays an error at a setting's door: `Zone::named(&settings.zone).blame("zone")?`.
pub trait Blame<T> {
    /// Names the setting that caused the error, if there is one.
    fn blame(self, setting: &str) -> Result<T>;
}

impl<T, E: Into<Error>> Blame<T> for Result<T, E> {
    fn blame(self, setting: &str) -> Result<T> {
        self.map_err(|error| error.into().blaming(setting))
    }
}

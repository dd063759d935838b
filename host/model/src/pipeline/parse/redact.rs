//! Hides what may be a secret in a file's text, so that any line of it can be quoted.
//!
//! It goes by the text as well as by the parsed tables, since a secret may stand under a misspelt key or in a
//! line that does not parse.

use std::ops::Range;

use toml::de::{DeTable, DeValue};

use super::variables;
use crate::pipeline::Secret;

/// Parts of the names of settings whose values are secret.
const SECRET_WORDS: [&str; 16] = [
    "passw",
    "passphrase",
    "secret",
    "token",
    "credential",
    "jaas",
    "key.pem",
    "api_key",
    "apikey",
    "access_key",
    "private_key",
    "signing_key",
    "hmac",
    "salt",
    "oauthbearer",
    "url",
];

impl Secret {
    /// Whether a setting of this name may hold one.
    pub fn is_suggested_by(name: &str) -> bool {
        let name = name.to_ascii_lowercase();
        SECRET_WORDS.iter().any(|word| name.contains(word))
    }
}

/// The text with `*` for each byte of a secret, so that spans still fit.
pub(super) fn redact(text: &str, root: &DeTable<'_>, well_formed: bool) -> String {
    let mut secrets = Vec::new();
    find_properties(root, false, &mut secrets);
    let (mut start, mut under_properties) = (0, false);
    for line in text.split_inclusive('\n') {
        let (lower, end) = (line.to_ascii_lowercase(), start + line.len());
        if let (Some(scheme), Some(at)) = (line.find("://"), line.rfind('@')) {
            secrets.push(start + scheme + 3..start + at);
        }
        if line.trim_start().starts_with('[') {
            under_properties = line.contains("properties");
        }
        let mut key_start = 0;
        for (equals, _) in line.match_indices('=') {
            let key = lower[key_start..equals].rsplit([',', '{']).next().unwrap_or_default();
            key_start = equals;
            let unparsed_property = !well_formed && (under_properties || key.contains("properties"));
            let has_login = key.contains("brokers") && line[equals..].contains('@');
            if unparsed_property || has_login || Secret::is_suggested_by(key) {
                let value = end - line[equals + 1..].trim_start().len();
                let value_end = string_len(&text[value..]).map_or(end, |len| value + len);
                // A stray quote may be the very fault, with the rest of the secret after it.
                secrets.push(value..if well_formed { value_end } else { value_end.max(end) });
            }
        }
        start = end;
    }

    let mut hidden = vec![false; text.len()];
    for secret in secrets {
        if text.get(secret.clone()).is_some_and(|value| !is_variable(value)) {
            hidden[secret].fill(true);
        }
    }
    let mut redacted = String::with_capacity(text.len());
    for (index, character) in text.char_indices() {
        if hidden[index] && !matches!(character, '\n' | '\r' | '"') {
            redacted.extend(std::iter::repeat_n('*', character.len_utf8()));
        } else {
            redacted.push(character);
        }
    }
    redacted
}

/// Finds every value under a table named `properties`.
fn find_properties(table: &DeTable<'_>, inside: bool, secrets: &mut Vec<Range<usize>>) {
    for (key, value) in table {
        let inside = inside || key.get_ref() == "properties";
        match value.get_ref() {
            DeValue::Table(table) => find_properties(table, inside, secrets),
            _ if inside => secrets.push(value.span()),
            _ => {}
        }
    }
}

/// The length of the TOML string that the text starts with. One that is never closed takes all of the text.
fn string_len(text: &str) -> Option<usize> {
    let quote = ["\"\"\"", "'''", "\"", "'"].into_iter().find(|quote| text.starts_with(quote))?;
    let text = if quote.len() == 1 { text.lines().next()? } else { text };
    let mut index = quote.len();
    while let Some(rest) = text.as_bytes().get(index..) {
        if rest.starts_with(quote.as_bytes()) {
            return Some(index + quote.len());
        }
        index += if rest.starts_with(b"\\") && quote.starts_with('"') { 2 } else { 1 };
    }
    Some(text.len())
}

fn is_variable(value: &str) -> bool {
    let name =
        value.trim().trim_matches(['"', '\'']).strip_prefix("${").and_then(|rest| rest.strip_suffix('}'));
    name.is_some_and(variables::is_name)
}

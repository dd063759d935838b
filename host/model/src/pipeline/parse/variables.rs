//! `${VAR}` and `${VAR:-default}` in a string. `$${` stands for a literal `${`.

use super::{Environment, Result};
use crate::Diagnostic;

/// Replaces the variables in a string. A variable's value is taken as it is, and never searched for more.
pub(super) fn expand(mut text: &str, environment: &dyn Environment) -> Result<String> {
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once("${") {
        expanded.push_str(before);
        if before.ends_with('$') {
            expanded.push('{');
            text = after;
        } else {
            let end = closing_brace(after).ok_or_else(malformed)?;
            expanded.push_str(&value(&after[..end], environment)?);
            text = &after[end + 1..];
        }
    }
    Ok(expanded + text)
}

/// Whether the text can name a variable.
pub(super) fn is_name(name: &str) -> bool {
    name.starts_with(|first: char| !first.is_ascii_digit())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// Skips pairs of braces, as a default may be a key template.
fn closing_brace(text: &str) -> Option<usize> {
    let mut depth = 1;
    text.bytes().position(|byte| {
        depth += i64::from(byte == b'{') - i64::from(byte == b'}');
        depth == 0
    })
}

fn value(reference: &str, environment: &dyn Environment) -> Result<String> {
    let (name, default) =
        reference.split_once(":-").map_or((reference, None), |(name, rest)| (name, Some(rest)));
    if !is_name(name) || reference.contains("${") {
        return Err(malformed());
    }
    match (environment.variable(name), default) {
        (value, Some(default)) => {
            Ok(value.filter(|value| !value.is_empty()).unwrap_or_else(|| default.into()))
        }
        (Some(value), None) => Ok(value),
        (None, None) => Err(Diagnostic::new(format!("the variable {name} is not set"))
            .help(format!("set it, or give it a default: ${{{name}:-default}}"))),
    }
}

fn malformed() -> Diagnostic {
    Diagnostic::new("`${` does not start a well-formed variable").help(
        "write ${NAME} or ${NAME:-default}, with no variable in the default; for a literal `${`, write `$${`",
    )
}

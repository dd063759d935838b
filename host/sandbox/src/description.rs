//! Checks what `configure` answers.

use std::time::Duration;

use mullion_model::operator::{Description, Kind, Settings, StateId};
use mullion_model::{DataType, Diagnostic, Field, Schema};

use crate::text::{is_name, plain};
use crate::{SetupError, wire};

const MAX_COLUMNS: usize = 1024;
const MAX_MIGRATIONS: usize = 256;
const MAX_NAME_BYTES: usize = 1024;
/// Names by which output marks a withdrawn or partial row.
const RESERVED_COLUMNS: [&str; 2] = ["_op", "_partial"];
const UPGRADE: &str = "it may have been built for a later Mullion";

/// An error's message has the operator as its subject, and leaves it out.
pub(crate) fn check(answer: &wire::Description, kind: Kind) -> Result<Description, Diagnostic> {
    let mut description = Description {
        reads: fields(&answer.reads)?,
        writes: fields(&answer.writes)?,
        state: answer.state.as_ref().map(state).transpose()?,
        migrates_from: states(&answer.migrates_from)?,
        migrates_back_to: states(&answer.migrates_back_to)?,
        ..Description::default()
    };
    for capability in &answer.capabilities {
        grant(&mut description, capability, kind)?;
    }
    if kind == Kind::Window && answer.capabilities.len() > 1 {
        return Err(Diagnostic::new(
            "asks for more than one capability, and a window operator may have only one",
        ));
    }
    let migrates = !(answer.migrates_from.is_empty() && answer.migrates_back_to.is_empty());
    match kind {
        Kind::Aggregate | Kind::Process if answer.state.is_none() => {
            Err(Diagnostic::new("does not declare its state"))
        }
        Kind::Transform | Kind::Window if answer.state.is_some() || migrates => {
            Err(Diagnostic::new(format!("declares state, which a {kind} cannot have")))
        }
        _ => check_writes(&description.writes).map(|()| description),
    }
}

fn grant(description: &mut Description, capability: &wire::Capability, kind: Kind) -> Result<(), Diagnostic> {
    match (kind, capability.name.as_str()) {
        (Kind::Transform, "replaces-columns") => description.replaces_columns = true,
        (Kind::Transform, "one-to-many") => description.one_to_many = true,
        (Kind::Window, "merging") => description.merging = true,
        (Kind::Window, "slices") => description.slices = true,
        (Kind::Window, "ordinals") => description.ordinals = true,
        (Kind::Window, "endless") => description.endless = true,
        (Kind::Aggregate, "whole-window") => description.whole_window = true,
        (Kind::Process, "ordered") => description.ordered = true,
        (Kind::Process, "keeps-columns") => description.keeps_columns = true,
        (Kind::Window, "keeps-for") => {
            description.keeps_for = capability.value.parse().map(Duration::from_millis).map_err(|_| {
                Diagnostic::new(format!(
                    "asks to keep windows for `{}` milliseconds",
                    plain(&capability.value)
                ))
            })?;
        }
        (_, name) => {
            let message = format!("asks for the capability `{}`, which no {kind} can have", plain(name));
            return Err(Diagnostic::new(message).help(UPGRADE));
        }
    }
    Ok(())
}

fn fields(fields: &[wire::Field]) -> Result<Vec<Field>, Diagnostic> {
    if fields.len() > MAX_COLUMNS {
        return Err(Diagnostic::new(format!("declares more than {MAX_COLUMNS} columns")));
    }
    let field = |wire::Field { name, data_type }: &wire::Field| {
        let unknown =
            || format!("gives the column `{}` the unknown type `{}`", plain(name), plain(data_type));
        Ok(Field::new(
            name,
            DataType::named(data_type).ok_or_else(|| Diagnostic::new(unknown()).help(UPGRADE))?,
        ))
    };
    fields.iter().map(field).collect()
}

fn check_writes(writes: &[Field]) -> Result<(), Diagnostic> {
    for (index, Field { name, .. }) in writes.iter().enumerate() {
        if !is_name(name, MAX_NAME_BYTES) || RESERVED_COLUMNS.contains(&name.as_str()) {
            return Err(Diagnostic::new(format!(
                "writes `{}`, which cannot be a column's name",
                plain(name)
            )));
        }
        if writes[..index].iter().any(|earlier| earlier.name == *name) {
            return Err(Diagnostic::new(format!("writes two columns named `{name}`")));
        }
    }
    Ok(())
}

fn states(states: &[wire::StateId]) -> Result<Vec<StateId>, Diagnostic> {
    if states.len() > MAX_MIGRATIONS {
        return Err(Diagnostic::new(format!("declares more than {MAX_MIGRATIONS} migrations")));
    }
    states.iter().map(state).collect()
}

fn state(state: &wire::StateId) -> Result<StateId, Diagnostic> {
    if !is_name(&state.name, MAX_NAME_BYTES) {
        return Err(Diagnostic::new(format!(
            "declares `{}`, which cannot be a state's name",
            plain(&state.name)
        )));
    }
    Ok(StateId { name: state.name.clone(), version: state.version, fingerprint: state.fingerprint })
}

/// Checks that the input has the columns that an operator reads, and blames the setting that names one.
pub(crate) fn check_reads(
    operator: &str,
    reads: &[Field],
    input: &Schema,
    settings: &Settings,
) -> Result<(), SetupError> {
    for read in reads {
        let (name, wanted) = (plain(&read.name), read.data_type);
        let error = match input.field(&read.name).map(|field| field.data_type) {
            Some(found) if found == wanted || (found, wanted) == (DataType::Int, DataType::Float) => continue,
            Some(found) => {
                Diagnostic::new(format!("`{operator}` reads `{name}` as {wanted}, but it is {found}"))
                    .help(format!("use a column of type {wanted}"))
            }
            None => Diagnostic::new(format!("`{operator}` reads the column `{name}`, which its input lacks"))
                .suggest(&name, input.names()),
        };
        let setting = settings.iter().find(|(_, value)| value.as_str() == Some(&read.name));
        let setting = setting.map(|(name, _)| name.clone());
        return Err(SetupError { setting, wanted: Some(Box::new(read.clone())), error });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(answer: wire::Description, kind: Kind) -> String {
        check(&answer, kind).unwrap_err().message
    }

    fn asking(capabilities: &[(&str, &str)]) -> wire::Description {
        let capability =
            |&(name, value): &(&str, &str)| wire::Capability { name: name.into(), value: value.into() };
        wire::Description {
            capabilities: capabilities.iter().map(capability).collect(),
            ..Default::default()
        }
    }

    fn writing(fields: &[(&str, &str)]) -> wire::Description {
        let field = |&(name, data_type): &(&str, &str)| wire::Field {
            name: name.into(),
            data_type: data_type.into(),
        };
        wire::Description { writes: fields.iter().map(field).collect(), ..Default::default() }
    }

    #[test]
    fn capabilities_must_be_known_for_the_kind_and_fit_together() {
        assert!(refusal(asking(&[("teleport", "")]), Kind::Window).contains("`teleport`"));
        assert!(refusal(asking(&[("slices", "")]), Kind::Transform).contains("no transform can have"));
        assert!(refusal(asking(&[("slices", ""), ("merging", "")]), Kind::Window).contains("more than one"));
        assert!(refusal(asking(&[("keeps-for", "-1")]), Kind::Window).contains("`-1`"));
        assert_eq!(check(&asking(&[("keeps-for", "5")]), Kind::Window).unwrap().keeps_for.as_millis(), 5);
    }

    #[test]
    fn written_columns_need_a_known_type_and_a_plain_name_of_their_own() {
        assert!(refusal(writing(&[("a", "decimal")]), Kind::Window).contains("unknown type `decimal`"));
        assert!(refusal(writing(&[("a", "int"), ("a", "int")]), Kind::Window).contains("two columns"));
        assert!(refusal(writing(&[("a", "int"); 1025]), Kind::Window).contains("more than 1024"));
        for name in ["", "_op", "a\nb"] {
            assert!(refusal(writing(&[(name, "int")]), Kind::Window).contains("cannot be a column's name"));
        }
    }

    #[test]
    fn only_aggregates_and_process_operators_have_state() {
        assert_eq!(refusal(wire::Description::default(), Kind::Process), "does not declare its state");
        assert_eq!(refusal(wire::Description::default(), Kind::Aggregate), "does not declare its state");
        let state = Some(wire::StateId { name: "sum".into(), version: 1, fingerprint: 0 });
        let stateful = wire::Description { state, ..Default::default() };
        assert_eq!(refusal(stateful, Kind::Window), "declares state, which a window cannot have");
    }
}

//! Finds the step, slot or key that a request names in text.

use arrow_array::{
    BinaryArray, BooleanArray, Date32Array, Float64Array, Int64Array, StringArray, TimestampMillisecondArray,
};
use base64::Engine as _;
use mullion_model::key::Keys;
use mullion_model::operator::{Kind, Settings};
use mullion_model::time::{DAY_MILLIS, parse_iso};
use mullion_model::{Column, DataType, Diagnostic, Field};

use super::settings::setting_named;
use crate::deployment::{DeployedStep, Slot};
use crate::program::Program;
use crate::request::RequestError;

/// The position of `name` among the steps' `names`.
pub(crate) fn step_named<'a>(
    names: impl Iterator<Item = &'a str> + Clone,
    name: &str,
) -> Result<usize, RequestError> {
    let unknown = || Diagnostic::new(format!("there is no step `{name}`")).suggest(name, names.clone());
    names.clone().position(|known| known == name).ok_or_else(|| RequestError::NotFound(unknown()))
}

/// The step of `STEP` or `STEP.NAME`, and the slots that it may mean.
pub(crate) fn slots_named(program: &Program, target: &str) -> Result<(usize, Vec<usize>), RequestError> {
    let (step_name, name) = target.split_once('.').map_or((target, None), |(step, name)| (step, Some(name)));
    let step = step_named(program.steps.iter().map(|step| step.name()), step_name)?;
    let slots = &program.steps[step].deployed.slots;
    let mut named: Vec<usize> =
        (0..slots.len()).filter(|&slot| name.is_none_or(|name| slots[slot].name == name)).collect();
    // An entry keeps its name through a swap, but users think of it by what runs there.
    if named.is_empty() {
        let runs = |slot: usize| program.steps[step].operators[slot].operator.component().manifest();
        named.extend((0..slots.len()).filter(|&slot| Some(runs(slot).name.as_str()) == name));
    }
    match name {
        _ if slots.is_empty() => Err(RequestError::Refused(Diagnostic::new(format!(
            "step `{step_name}` is a union, and has no operator"
        )))),
        Some(name) if named.is_empty() => {
            let unknown = Diagnostic::new(format!("step `{step_name}` has no entry `{name}`"));
            Err(RequestError::NotFound(unknown.suggest(name, slots.iter().map(|slot| slot.name.as_str()))))
        }
        _ => Ok((step, named)),
    }
}

/// The one slot of a target that takes an operator of this kind.
pub(super) fn slot_for(program: &Program, target: &str, kind: Kind) -> Result<(usize, usize), RequestError> {
    let (step, named) = slots_named(program, target)?;
    let deployed = &program.steps[step].deployed;
    let listed = |slots: &[usize], show: &dyn Fn(&Slot) -> String| {
        Vec::from_iter(slots.iter().map(|&slot| show(&deployed.slots[slot]))).join(" or ")
    };
    let fitting: Vec<usize> =
        named.iter().copied().filter(|&slot| deployed.slots[slot].kind == kind).collect();
    Err(RequestError::Refused(match fitting[..] {
        [slot] => return Ok((step, slot)),
        [] => Diagnostic::new(format!(
            "this component is of the kind {kind}, and `{target}` takes the kind {}",
            listed(&named, &|slot| slot.kind.to_string())
        )),
        _ => Diagnostic::new(format!("step `{target}` has several entries of the kind {kind}")).help(
            format!("name one: {}", listed(&fitting, &|slot| format!("{}.{}", deployed.name, slot.name))),
        ),
    }))
}

/// The one slot of a target that a change of these settings can mean.
pub(super) fn slot_with(
    program: &Program,
    target: &str,
    set: &Settings,
) -> Result<(usize, usize), RequestError> {
    let (step, named) = slots_named(program, target)?;
    let deployed = &program.steps[step].deployed;
    let fits = |&slot: &usize| {
        let manifest = program.steps[step].operators[slot].operator.component().manifest();
        // With no settings, it is the state that is to be reset.
        (!set.is_empty() || deployed.slots[slot].state.is_some())
            && set.keys().all(|path| setting_named(manifest, path).is_some())
    };
    match (&named[..], &Vec::from_iter(named.iter().copied().filter(fits))[..]) {
        (&[slot], _) | (_, &[slot]) => Ok((step, slot)),
        _ => {
            let names = named.iter().map(|&slot| format!("{target}.{}", deployed.slots[slot].name));
            Err(RequestError::Refused(
                Diagnostic::new(format!("it is not clear which entry of step `{target}` is meant"))
                    .help(format!("name one: {}", Vec::from_iter(names).join(" or "))),
            ))
        }
    }
}

/// The bytes of a step's key, from one value for each of its columns.
pub(crate) fn key_bytes(step: &DeployedStep, values: &[String]) -> Result<Vec<u8>, Diagnostic> {
    let name = &step.name;
    let Some(key) = &step.key else {
        return Err(Diagnostic::new(format!(
            "step `{name}` is a {}, and has no state",
            step.kind().map_or("union", |_| "transform")
        )));
    };
    if values.len() != key.fields().len() {
        let columns = Vec::from_iter(key.names()).join(", ");
        return Err(Diagnostic::new(format!("step `{name}` is keyed by ({columns})"))
            .help("give one value for each key column"));
    }
    let column = |(field, text): (&Field, &String)| {
        let wrong = || {
            Diagnostic::new(format!(
                "the key column `{}` is of the type {}, which {text:?} is not",
                field.name, field.data_type
            ))
        };
        parse(field.data_type, text).ok_or_else(wrong)
    };
    let columns: Vec<Column> = key.fields().iter().zip(values).map(column).collect::<Result<_, _>>()?;
    Ok(Keys::encode(&Vec::from_iter(&columns), 1).bytes.get(0).to_vec())
}

/// Reads a value as JSON output writes it.
fn parse(data_type: DataType, text: &str) -> Option<Column> {
    Some(match data_type {
        DataType::String => Column::String(StringArray::from(vec![text])),
        _ if text == "null" => Column::nulls(data_type, 1),
        DataType::Int => Column::Int(Int64Array::from(vec![text.parse::<i64>().ok()?])),
        DataType::Float => Column::Float(Float64Array::from(vec![text.parse::<f64>().ok()?])),
        DataType::Bool => Column::Bool(BooleanArray::from(vec![text.parse::<bool>().ok()?])),
        DataType::Timestamp => Column::Timestamp(TimestampMillisecondArray::from(vec![
            text.parse().ok().or_else(|| Some(parse_iso(text)?.0))?,
        ])),
        DataType::Date => Column::Date(Date32Array::from(vec![
            parse_iso(&format!("{text}T00:00:00Z"))?.0.div_euclid(DAY_MILLIS) as i32,
        ])),
        DataType::Bytes => {
            Column::Bytes(BinaryArray::from_vec(vec![&base64::prelude::BASE64_STANDARD.decode(text).ok()?]))
        }
    })
}

//! What to do with each value of a writer's schema.

use mullion_model::DataType;
use mullion_model::source::MAX_NESTING;

use super::schema::{Record, Scalar, Schema, Type, TypeId};
use crate::decode::Fields;

/// Unions of named records can multiply the steps at each level of a path.
const MAX_STEPS: usize = 1 << 18;

/// The numbers in its cases are those of fields.
pub(super) enum Step {
    Skip {
        data_type: TypeId,
        depth: usize,
    },
    /// This and the next four are shortcuts for the commonest values.
    Null,
    SkipString,
    String(usize),
    Double(usize),
    IsoTime(usize),
    Scalar(Scalar, Vec<usize>),
    /// A value that its field cannot take, and why. The step skips it.
    Misfit(Box<Step>, String),
    Record(Vec<Step>),
    Union(Vec<Step>),
    /// For the keys that are wanted, and for all others.
    Map(Vec<(String, Step)>, Box<Step>),
    /// An array, each of whose elements is a row.
    Explode(Box<Step>),
}

/// How to read the records of one schema into the declared fields.
pub struct Plan {
    pub(super) schema: Schema,
    pub(super) root: Step,
}

impl Plan {
    /// Takes the text of the writer's schema, after those that it refers to. The error reads on from "its
    /// schema".
    pub fn new(texts: &[String], fields: &Fields) -> Result<Self, String> {
        let mut schema = Schema::default();
        let root = texts.iter().try_fold(None, |_, text| schema.add(text).map(Some));
        let root = root.map_err(|why| format!("is not valid: {why}"))?.ok_or("is empty")?;
        let outer = fields.outer.iter().map(|&field| Want::new(&fields.readers[field].from, Some(field)));
        let wants: Vec<_> = outer.chain(fields.list.iter().map(|list| Want::new(list, None))).collect();
        let root = Planner { schema: &schema, fields, steps: 0 }.step(root, &wants, 0)?;
        Ok(Self { schema, root })
    }
}

#[derive(Clone, Copy)]
struct Want<'a> {
    /// The rest of its path. It is empty at the value that is wanted.
    path: &'a str,
    /// `None` for the list to explode.
    field: Option<usize>,
}

impl<'a> Want<'a> {
    fn new(path: &'a str, field: Option<usize>) -> Self {
        Self { path, field }
    }

    /// What is wanted of the member with this name.
    fn within(self, name: &str) -> Option<Self> {
        let rest = self.path.strip_prefix(name).filter(|_| !name.is_empty())?;
        Some(Self { path: if rest.is_empty() { rest } else { rest.strip_prefix('.')? }, ..self })
    }
}

struct Planner<'a> {
    schema: &'a Schema,
    fields: &'a Fields,
    steps: usize,
}

impl Planner<'_> {
    fn step(&mut self, data_type: TypeId, wants: &[Want], depth: usize) -> Result<Step, String> {
        self.steps += 1;
        if self.steps > MAX_STEPS || depth > MAX_NESTING {
            return Err("has too many ways that lead to the declared fields".into());
        }
        let (skip, readers) = (Step::Skip { data_type, depth }, &self.fields.readers);
        let here = || wants.iter().filter(|want| want.path.is_empty());
        let takers: Vec<usize> = here().filter_map(|want| want.field).collect();
        let is_list = here().any(|want| want.field.is_none());
        let misfit = |skip, field: usize, found: &str| {
            let reader = &readers[field];
            Step::Misfit(
                Box::new(skip),
                format!("{reader} is {found}, but is declared as `{}`", reader.data_type),
            )
        };
        Ok(match (self.schema.get(data_type), &takers[..]) {
            (Type::Scalar(Scalar::Null), _) => Step::Null,
            (Type::Scalar(Scalar::String), []) => Step::SkipString,
            _ if wants.is_empty() => skip,
            (Type::Union(branches), _) => Step::Union(
                branches.iter().map(|&branch| self.step(branch, wants, depth)).collect::<Result<_, _>>()?,
            ),
            // A few bytes could claim any number of rows.
            (&Type::Array(item), _) if is_list && self.schema.fixed_size(item) == Some(0) => Step::Misfit(
                Box::new(skip),
                "the list to explode has a type of element that holds nothing".into(),
            ),
            (&Type::Array(item), _) if is_list => {
                let inner = self.fields.inner.iter().map(|(field, path)| Want::new(path, Some(*field)));
                Step::Explode(Box::new(self.step(item, &inner.collect::<Vec<_>>(), depth + 1)?))
            }
            (Type::Scalar(_) | Type::Array(_), []) => skip,
            (Type::Scalar(Scalar::String), &[field]) if readers[field].data_type == DataType::String => {
                Step::String(field)
            }
            (Type::Scalar(Scalar::String), &[field]) if readers[field].data_type == DataType::Timestamp => {
                Step::IsoTime(field)
            }
            (Type::Scalar(Scalar::Double), &[field]) => Step::Double(field),
            (Type::Scalar(scalar), _) => Step::Scalar(scalar.clone(), takers),
            (Type::Array(_), &[field, ..]) => misfit(skip, field, "an array"),
            (Type::Record(_), &[field, ..]) => misfit(skip, field, "a record"),
            (Type::Map(_), &[field, ..]) => misfit(skip, field, "a map"),
            (Type::Record(record), []) => self.record(record, wants, depth + 1)?,
            (&Type::Map(value), []) => self.map(value, wants, depth + 1)?,
        })
    }

    /// A member that was renamed is still found by an alias, unless another has that name.
    fn record(&mut self, record: &Record, wants: &[Want], depth: usize) -> Result<Step, String> {
        let is_named = |want: &&Want| record.members.iter().any(|member| want.within(&member.name).is_some());
        let (named, others): (Vec<&Want>, Vec<&Want>) = wants.iter().partition(is_named);
        let mut steps = Vec::new();
        for member in &record.members {
            let by_name = named.iter().filter_map(|want| want.within(&member.name));
            let by_alias =
                others.iter().filter_map(|want| member.aliases.iter().find_map(|name| want.within(name)));
            let step = self.step(member.data_type, &by_name.chain(by_alias).collect::<Vec<_>>(), depth)?;
            if !matches!(step, Step::Skip { .. } | Step::Null)
                || self.schema.fixed_size(member.data_type) != Some(0)
            {
                steps.push(step);
            }
        }
        Ok(Step::Record(steps))
    }

    /// As in JSON, `a.b` is the key `b` of the value at `a`, and also the key `a.b`.
    fn map(&mut self, value: TypeId, wants: &[Want], depth: usize) -> Result<Step, String> {
        let mut keys: Vec<&str> =
            wants.iter().flat_map(|want| want.path.split('.').take(1).chain([want.path])).collect();
        keys.sort_unstable();
        keys.dedup();
        let mut entries = Vec::new();
        for key in keys {
            let inner: Vec<_> = wants.iter().filter_map(|want| want.within(key)).collect();
            entries.push((key.into(), self.step(value, &inner, depth)?));
        }
        Ok(Step::Map(entries, Box::new(self.step(value, &[], depth)?)))
    }
}

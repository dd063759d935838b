//! What to do with each value of a writer's schema.

use mullion_model::DataType;
use mullion_model::pipeline::path_within;
use mullion_model::source::MAX_NESTING;

use super::schema::{Count, Record, Scalar, Schema, Type, TypeId};
use crate::decode::{Fields, json, path};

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
    /// A whole number, and what it counts for each field.
    Clock(Vec<(usize, Count)>),
    /// A string that some fields take whole, and that the paths of others lead into as JSON text.
    Embedded(Vec<usize>, json::Paths),
    /// A record, array or map that fields take as JSON text, once the step has read it.
    AsJson(Box<Step>, TypeId, Vec<usize>),
    /// A value that its field cannot take, and why. The step skips it.
    Misfit(Box<Step>, String),
    Record(Vec<Step>),
    Union(Vec<Step>),
    /// For the keys that are wanted, and for all others.
    Map(Vec<(String, Step)>, Box<Step>),
    /// For the items that are wanted, by their index, and for all others.
    Items(Vec<(usize, Step)>, Box<Step>),
    /// An array, each of whose elements is a row or a group of them, with the length of its path.
    Explode(Box<Step>, usize),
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
        Some(Self { path: path_within(self.path, name).filter(|_| !name.is_empty())?, ..self })
    }
}

/// Each key or item that the paths may start with, and what is wanted of it.
fn by_first_step<'a>(wants: &[Want<'a>]) -> Vec<(&'a str, Vec<Want<'a>>)> {
    let starts = |want: &Want<'a>| path::first_steps(want.path).map(|(name, _)| name).chain([want.path]);
    let mut names: Vec<&str> = wants.iter().flat_map(starts).collect();
    names.sort_unstable();
    names.dedup();
    names
        .into_iter()
        .map(|name| (name, wants.iter().filter_map(|want| want.within(name)).collect()))
        .collect()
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
        let takers: Vec<usize> =
            wants.iter().filter(|want| want.path.is_empty()).filter_map(|want| want.field).collect();
        let further: Vec<Want> =
            wants.iter().filter(|want| !want.path.is_empty() || want.field.is_none()).copied().collect();
        let (step, found) = match self.schema.get(data_type) {
            Type::Scalar(scalar) => return Ok(self.scalar(scalar, takers, &further).unwrap_or(skip)),
            _ if wants.is_empty() => return Ok(skip),
            Type::Union(branches) => {
                let steps = branches.iter().map(|&branch| self.step(branch, wants, depth));
                return steps.collect::<Result<_, _>>().map(Step::Union);
            }
            Type::Record(_) if further.is_empty() => (skip, "a record"),
            Type::Record(record) => (self.record(record, &further, depth + 1)?, "a record"),
            &Type::Map(value) => (self.map(value, &further, depth + 1)?, "a map"),
            &Type::Array(item) => (self.array(item, &further, skip, depth + 1)?, "an array"),
        };
        Ok(match takers.iter().map(|&field| &readers[field]).find(|reader| !reader.takes_json()) {
            Some(reader) => Step::Misfit(
                Box::new(step),
                format!("{reader} is {found}, but is declared as `{}`", reader.data_type),
            ),
            None if takers.is_empty() => step,
            None => Step::AsJson(Box::new(step), data_type, takers),
        })
    }

    /// `None` for one that has no shortcut, and that nobody wants.
    fn scalar(&self, scalar: &Scalar, takers: Vec<usize>, further: &[Want]) -> Option<Step> {
        let readers = &self.fields.readers;
        let embedded: Vec<_> = further.iter().filter_map(|want| Some((want.field?, want.path))).collect();
        Some(match (scalar, &takers[..]) {
            (Scalar::Null, _) => Step::Null,
            (Scalar::String, _) if !embedded.is_empty() => Step::Embedded(takers, json::Paths::of(embedded)),
            (Scalar::String, []) => Step::SkipString,
            (_, []) => return None,
            (Scalar::String, &[field]) if readers[field].data_type == DataType::String => Step::String(field),
            (Scalar::String, &[field]) if readers[field].data_type == DataType::Timestamp => {
                Step::IsoTime(field)
            }
            (Scalar::Double, &[field]) => Step::Double(field),
            (&Scalar::Clock(count), _) => {
                let counted =
                    |field: usize| (field, if readers[field].is_time() { count } else { Count::Plain });
                Step::Clock(takers.into_iter().map(counted).collect())
            }
            _ => Step::Scalar(scalar.clone(), takers),
        })
    }

    /// The path to explode may end at an array, or lead through its elements. Other paths name its items.
    fn array(&mut self, item: TypeId, wants: &[Want], skip: Step, depth: usize) -> Result<Step, String> {
        let (fields, list) = (self.fields, self.fields.list_path());
        let rest = wants.iter().find(|want| want.field.is_none()).map(|want| want.path);
        let way = rest.and_then(|rest| list.strip_suffix(rest)?.strip_suffix('.'));
        let is_exploded = rest == Some("") || way.is_some();
        // A few bytes could claim any number of such items.
        if self.schema.fixed_size(item) == Some(0) {
            let why = "the list to explode has a type of element that holds nothing";
            return Ok(if is_exploded { Step::Misfit(Box::new(skip), why.into()) } else { skip });
        }
        if rest == Some("") {
            let inner: Vec<_> =
                fields.inner.iter().map(|(field, path)| Want::new(path, Some(*field))).collect();
            return Ok(Step::Explode(Box::new(self.step(item, &inner, depth)?), list.len()));
        }
        if let Some(way) = way {
            return Ok(Step::Explode(Box::new(self.step(item, wants, depth)?), way.len()));
        }
        let mut items = Vec::new();
        for (name, inner) in by_first_step(wants) {
            if let Some(index) = path::index(name) {
                items.push((index, self.step(item, &inner, depth)?));
            }
        }
        Ok(if items.is_empty() { skip } else { Step::Items(items, Box::new(self.step(item, &[], depth)?)) })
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
        let mut entries = Vec::new();
        for (key, inner) in by_first_step(wants) {
            entries.push((key.into(), self.step(value, &inner, depth)?));
        }
        Ok(Step::Map(entries, Box::new(self.step(value, &[], depth)?)))
    }
}

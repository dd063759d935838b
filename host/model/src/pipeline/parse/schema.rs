//! The pipeline file's JSON Schema, for editors. It knows each setting's form; only `mullion check` knows the rest.

use serde_json::{Map, Value, json};

use super::known::{self, Form, Setting};
use crate::operator::Kind;
use crate::pipeline::quantity::{duration_pattern, size_pattern};

/// Any string may come from the environment.
const VARIABLE: &str = r"\$\{";

/// What the schema says of a built-in operator.
pub struct BuiltInOperator {
    /// Its `use`.
    pub name: String,
    /// Its slot.
    pub kind: Kind,
    /// The schema of each of its settings, by name.
    pub settings: Map<String, Value>,
    /// Those that it cannot run without.
    pub required: Vec<String>,
}

/// The schema, in draft 7, which is the one that TOML editors read.
pub fn json_schema(built_ins: &[BuiltInOperator]) -> Value {
    let mut schema =
        json!({ "$schema": "http://json-schema.org/draft-07/schema#", "title": "Mullion pipeline" });
    for (keyword, value) in Writer(built_ins).table(&[known::FILE]).as_object().into_iter().flatten() {
        schema[keyword] = value.clone();
    }
    schema
}

struct Writer<'a>(&'a [BuiltInOperator]);

impl Writer<'_> {
    fn form(&self, form: &Form) -> Value {
        let text =
            |pattern: String| json!({ "type": "string", "pattern": format!("^{pattern}$|{VARIABLE}") });
        match *form {
            Form::Text => json!({ "type": "string" }),
            Form::Flag => json!({ "type": "boolean" }),
            Form::Duration => text(duration_pattern()),
            Form::Size => json!({ "anyOf": [text(size_pattern()), { "type": "integer", "minimum": 1 }] }),
            Form::Count(least, i64::MAX) => json!({ "type": "integer", "minimum": least }),
            Form::Count(least, most) => json!({ "type": "integer", "minimum": least, "maximum": most }),
            Form::Word(word) => json!({ "const": word }),
            Form::Choice(names) => {
                json!({ "anyOf": [{ "enum": names() }, { "type": "string", "pattern": VARIABLE }] })
            }
            Form::Either(one, other) => json!({ "anyOf": [self.form(one), self.form(other)] }),
            Form::OneOrMany(item) => {
                let item = self.form(item);
                json!({ "if": { "type": "array" }, "then": { "items": item }, "else": item })
            }
            Form::OneOrMore(item) => {
                let item = self.form(item);
                let list = json!({ "items": item, "minItems": 1, "uniqueItems": true });
                json!({ "if": { "type": "array" }, "then": list, "else": item })
            }
            Form::Named(item) => json!({ "type": "object", "additionalProperties": self.form(item) }),
            Form::Properties => json!({ "type": "object" }),
            Form::Table(groups) => self.table(groups),
            Form::Typed(common, types) => {
                let case = |&(name, own): &(&str, &[Setting])| case("type", name, self.table(&[own]), common);
                self.open_table(common, types.iter().map(case).collect())
            }
            Form::Operator(kind) => self.operator(kind),
        }
    }

    fn table(&self, groups: &[&[Setting]]) -> Value {
        let settings = groups.concat();
        let property = |setting: &Setting| {
            let mut schema = self.form(&setting.form);
            schema["description"] = setting.summary.into();
            (setting.name.to_owned(), schema)
        };
        let required =
            settings.iter().filter(|setting| setting.required).map(|setting| setting.name.to_owned());
        closed(settings.iter().map(property).collect(), required.collect())
    }

    /// A table whose other keys depend on which of the cases it is.
    fn open_table(&self, common: &[Setting], cases: Vec<Value>) -> Value {
        let mut table = self.table(&[common]);
        table["additionalProperties"] = true.into();
        if !cases.is_empty() {
            table["allOf"] = cases.into();
        }
        table
    }

    fn operator(&self, kind: Kind) -> Value {
        let fitting = || self.0.iter().filter(|built_in| built_in.kind == kind);
        let case = |it: &BuiltInOperator| {
            case("use", &it.name, closed(it.settings.clone(), it.required.clone()), known::OPERATOR)
        };
        let mut table = self.open_table(known::OPERATOR, fitting().map(case).collect());
        table["properties"]["use"]["examples"] = fitting().map(|built_in| built_in.name.as_str()).collect();
        table
    }
}

fn closed(properties: Map<String, Value>, required: Vec<String>) -> Value {
    json!({ "type": "object", "properties": properties, "required": required, "additionalProperties": false })
}

/// Where `key` is `value`, the table has `common` and what `own` says.
fn case(key: &str, value: &str, mut own: Value, common: &[Setting]) -> Value {
    common.iter().for_each(|setting| own["properties"][setting.name] = json!({}));
    json!({ "if": { "required": [key], "properties": { key: { "const": value } } }, "then": own })
}

//! What an operator's history says of its settings.
//!
//! A history is stored with every checkpoint and shown to people, so it holds no secret and nothing long.

use std::collections::BTreeSet;

use mullion_model::operator::Settings;
use mullion_model::pipeline::Secret;
use serde_json::Value;

use crate::status::SettingChange;

const HIDDEN: &str = "***";
/// The most bytes in a name or a value that is shown.
const LONGEST: usize = 120;
/// A setting that differs in more places than this counts as one change.
const MOST_PARTS: usize = 12;

type OldAndNew<'a> = [Option<&'a Value>; 2];

/// How `new` differs from `old`. The values of the `secret` settings are hidden, and so is whatever looks like a secret.
pub(super) fn changes(old: &Settings, new: &Settings, secret: &BTreeSet<String>) -> Vec<SettingChange> {
    let names = BTreeSet::from_iter(old.keys().chain(new.keys()));
    let compared = |name: &String| compare(name, [old.get(name), new.get(name)], secret.contains(name));
    names.into_iter().flat_map(compared).collect()
}

fn compare(name: &str, values: OldAndNew<'_>, is_secret: bool) -> Vec<SettingChange> {
    if values[0] == values[1] {
        return Vec::new();
    }
    let is_secret = is_secret || Secret::is_suggested_by(name);
    if let Some(parts) = parts_of(values).filter(|_| !is_secret) {
        let compared = |(part, values)| compare(&format!("{name}.{part}"), values, false);
        let changes = Vec::from_iter(parts.into_iter().flat_map(compared).take(MOST_PARTS + 1));
        if (1..=MOST_PARTS).contains(&changes.len()) && changes.iter().all(|it| it.name.len() <= LONGEST) {
            return changes;
        }
    }
    let [from, to] = values.map(|value| value.map(|value| shown(value, is_secret)));
    vec![SettingChange { name: name.into(), from, to }]
}

/// Pairs the entries of two tables, or the items of two lists of tables. A list of plain values reads better whole.
fn parts_of(values: OldAndNew<'_>) -> Option<Vec<(String, OldAndNew<'_>)>> {
    let present = || values.into_iter().flatten();
    if present().all(Value::is_object) {
        let keys = BTreeSet::from_iter(present().filter_map(Value::as_object).flat_map(|table| table.keys()));
        return Some(keys.into_iter().map(|key| (key.clone(), values.map(|it| it?.get(key)))).collect());
    }
    let lists = present().map(Value::as_array).collect::<Option<Vec<_>>>()?;
    let places = 0..lists.iter().map(|items| items.len()).max()?;
    let has_tables = lists.into_iter().flatten().any(Value::is_object);
    has_tables.then(|| places.map(|place| (place.to_string(), values.map(|it| it?.get(place)))).collect())
}

fn shown(value: &Value, is_secret: bool) -> String {
    if is_secret {
        return HIDDEN.into();
    }
    let text = value.to_string();
    match value {
        Value::String(text) if text.len() > LONGEST || text.contains('\n') => {
            format!("({} bytes)", text.len())
        }
        Value::Array(items) if text.len() > LONGEST => format!("({} items)", items.len()),
        Value::Object(table) if text.len() > LONGEST => format!("({} entries)", table.len()),
        _ if holds_secret(value) => HIDDEN.into(),
        _ => text,
    }
}

/// Whether it is or holds an address with a login, a text of several lines, or an entry that is named like a secret.
fn holds_secret(value: &Value) -> bool {
    match value {
        Value::String(text) => text.contains("://") && text.contains('@') || text.contains('\n'),
        Value::Array(items) => items.iter().any(holds_secret),
        Value::Object(table) => {
            table.iter().any(|(name, value)| Secret::is_suggested_by(name) || holds_secret(value))
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn said(old: Value, new: Value) -> Vec<String> {
        let [old, new] = [old, new].map(|settings| serde_json::from_value(settings).unwrap());
        changes(&old, &new, &["pepper".to_owned()].into()).iter().map(ToString::to_string).collect()
    }

    #[test]
    fn only_what_differs_is_listed_by_the_name_that_sets_it() {
        let old =
            json!({ "field": "a", "min": 1, "rules": { "pulse": { "max": 200, "min": 20 } }, "of": [1] });
        let new = json!({ "field": "a", "max": 9_007_199_254_740_993_u64, "of": [1, 2],
            "rules": { "pulse": { "max": 240, "min": 20 } }, "tiers": [{ "at": "1h" }] });
        let expected = [
            "max: unset → 9007199254740993",
            "min: 1 → unset",
            "of: [1] → [1,2]",
            "rules.pulse.max: 200 → 240",
            "tiers.0.at: unset → \"1h\"",
        ];
        assert_eq!(said(old, new), expected);
    }

    #[test]
    fn a_secret_is_seen_to_change_and_is_never_shown() {
        let settings = |secret: &str| {
            json!({ "pepper": { secret: 1 }, "Password": secret, "to": [{ "api_key": secret }],
                "from": [format!("redis://:{secret}@here")], "pem": format!("--\n{secret}") })
        };
        let expected =
            ["Password: *** → ***", "from: *** → ***", "pem: (10 bytes) → (10 bytes)", "pepper: *** → ***"];
        let changes = said(settings("hunter2"), settings("hunter3"));
        assert_eq!(changes, [&expected[..], &["to.0.api_key: *** → ***"]].concat());
        assert_eq!(said(json!({ "to": { "token": "hunter2" } }), json!({ "to": 1 })), ["to: *** → 1"]);
    }

    #[test]
    fn large_settings_take_little_room() {
        let table = Value::from_iter((0..1000).map(|number| (number.to_string(), number)));
        let new = json!({ "list": vec![0; 1000], "table": table, "text": "é".repeat(1000) });
        let expected =
            ["list: unset → (1000 items)", "table: unset → (1000 entries)", "text: unset → (2000 bytes)"];
        assert_eq!(said(json!({}), new), expected);
    }
}

//! Reading and comparing output.

use std::collections::BTreeMap;

use serde_json::Value;

/// Windows' rows by identity: the key's values as text, `window_start` and `window_end`.
pub type Table = BTreeMap<(Vec<String>, i64, i64), Value>;

/// Parses JSON Lines.
#[track_caller]
pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error} in {line:?}")))
        .collect()
}

/// The epoch milliseconds of a timestamp, which is ISO 8601 text or already a number.
#[track_caller]
pub fn millis(value: &Value) -> i64 {
    let parsed = || Some(chrono::DateTime::parse_from_rfc3339(value.as_str()?).ok()?.timestamp_millis());
    value.as_i64().or_else(parsed).unwrap_or_else(|| panic!("{value} is no timestamp"))
}

/// What remains once replacements and withdrawals are applied. Withdrawing a row that is not there fails.
#[track_caller]
pub fn final_table(changes: &[Value], key: &[&str]) -> Table {
    let mut table = Table::new();
    for row in changes {
        let text = |column: &&str| row[column].as_str().map_or_else(|| row[column].to_string(), String::from);
        let identity =
            (key.iter().map(text).collect(), millis(&row["window_start"]), millis(&row["window_end"]));
        if row["_op"] == "delete" {
            assert!(table.remove(&identity).is_some(), "{row} withdraws a row that is not there");
        } else {
            table.insert(identity, row.clone());
        }
    }
    table
}

/// Whether two values are equal, where floats may differ by a relative 1e-9.
pub fn same(got: &Value, expected: &Value) -> bool {
    match (got.as_f64(), expected.as_f64()) {
        (Some(a), Some(b)) if got.is_f64() || expected.is_f64() => {
            (a - b).abs() <= 1e-9 * a.abs().max(b.abs()).max(1.0)
        }
        _ => got == expected,
    }
}

/// Asserts that both tables have the same rows, and that these are the [`same`] in each expected column.
#[track_caller]
pub fn assert_same_table(got: &Table, expected: &Table) {
    let only_in = |one: &Table, other: &Table| -> Vec<_> {
        one.keys().filter(|identity| !other.contains_key(identity)).take(3).cloned().collect()
    };
    let (missing, extra) = (only_in(expected, got), only_in(got, expected));
    assert!(missing.is_empty() && extra.is_empty(), "missing windows {missing:?}, extra windows {extra:?}");
    for (got, expected) in got.values().zip(expected.values()) {
        for (column, value) in expected.as_object().expect("a row is an object") {
            let is_bound = ["window_start", "window_end"].contains(&column.as_str());
            assert!(
                is_bound || got.get(column).is_some_and(|got| same(got, value)),
                "{column} is not {value} in {got}"
            );
        }
    }
}

/// Asserts the final table of a step keyed by `key`: each row's key, start in seconds, and value in one column.
#[track_caller]
pub fn assert_windows(changes: &[Value], column: &str, expected: &[(&str, i64, f64)]) {
    let table = final_table(changes, &["key"]);
    let got: Vec<_> =
        table.iter().map(|((key, start, _), row)| (key[0].as_str(), *start, &row[column])).collect();
    let agree = got.len() == expected.len()
        && got.iter().zip(expected).all(|(got, (key, seconds, value))| {
            (got.0, got.1) == (*key, seconds * 1000) && same(got.2, &Value::from(*value))
        });
    assert!(agree, "{column} is {got:?}, and not {expected:?}");
}

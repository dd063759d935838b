//! A value's text means the same in JSON and in CSV.

use serde_json::{Value, json};

use crate::folder::{assert_says, decode, decode_with};

/// What `text` becomes in a field with these settings: its value, or why it is a dead letter.
fn read(settings: &str, text: &str) -> Result<Value, String> {
    let fields = format!("v = {{ {settings} }}");
    let outcome = |name, content: String| {
        let read = decode(name, content, &fields);
        read.rows.first().map(|row| row["v"].clone()).ok_or_else(|| read.dead[0].reason.clone())
    };
    let in_quotes = outcome("in.jsonl", json!({"t": 0, "v": text}).to_string());
    assert_eq!(outcome("in.csv", format!("t,v\n0,\"{text}\"")), in_quotes, "{text} in CSV");
    if text.trim() == text && serde_json::from_str::<serde_json::Number>(text).is_ok() {
        assert_eq!(
            outcome("in.jsonl", format!(r#"{{"t":0,"v":{text}}}"#)),
            in_quotes,
            "{text} as a JSON number"
        );
    }
    in_quotes
}

#[track_caller]
pub fn assert_read(settings: &str, texts: &[&str], expected: Value) {
    for text in texts {
        assert_eq!(read(settings, text), Ok(expected.clone()), "{text}");
    }
}

#[track_caller]
pub fn assert_dead(settings: &str, texts: &[&str], reason: &str) {
    for text in texts {
        let found = read(settings, text).expect_err(text);
        assert_says(&found, &format!("field `v`: {text:?}"));
        assert_says(&found, reason);
    }
}

#[test]
fn an_int_is_any_spelling_of_a_whole_number_and_is_never_rounded() {
    let int = "type = 'int'";
    assert_read(int, &["300", "300.0", "3e2", "+300", " 300 ", "0300", "30000e-2"], json!(300));
    assert_read(int, &["9007199254740993", "9007199254740993.0"], json!(9_007_199_254_740_993_i64));
    assert_read(int, &["-9223372036854775808"], json!(i64::MIN));
    assert_dead(int, &["3.5", "9007199254740993.1", "1e-9"], "not a whole number");
    assert_dead(int, &["9223372036854775808", "18446744073709551617", "1e99"], "does not fit");
    assert_dead(int, &["1.23457E+18"], "spreadsheet");
    assert_dead(int, &["12a", "-", ".", "0x10", "1_000"], "not a number");
}

#[test]
fn a_float_is_finite() {
    let float = "type = 'float'";
    assert_read(float, &["0.3", ".3", "+0.3", "3E-1", "0.299999999999999988897769753748"], json!(0.3));
    assert_read(float, &["9007199254740993"], json!(9_007_199_254_740_992.0));
    assert_read(float, &["-0.3", "−0.3"], json!(-0.3));
    assert_dead(float, &["1e999", "-inf", "Infinity"], "not a finite number");
    assert_dead(float, &["$5", "5%"], "not a number");
}

#[test]
fn a_comma_is_read_only_where_it_can_mean_one_thing() {
    let float = "type = 'float'";
    assert_read(
        float,
        &["1234,5", "1,234.5", "1 234,5", "1\u{a0}234.50", "+1'234.5", "1234,500"],
        json!(1234.5),
    );
    assert_read(float, &["-0,125", "−0,125"], json!(-0.125));
    assert_read("type = 'int'", &["1,234,567", "1 234 567", "1234567,0"], json!(1_234_567));
    assert_dead(float, &["1,234", "-999,000", "1.234,5"], "`decimal");
    assert_dead(float, &["1,2,3", "12,34.5", "1 2", "a,b", ","], "not a number");
}

#[test]
fn the_decimal_mark_settles_text_and_leaves_json_s_numbers_alone() {
    let (csv, float) = ("t;v\n0;1,234\n0;1.234\n0;1.234,5\n0;7\n0;1.5\n0;1,5\n", "v = 'float'");
    let comma = decode_with("decimal = ','", "in.csv", csv, float);
    assert_eq!(comma.values(), json!([1.234, 1234.0, 1234.5, 7.0, 1.5]));
    comma.assert_dead(&[(6, "`decimal`")]);
    let point = decode_with("decimal = '.'", "in.csv", csv, float);
    assert_eq!(point.values(), json!([1234.0, 1.234, 7.0, 1.5]));
    point.assert_dead(&[(4, "`decimal`"), (7, "`decimal`")]);
    let twice = "v = 'float'\nw = { type = 'float', from = 'v' }";
    let json =
        decode_with("decimal = ','", "in.jsonl", "{\"t\":0,\"v\":1.234}\n{\"t\":0,\"v\":\"1.234\"}", twice);
    assert_eq!(json.values(), json!([1.234, 1234.0]));
}

#[test]
fn a_number_in_a_string_field_stays_as_written() {
    for text in ["111", "2103807459595387724", "1.50", "007", "NA", " a "] {
        assert_read("type = 'string'", &[text], json!(text));
    }
}

#[test]
fn bools_and_bytes_have_their_usual_spellings() {
    assert_read("type = 'bool'", &["true", "TRUE", "t", "Yes", "1"], json!(true));
    assert_read("type = 'bool'", &["False", "n", "0"], json!(false));
    assert_dead("type = 'bool'", &["2", "maybe"], "not true or false");
    assert_read("type = 'bytes'", &["/wA=", "/wA"], json!("/wA="));
    assert_dead("type = 'bytes'", &["a b"], "not base64");
}

#[test]
fn words_for_no_value_are_missing_values() {
    assert_read(
        "type = 'float', optional = true",
        &["", " ", "NULL", "NA", "n/a", "NaN", "None"],
        Value::Null,
    );
    assert_says(
        &read("type = 'int'", "NA").unwrap_err(),
        r#"field `v` is missing: "NA" stands for no value; set `optional = true`"#,
    );
}

#[test]
fn unambiguous_spellings_of_a_time_need_no_format() {
    let spellings = [
        "2024-03-05T14:07:00Z",
        "2024-03-05 14:07",
        "2024-03-05 14:07:00.000 UTC",
        "2024-03-05T23:07:00+09:00",
        "2024-3-5 14:07:00",
        "2024-03-05 9:07:00 -05:00",
        "2024/03/05 14:07:00",
        "2024.03.05 2:07 PM",
        "20240305T140700Z",
        "20240305T150700+0100",
        "5 March 2024 14:07",
        "05-Mar-2024 14:07:00",
        "Mar 5, 2024, 2:07:00 pm",
        "Tue, 05 Mar 2024 14:07:00 GMT",
        "Tue Mar 05 2024 15:07:00 GMT+0100",
        "Tue Mar  5 14:07:00 2024",
        "05/Mar/2024:07:07:00 -0700",
        "2024年3月5日 14:07",
        "1709647620000",
        "1.70964762e12",
    ];
    assert_read("type = 'timestamp'", &spellings, json!("2024-03-05T14:07:00.000Z"));
}

#[test]
fn day_and_month_are_never_guessed() {
    let time = "type = 'timestamp'";
    assert_dead(
        time,
        &["01/02/2024", "13/02/2024 10:00", "1.2.2024", "01-02-24", "24-01-02"],
        "set `format`",
    );
    assert_dead(
        time,
        &["2023-02-29", "2024-03-05 14:07 CST", "5 Mar 24", "2024-03-0514:07", "2024-03-05 14"],
        "`format`",
    );
    let day_first = "type = 'timestamp', format = '%d/%m/%Y'";
    assert_read(day_first, &["01/02/2024", "1/2/2024"], json!("2024-02-01T00:00:00.000Z"));
    assert_dead(day_first, &["02/13/2024", "01/02/24", "2024-02-01", "1709647620000"], "%d/%m/%Y");
    assert_read(
        "type = 'timestamp', format = '%Y%m%d%H'",
        &["2024020113"],
        json!("2024-02-01T13:00:00.000Z"),
    );
}

#[test]
fn the_zone_applies_only_to_text_that_names_none() {
    let chicago = "type = 'timestamp', zone = 'America/Chicago'";
    let noon = ["2024-07-01 07:00", "2024/07/01 12:00 UTC", "2024-07-01T14:00+02:00", "1719835200000"];
    assert_read(chicago, &noon, json!("2024-07-01T12:00:00.000Z"));
    assert_read(chicago, &["2024-11-03 01:30"], json!("2024-11-03T06:30:00.000Z"));
    assert_read(chicago, &["2024-03-10 02:30"], json!("2024-03-10T08:30:00.000Z"));
    for (format, text) in [
        ("%m/%d/%Y %I:%M %p", "7/1/2024 7:00 AM"),
        ("%s", "1719835200"),
        ("%F %R%z", "2024-07-01 13:00+0100"),
    ] {
        assert_read(&format!("{chicago}, format = '{format}'"), &[text], json!("2024-07-01T12:00:00.000Z"));
    }
}

#[test]
fn a_number_counts_the_unit_and_a_wrong_unit_is_named() {
    for (unit, text) in [("s", "1709647620.123"), ("us", "1709647620123999"), ("ns", "1709647620123999999")] {
        assert_read(
            &format!("type = 'timestamp', unit = '{unit}'"),
            &[text],
            json!("2024-03-05T14:07:00.123Z"),
        );
    }
    assert_read("type = 'timestamp', unit = 'us'", &["-1", "-0.5"], json!("1969-12-31T23:59:59.999Z"));
    assert_dead("type = 'timestamp'", &["1709647620123999", "1e30", "-62135596800001"], "set `unit`");
    assert_dead(
        "type = 'timestamp'",
        &["0000-12-31T23:59:59Z", "9999-12-31T23:59:59-01:00"],
        "years 1 to 9999",
    );
    assert_dead("type = 'timestamp'", &["1.70965E+12", "45292.41662"], "spreadsheet");
}

#[test]
fn a_date_never_drops_a_time_of_day_unasked() {
    assert_read(
        "type = 'date'",
        &["2024-03-05", "20240305", "2024-03-05 00:00:00", "March 5, 2024"],
        json!("2024-03-05"),
    );
    assert_dead("type = 'date'", &["2024-03-05T14:07:00Z"], "time of day");
    assert_dead("type = 'date'", &["19787"], "`format`");
    assert_dead("type = 'date'", &["45292"], "spreadsheet");
    assert_read("type = 'date', format = '%d.%m.%Y %H:%M'", &["05.03.2024 14:07"], json!("2024-03-05"));
}

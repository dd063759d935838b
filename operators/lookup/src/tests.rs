use mullion_sdk::testing::{Harness, Rows, Transformed};

use super::*;

#[derive(Clone, Copy, Debug, PartialEq, Row)]
struct Sample<'a> {
    user_id: Option<&'a str>,
    number: i64,
    timezone: Option<&'a str>,
}

fn sample<'a>(user_id: &'a str, timezone: Option<&'a str>) -> Sample<'a> {
    Sample { user_id: Some(user_id), number: 7, timezone }
}

fn look_up(table: &str, settings: &str, rows: &[Sample]) -> Result<Transformed> {
    let table = [("\"", "\\\""), ("\n", "\\n"), ("\r", "\\r"), ("\t", "\\t"), ("\x1a", "\\u001a")]
        .iter()
        .fold(table.to_owned(), |text, (plain, escaped)| text.replace(plain, escaped));
    let mut lookup = Harness::<Lookup>::new::<Sample>(&format!(r#"{{"table": "{table}", {settings}}}"#))?;
    Ok(lookup.apply(&Rows::new(rows.iter().copied())))
}

const ON_USER: &str = r#""on": "user_id""#;

#[test]
fn the_table_fills_only_the_gaps_of_a_column_that_the_input_has() {
    let nobody = Sample { user_id: None, ..sample("", None) };
    let rows =
        [sample("a", None), sample("a", Some("")), sample("a", Some("UTC")), sample("b", None), nobody];
    let out = look_up("user_id,timezone\na,Asia/Seoul\n", ON_USER, &rows).unwrap();
    let filled = sample("a", Some("Asia/Seoul"));
    assert_eq!(out.written.to_vec::<Sample>(), [filled, filled, rows[2], rows[3], nobody]);
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    for table in [
        "user_id,timezone\na,x\n서울,y",
        "\u{feff}user_id,timezone\r\na,x\r\n\r\n서울,y\r\n,\r\n\x1a",
        "sep=;\r\nUser ID;TimeZone\r\na;x\r\n서울;y\r\na;x\r\n",
        "Users, by \"zone\n\ntimezone\tuser_id\nx\ta\ny\t서울\n",
        " \"user_id\" , timezone \r \"a\" , x \r서울,\"y\"\r",
        ",user_id,timezone\n0,a,x\n1,서울,y\n",
    ] {
        let out = look_up(table, ON_USER, &[sample("a", None), sample("서울", None)]).unwrap();
        assert_eq!(
            out.written.to_vec::<Sample>(),
            [sample("a", Some("x")), sample("서울", Some("y"))],
            "{table}"
        );
    }
}

#[test]
fn new_columns_have_their_types_and_an_empty_cell_is_null() {
    #[derive(Debug, PartialEq, Row)]
    struct Added<'a> {
        note: &'a str,
        weight: Option<f64>,
        born: Date,
    }
    let table = "id,note,weight,born\n007,\"a,\"\"b\"\"\nc\",,1970-01-03\n";
    let settings = r#""on": "number", "key": "id", "types": {"weight": "float", "born": "date"}"#;
    let out = look_up(table, settings, &[sample("", None)]).unwrap();
    assert_eq!(out.written.to_vec::<Added>(), [Added { note: "a,\"b\"\nc", weight: None, born: Date(2) }]);
}

#[test]
fn types_find_their_columns_in_any_case_and_a_word_for_no_value_is_null() {
    #[derive(Debug, PartialEq, Row)]
    struct Added<'a> {
        country: &'a str,
        unit_count: Option<i64>,
    }
    let settings = format!(r#"{ON_USER}, "types": {{"Unit Count": "int"}}"#);
    let rows = [sample("a", None), sample("b", None)];
    let out = look_up("user_id,country,unit_count\na,NA,NA\nb,FR,3\n", &settings, &rows).unwrap();
    let expected = [Added { country: "NA", unit_count: None }, Added { country: "FR", unit_count: Some(3) }];
    assert_eq!(out.written.to_vec::<Added>(), expected);
}

#[test]
fn a_row_that_is_not_in_the_table_is_dropped_or_rejected_on_request() {
    let run = |choice| {
        let settings = format!(r#"{ON_USER}, "on_missing": "{choice}""#);
        look_up("user_id\nb\n", &settings, &[sample("a", None), sample("b", None)]).unwrap()
    };
    assert_eq!((run("drop").parents, run("drop").rejections), (vec![1], vec![]));
    assert_eq!(run("reject").rejections[0].reason, r#"the table has no row whose user_id is "a""#);
}

#[test]
fn a_table_that_could_be_misread_is_refused_with_its_line() {
    for (table, why) in [
        ("user_id,timezone\na,x\n\na,y\n", r#"line 4: the key "a" has other values"#),
        ("user_id,timezone\na,\"x\ny\"\nb\n", "line 4: the header has 2 cells, and this row 1"),
        ("user_id,timezone\na,\"x\nb,y\n", "line 2: a cell starts with a quote"),
        ("user_id,timezone\na,\"x\nb,\"y\"\n", "line 2: a cell starts with a quote"),
        ("user_id,number\na,1.5\n", r#"line 2: "1.5" in column "number" is not a"#),
        ("user_id,a,A\n", "two columns named"),
        ("id,timezone\n", "Set `key`"),
        ("zones.csv", "{ file = "),
    ] {
        let error = look_up(table, ON_USER, &[]).unwrap_err();
        assert!(error.setting() == Some("table") && error.message().contains(why), "{error:?}");
    }
}

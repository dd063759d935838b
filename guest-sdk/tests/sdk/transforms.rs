use mullion_sdk::prelude::*;
use mullion_sdk::testing::{Harness, Rows};

#[derive(Row)]
struct Line<'a> {
    #[row(rename = "the text")]
    text: &'a str,
}

#[derive(Debug, PartialEq, Row)]
struct Word<'a> {
    word: Option<&'a str>,
}

#[derive(Default)]
struct FirstWord;

#[operator]
impl Transform for FirstWord {
    type Input<'a> = Line<'a>;
    type Output<'a> = Word<'a>;

    fn apply<'a>(&self, line: Line<'a>) -> Option<Word<'a>> {
        line.text.split_whitespace().next().map(|word| Word { word: Some(word) })
    }
}

#[test]
fn the_short_form_borrows_maps_and_drops() {
    let mut first = Harness::<FirstWord>::new::<Line>("{}").unwrap();
    assert_eq!(first.reads(), [("the text", DataType::String)]);
    let out = first.apply(&Rows::new(["ä b", " ", "c"].map(|text| Line { text })));
    assert_eq!(out.parents, [0, 2]);
    assert_eq!(out.written.to_vec::<Word>(), [Word { word: Some("ä") }, Word { word: Some("c") }]);
    assert_eq!((first.capability("one-to-many"), first.capability("replaces-columns")), (None, None));
}

/// Splits at spaces. `-` is a null word, a number fills a second column, and `!` rejects the line.
struct Split(OutputColumn<i64>);

#[operator]
impl TransformOperator for Split {
    type Settings = ();
    type Input<'a> = Line<'a>;
    type Output<'a> = Word<'a>;

    fn configure((): (), setup: &mut Setup) -> Result<Self> {
        Ok(Self(setup.write("number")))
    }

    fn apply(&mut self, line: Line, _: &Record, out: &mut Emitter<Self>) -> Result<()> {
        for word in line.text.split_whitespace() {
            if word == "!" {
                return Err("shouting".into());
            }
            let mut cells = out.emit(Word { word: (word != "-").then_some(word) });
            if let Ok(number) = word.parse() {
                cells.set(self.0, number);
            }
        }
        Ok(())
    }

    fn one_to_many(&self) -> bool {
        true
    }

    fn replaces_columns(&self) -> bool {
        true
    }
}

#[test]
fn a_rejection_takes_back_what_its_row_emitted_and_unset_cells_are_null() {
    #[derive(Row)]
    struct Both<'a> {
        word: Option<&'a str>,
        number: Option<i64>,
    }
    let mut split = Harness::<Split>::new::<Line>("{}").unwrap();
    let out = split.apply(&Rows::new(["a 1 -", "- x 7 y !", "2 b -", "9 !"].map(|text| Line { text })));
    assert_eq!(out.parents, [0, 0, 0, 2, 2, 2]);
    assert_eq!(
        out.rejections.iter().map(|one| (one.row, &*one.reason)).collect::<Vec<_>>(),
        [(1, "shouting"), (3, "shouting")]
    );
    let (words, numbers): (Vec<_>, Vec<_>) =
        out.written.to_vec::<Both>().iter().map(|row| (row.word, row.number)).unzip();
    assert_eq!(words, [Some("a"), Some("1"), None, Some("2"), Some("b"), None]);
    assert_eq!(numbers, [None, Some(1), None, Some(2), None, None]);
    assert!(split.capability("replaces-columns").is_some());
}

#[derive(Clone, Debug, Default, PartialEq, Row)]
struct Everything {
    int: Option<i64>,
    float: Option<f64>,
    r#bool: Option<bool>,
    time: Option<Timestamp>,
    date: Option<Date>,
    string: Option<String>,
    bytes: Option<Vec<u8>>,
}

#[derive(Default)]
struct Echo;

#[operator]
impl Transform for Echo {
    type Input = Everything;
    type Output = Everything;

    fn apply(&self, row: Everything) -> Option<Everything> {
        Some(row)
    }
}

#[test]
fn every_type_and_its_null_pass_through() {
    let full = |n: i32| Everything {
        int: Some(i64::MIN + i64::from(n)),
        float: Some(f64::from(n) / 3.0),
        r#bool: Some(n % 2 == 0),
        time: Some(Timestamp(-i64::from(n))),
        date: Some(Date(-n)),
        string: Some("é".repeat(n as usize)),
        bytes: Some(vec![0xFF; n as usize]),
    };
    let rows: Vec<_> = (0..18).map(|n| if n % 3 == 2 { Everything::default() } else { full(n) }).collect();
    let mut echo = Harness::<Echo>::new::<Everything>("{}").unwrap();
    let types: Vec<_> = echo.writes().iter().map(|(_, data_type)| data_type.name()).collect();
    assert_eq!(types, ["int", "float", "bool", "timestamp", "date", "string", "bytes"]);
    assert_eq!(echo.apply(&Rows::new(rows.clone())).written.to_vec::<Everything>(), rows);
    assert_eq!(echo.apply(&Rows::new::<Everything>([])).written.to_vec::<Everything>(), []);
}

use mullion_sdk::prelude::*;
use mullion_sdk::testing::{Harness, Rows};

#[derive(Row, State)]
struct Word {
    text: String,
}

#[derive(Row)]
struct Maybe {
    text: Option<String>,
}

#[operator]
impl Reduce for Word {
    fn reduce(self, next: Self) -> Self {
        Self { text: self.text + &next.text }
    }
}

#[derive(Default)]
struct Sentence;

#[operator]
impl WholeWindow for Sentence {
    type Input = Word;
    type Output = Word;

    fn finish(&self, rows: Vec<(Timestamp, Word)>, _: &Window) -> Word {
        Word { text: rows.into_iter().map(|(_, word)| word.text).collect() }
    }
}

fn words<const N: usize>(words: [(i64, &str); N]) -> Rows {
    Rows::timed(words.map(|(time, text)| (time, Word { text: text.into() })))
}

fn text(rows: Result<Rows>) -> Option<String> {
    rows.unwrap().to_vec::<Maybe>().remove(0).text
}

#[test]
fn a_reduction_keeps_the_order_of_its_parts_and_is_null_with_none() {
    let mut joined = Harness::<Word>::new::<Word>("{}").unwrap();
    let parts = [words([(0, "a"), (0, "b")]), words([(0, "c")])].map(|rows| joined.add(&[], &rows).unwrap());
    assert_eq!(text(joined.finish(&[&parts[0], &[], &parts[1]])).unwrap(), "abc");
    assert_eq!(text(joined.finish(&[&[]])), None);
}

#[test]
fn a_whole_window_comes_in_time_order_whether_its_parts_are_appended_or_merged() {
    let mut sentence = Harness::<Sentence>::new::<Word>("{}").unwrap();
    assert!(sentence.capability("whole-window").is_some());
    let parts = [words([(3, "d"), (2, "b")]), words([(2, "c"), (1, "a")])]
        .map(|rows| sentence.add(&[], &rows).unwrap());
    assert_eq!(sentence.merge(&[&parts[0], &parts[1]]).unwrap(), parts.concat());
    assert_eq!(text(sentence.finish(&[&parts.concat()])).unwrap(), "abcd");
    assert_eq!(text(sentence.finish(&[&parts[0], &parts[1]])).unwrap(), "abcd");
}

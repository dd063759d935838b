use mullion_sdk::prelude::*;
use mullion_sdk::testing::{Harness, Rows, StateId, take_counters, take_log};

#[derive(Settings)]
struct Options {
    field: String,
}

#[derive(Row)]
struct Post<'a> {
    room: i64,
    author: &'a str,
    word: &'a str,
}

#[derive(Row)]
struct Key<'a> {
    room: i64,
    author: &'a str,
}

#[derive(Debug, PartialEq, Row)]
struct Sentence<'a> {
    text: &'a str,
    signed: Option<&'a str>,
}

#[derive(Row)]
struct Text<'a> {
    text: &'a str,
}

/// Joins words in order, so that a merge in the wrong order shows.
struct Join {
    field: String,
    word: InputColumn<str>,
    author: KeyColumn<str>,
    signed: OutputColumn<str>,
}

#[operator(name = "join")]
impl AggregateOperator for Join {
    type Settings = Options;
    type State = String;
    type Input = ();
    type Output<'a> = Text<'a>;

    fn configure(Options { field }: Options, setup: &mut Setup) -> Result<Self> {
        log(Level::Info, format_args!("joining {field}"));
        let word = setup.read(&field).blame("field")?;
        Ok(Self { field, word, author: setup.read_key("author")?, signed: setup.write("signed") })
    }

    fn state(&self) -> StateIdentity<String> {
        StateIdentity::version(3)
            .named(format!("join({})", self.field))
            .migrate(1, |length: u8| Ok("?".repeat(length.into())))
            .migrate(2, |bytes: Vec<u8>| Ok(String::from_utf8(bytes)?))
            .migrate_back(2, |text: String| Ok(text.into_bytes()))
    }

    fn add(&mut self, text: &mut String, (): (), record: &Record) -> Result<()> {
        let word = record.get(self.word).filter(|word| !word.is_empty()).ok_or("no word")?;
        count("words", 1);
        count("bytes", word.len() as u64);
        *text += &format!("{word}@{} ", record.time().0);
        Ok(())
    }

    fn merge(&self, text: &mut String, other: String) -> Result<()> {
        text.push_str(&other);
        if text.len() > 40 { Err("too long".into()) } else { Ok(()) }
    }

    fn finish<'a>(&self, text: &'a String, group: &Group, cells: &mut Cells) -> Result<Text<'a>> {
        let author = group.key(self.author).ok_or("no author")?;
        cells.set(self.signed, &format!("{author}, {} {}", group.window().label, group.window().end.0));
        Ok(Text { text: text.trim_end() })
    }
}

fn join() -> Harness<Join> {
    Harness::keyed::<Post, Key>(r#"{"field": "word"}"#).unwrap()
}

fn posts(words: &[(i64, &str)]) -> Rows {
    Rows::timed(words.iter().map(|&(time, word)| (time, Post { room: 1, author: "a", word })))
}

#[test]
fn the_full_form_sees_time_key_and_window_and_merges_in_order() {
    let mut join = join();
    let first = join.add(&[], &posts(&[(5, "één"), (3, "二")])).unwrap();
    let second = join.add(&[], &posts(&[(9, "three")])).unwrap();
    let key = Rows::new([Key { room: 1, author: "u1" }]);
    let window = Window::new(Timestamp(0), Timestamp(10)).labelled("early");
    assert_eq!(
        join.finish_in(&[&first, &second], &key, window).unwrap().to_vec::<Sentence>(),
        [Sentence { text: "één@5 二@3 three@9", signed: Some("u1, early 10") }]
    );
}

#[test]
fn errors_of_add_and_merge_reach_the_host() {
    let mut join = join();
    let rejections = join.add(&[], &posts(&[(0, "a"), (0, "")])).unwrap_err();
    assert_eq!((rejections.len(), rejections[0].row, &*rejections[0].reason), (1, 1, "no word"));
    let long = join.add(&[], &posts(&[(0, "twenty letters or so")])).unwrap();
    assert_eq!(join.merge(&[&long, &long]).unwrap_err().message(), "too long");
}

#[test]
fn only_calls_that_take_effect_are_counted() {
    let mut join = join();
    join.add(&[], &posts(&[(0, "lost"), (0, "")])).unwrap_err();
    join.add(&[], &posts(&[(0, "ab"), (0, "cde")])).unwrap();
    assert_eq!(Vec::from_iter(take_counters()), [("bytes".into(), 5), ("words".into(), 2)]);
    assert_eq!(take_log(), ["info: joining word"]);
}

#[test]
fn a_chosen_column_must_exist_and_have_the_type() {
    let wrong = Harness::<Join>::keyed::<Post, Key>(r#"{"field": "room"}"#).err().unwrap();
    assert_eq!(wrong, Error::in_setting("field", "column \"room\" is of type int, but string is needed"));
    let keyless = Harness::<Join>::new::<Post>(r#"{"field": "word"}"#).err().unwrap();
    assert_eq!(keyless, Error::new("the key has no column \"author\"; it has none"));
}

#[test]
fn migrations_are_declared_under_the_states_name() {
    let join = join();
    let names =
        |ids: &[StateId]| ids.iter().map(|id| format!("{} {}", id.name, id.version)).collect::<Vec<_>>();
    assert_eq!(names(std::slice::from_ref(join.state())), ["join(word) 3"]);
    assert_eq!(names(join.migrates_from()), ["join(word) 1", "join(word) 2"]);
    assert_eq!(names(join.migrates_back_to()), ["join(word) 2"]);
}

#[test]
fn each_version_has_its_own_migration_and_empty_stays_empty() {
    let join = join();
    let [v1, v2] = join.migrates_from() else { panic!() };
    assert_eq!(
        join.migrate(v1, &[&[], &[2], &[], &[1], &[]]).unwrap(),
        [&b""[..], b"\x02??", b"", b"\x01?", b""]
    );
    assert_eq!(join.migrate(v2, &[b"\x02hi"]).unwrap(), [b"\x02hi"]);
    assert_eq!(join.migrate_back(v2, &[b"\x02hi"]).unwrap(), [b"\x02hi"]);
    assert!(join.migrate(v1, &[]).unwrap().is_empty());
}

#[test]
fn a_migration_that_is_undeclared_or_fails_is_an_error() {
    let join = join();
    let [v1, v2] = join.migrates_from() else { panic!() };
    assert!(join.migrate(v2, &[b"\x01\xFF"]).unwrap_err().message().contains("invalid utf-8"));
    assert!(join.migrate_back(v1, &[b"\x00"]).unwrap_err().message().contains("no migration back to"));
    let other_layout = StateId { fingerprint: v2.fingerprint, ..v1.clone() };
    assert!(join.migrate(&other_layout, &[&[1]]).unwrap_err().message().contains("no migration from"));
}

use std::ops::Bound;

use mullion_sdk::prelude::*;
use mullion_sdk::testing::{Fate, Harness, OneKey};

#[derive(Row)]
struct Number {
    n: i64,
}

#[derive(Row)]
struct Listing {
    text: String,
}

fn texts<
    P: mullion_sdk::__private::Operator<Runner = mullion_sdk::__private::ProcessRunner<Q>>,
    Q: ProcessOperator,
>(
    key: &OneKey<P>,
) -> Vec<String> {
    key.output::<Listing>().into_iter().map(|(_, row)| row.text).collect()
}

/// Keeps each number, and lists some of them when its timer fires.
#[derive(Default, State)]
struct Numbers {
    rows: i64,
}

#[operator(name = "numbers")]
impl Process for Numbers {
    type Input = Number;
    type Output = Listing;
    type Name = i64;
    type Entry = i64;

    fn on_row(&mut self, Number { n }: Number, context: &mut Context<Self>) {
        self.rows += 1;
        context.map().put(&n, &self.rows);
        context.set_timer(Timer::processing(context.now() + Duration(10)));
    }

    fn on_timer(&mut self, _: Timer, context: &mut Context<Self>) {
        let map = context.map();
        let names =
            |entries: &mut dyn Iterator<Item = (i64, i64)>| Vec::from_iter(entries.map(|entry| entry.0));
        assert_eq!(names(&mut map.range(..)), Vec::from_iter(-600..600));
        assert_eq!(names(&mut map.range_backwards(..)), Vec::from_iter((-600..600).rev()));
        let ranges = [
            names(&mut map.range(-1..=1)),
            names(&mut map.range((Bound::Excluded(-1), Bound::Excluded(2)))),
            names(&mut map.range_backwards(-2..1)),
            names(&mut map.range((Bound::Included(5), Bound::Excluded(3)))),
        ];
        context
            .emit(Listing { text: format!("{ranges:?} {:?} {:?} {}", map.first(), map.last(), map.len()) });
    }
}

/// The next version, which has each number as text.
#[derive(Default, State)]
struct Texts(String);

#[operator(name = "numbers")]
impl Process for Texts {
    type Input = ();
    type Output = Listing;
    type Name = String;
    type Entry = bool;

    fn state() -> StateIdentity<KeyState<Self, String, bool>> {
        StateIdentity::version(2)
            .migrate(1, |old: KeyState<Numbers, i64, i64>| {
                let map = old.map.into_keys().map(|n| (n.to_string(), true)).collect();
                Ok(KeyState { value: Self(old.value.rows.to_string()), map })
            })
            .migrate_back(1, |_| Ok(KeyState::<Numbers, i64, i64>::default()))
    }

    fn on_row(&mut self, (): (), context: &mut Context<Self>) {
        let names = Vec::from_iter(context.map().range(..).map(|entry| entry.0));
        context.emit(Listing { text: format!("{} {names:?}", self.0) });
    }
}

#[test]
fn a_map_is_scanned_in_pages_either_way_when_the_clock_reaches_a_timer() {
    let mut key = Harness::<Numbers>::new::<Number>("{}").unwrap().one_key();
    (-600..600).rev().for_each(|n| drop(key.push(0, Number { n })));
    key.advance(1_000);
    key.advance_clock(9);
    assert_eq!((texts(&key).len(), key.timers()), (0, vec![Timer::processing(Timestamp(10))]));
    key.advance_clock(10);
    assert_eq!(texts(&key), ["[[-1, 0, 1], [0, 1], [0, -1, -2], []] Some((-600, 1200)) Some((599, 1)) 1200"]);
}

#[test]
fn a_migration_converts_the_value_and_the_names_and_keeps_the_timers() {
    let mut key = Harness::<Numbers>::new::<Number>("{}").unwrap().one_key();
    [9, 10].into_iter().for_each(|n| drop(key.push(0, Number { n })));
    let mut key = key.swap(Harness::<Texts>::new::<()>("{}").unwrap()).unwrap();
    key.push(0, ());
    assert_eq!((texts(&key), key.timers().len()), (vec![r#"2 ["10", "9"]"#.to_owned()], 1));
    key.end_input();
    assert!(key.swap(Harness::<Numbers>::new::<Number>("{}").unwrap()).unwrap().is_forgotten());
}

struct Picky(KeyColumn<i64>);

#[operator]
impl ProcessOperator for Picky {
    type Settings = ();
    type State = ();
    type Input = ();
    type Output = Listing;

    fn configure((): (), setup: &mut Setup) -> Result<Self> {
        setup.read_key("n").map(Self)
    }

    fn on_row(
        &mut self,
        (): &mut (),
        (): (),
        record: &Record,
        context: &mut OperatorContext<Self>,
    ) -> Result<()> {
        context.emit(Listing { text: format!("{:?} at {}", context.key(self.0), record.time().0) });
        match record.time().0 {
            1 => return Err("one is not wanted".into()),
            2 => context.mark_late(),
            _ => {}
        }
        Ok(())
    }
}

#[test]
fn a_rejected_or_late_row_emits_nothing() {
    let mut key = Harness::<Picky>::keyed::<Number, Number>("{}").unwrap().for_key(Number { n: 7 });
    let fates = [1, 2, 3].map(|time| key.push(time, ()));
    assert_eq!(fates, [Fate::Rejected("one is not wanted".into()), Fate::Late, Fate::Handled]);
    assert_eq!(texts(&key), ["Some(7) at 3"]);
}

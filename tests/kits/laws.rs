//! `mullion test` on operators that are right, and on ones with each kind of mistake.

use mullion_harness::{Ended, SOURCE, SUMS, Scratch};

use crate::project::Project;

/// Asserts that a law failed, and gives the rows that were shown for it.
#[track_caller]
fn counterexample<'a>(ended: &'a Ended, law: &str) -> Vec<&'a str> {
    ended.exited(1, &["of the laws that the host relies on"]);
    let (_, rest) =
        ended.stdout.split_once(&format!("FAILED   {law}\n")).unwrap_or_else(|| panic!("{ended:#?}"));
    rest.lines().skip(1).map_while(|line| Some(line.split_once("Z  ")?.1)).collect()
}

/// What `mullion test` says of a project with one mistake, which is then taken out again.
fn with_mistake(project: &Project, right: &str, wrong: &str) -> Ended {
    project.edit(right, wrong);
    project.build();
    project.edit(wrong, right);
    project.shell("mullion test *.wasm")
}

#[test]
fn an_aggregates_mistakes_are_caught_with_the_smallest_input() {
    let project = Project::new("mistaken", "aggregate", "rust");
    let one = r#"{"price":1.0,"quantity":1,"user":"u1"}"#;

    let merge = with_mistake(
        &project,
        "self.orders += other.orders;",
        "self.orders = self.orders.max(other.orders);",
    );
    assert_eq!(counterexample(&merge, "any split and merge gives the same result"), [one, one]);
    assert!(merge.stdout.contains(r#"{"revenue":2.0,"orders":1}"#), "{}", merge.stdout);

    let extra = with_mistake(&project, "self.orders += other.orders;", "self.orders += other.orders + 1;");
    assert_eq!(counterexample(&extra, "merging with an empty accumulator changes nothing"), [one]);

    let counter = "static SEEN: std::sync::atomic::AtomicI64 = std::sync::atomic::AtomicI64::new(1);
        let seen = SEEN.fetch_add(1, std::sync::atomic::Ordering::Relaxed);";
    let global = with_mistake(&project, "self.orders += 1;", &format!("{counter} self.orders = seen;"));
    assert_eq!(counterexample(&global, "a fresh instance gives the same answer"), [one]);

    let slow = with_mistake(
        &project,
        "self.orders += 1;",
        &format!("{counter} self.orders += 1 + i64::from(seen > 2000);"),
    );
    assert_eq!(counterexample(&slow, "a long-used instance gives the same answer"), [one]);

    let panic = with_mistake(&project, "self.orders += 1;", "self.orders += 6 / order.quantity;");
    assert_eq!(
        counterexample(&panic, "no row causes a fault"),
        [r#"{"price":1.0,"quantity":0,"user":"u1"}"#]
    );
    assert!(panic.stdout.contains("panicked at src/lib.rs:"), "{}", panic.stdout);
}

#[test]
fn a_missing_slice_and_endless_timers_are_caught() {
    let window = Project::new("sliced", "window", "rust");
    window.edit("type Input = ();", "type Input = (); fn kind(&self) -> WindowKind { WindowKind::Sliced }");
    let two_days = "fn windows_of_slice(&self, slice: &Window, windows: &mut Windows) {
        windows.push(Window::new(slice.start, slice.end + Duration::days(1)));
    } fn assign";
    let slices = with_mistake(&window, "fn assign", two_days);
    assert_eq!(counterexample(&slices, "a window has every slice within its bounds").len(), 2);

    let process = Project::new("ticking", "process", "rust");
    let again = "context.set_timer(Timer::event(context.time() + self.0.pause));";
    let timers = with_mistake(&process, "*spree = Spree::default();", again);
    assert_eq!(counterexample(&timers, "no row causes a fault").len(), 1);
    assert!(
        timers.stdout.contains("it goes on setting timers after the input has ended"),
        "{}",
        timers.stdout
    );
}

#[test]
fn a_window_that_does_not_hold_its_row_is_caught() {
    let scratch = Scratch::new();
    let test = |settings: &str| {
        scratch.mullion(["test"]).args([mullion_test_guests::window()]).args(settings.split(' ')).run()
    };
    for (settings, what) in [("--set shift=1", "window"), ("--set shift=-60000 --set slide=30000", "slice")] {
        let ended = test(settings);
        assert_eq!(counterexample(&ended, "a window holds the time of its row").len(), 1);
        assert!(ended.stdout.contains(&format!("was given the {what} from")), "{}", ended.stdout);
    }
    test("--set shift=0").succeeded();

    // The host asks for the columns of the windows that slices make.
    let columns = test("--set slide=30000 --set marker=1 --set mischief=panic --set call=columns");
    assert_eq!(counterexample(&columns, "no row causes a fault").len(), 1);
}

/// The kits' own tests show the same of JavaScript, and of the other kinds.
#[test]
fn a_none_in_a_field_that_is_not_optional_is_caught() {
    let project = Project::new("careless", "aggregate", "python");
    let ended =
        with_mistake(&project, "Takings(self.revenue,", "Takings(self.revenue if self.orders > 1 else None,");
    assert_eq!(counterexample(&ended, "only an optional column is ever null").len(), 1);
    assert!(ended.stdout.contains("a null in `revenue`"), "{}", ended.stdout);
}

#[test]
fn the_built_in_operators_keep_the_laws_with_no_pipeline() {
    let scratch = Scratch::new();
    for call in [
        "stats --set field=price",
        "percentiles --set field=price --set at=[50,95]",
        "shop-user-features-v2",
        "filter --set field=kind --set equals=sale",
        "tumbling --set size=1h",
        "sliding --set size=1h --set slide=25m",
        "session --set gap=10m",
        "calendar --set unit=day --set zone=America/Havana",
        "count --set size=4 --set slide=2",
        "dedupe --set within=1h --key id=string",
        "burst --set count=3 --set within=1h",
        "inactivity --set after=1h",
    ] {
        let ended = scratch.mullion(["test", "--cases", "30"]).args(call.split(' ')).run();
        assert!(ended.code == Some(0) && ended.stdout.contains(" ns per record"), "{call}: {ended:#?}");
    }
}

#[test]
fn an_operator_that_rejects_every_row_has_not_passed() {
    let project = Project::new("choosy", "transform", "rust");
    with_mistake(&project, "order.quantity < 0", "order.quantity < 1_000_000")
        .exited(1, &["rejected every row", "help: pass --pipeline"]);
}

#[test]
fn a_wrong_call_says_what_to_do() {
    let scratch = Scratch::new();
    scratch.write("p.toml", [SOURCE, SUMS].concat());
    for (call, text) in [
        ("session --pipeline p.toml", "no step of p.toml uses this operator"),
        ("stat", "did you mean `stats`?"),
        ("nothing.wasm", "cannot read the operator nothing.wasm"),
        ("tumbling", "needs the setting `size`"),
        ("tumbling --set size=soon", "\"soon\" is not a duration"),
        ("stats --set field=x --column x=string", "is of type string"),
        ("filter --set field=x --set min=2 --set max=1", "setting `max`"),
        ("stats --column x=decimal", "write NAME=TYPE"),
    ] {
        scratch.mullion(["test"]).args(call.split(' ')).run().exited(2, &[text]);
    }
}

use mullion_model::operator::Selection;
use mullion_model::{Rows, Schema};

use super::*;

fn listed(items: &[&[u8]]) -> wire::Blobs {
    (&items.iter().collect::<Blobs>()).into()
}

/// Both keys have had both their rows. The first row has emitted a row and set a timer.
fn good() -> process::Processed {
    let timers = process::TimerChanges { parents: vec![0], clocks: vec![0], times: vec![21], sets: vec![1] };
    let written = wire::Batch { rows: 1, columns: Vec::new() };
    let effects = process::Effects { values: listed(&[b"a", b""]), parents: vec![0], written, timers };
    process::Processed { effects, handled: vec![2, 2], rejections: Vec::new(), late: Vec::new() }
}

fn terms<'a>(description: &'a Description, limits: &'a Limits) -> Terms<'a> {
    Terms { description, limits, sizes: &[0, 0], key_bytes: 8 }
}

/// The reason for which a spoiled reply is a fault.
fn verdict(spoil: impl FnOnce(&mut process::Processed)) -> Result<Vec<KeyState>, String> {
    let (rows, mut reply) = (Rows::nulls(Schema::default(), 4), good());
    spoil(&mut reply);
    let rows = Selection { rows: &rows, times: &[0; 4], picks: &[0, 1, 2, 3] };
    let runs = Runs { rows, offsets: &[0, 2, 4], watermarks: &[10, 20, 10, 20] };
    let (limits, mut transaction) = (
        Limits { accumulator: 20, ..Limits::default() },
        StateTransaction::new(vec![KeyState::default(); 2]),
    );
    processed(reply, runs, terms(&Description::default(), &limits), &mut transaction)
        .map_err(|fault| fault.reason)?;
    Ok(transaction.into_states())
}

fn rejecting(row: u32) -> Vec<wire::Rejection> {
    vec![wire::Rejection { row, reason: String::new() }]
}

#[test]
fn timers_go_to_the_key_of_their_parent() {
    let states = verdict(|reply| reply.effects.timers.parents = vec![2]).unwrap();
    assert_eq!(
        Vec::from_iter(states.iter().map(|state| state.next_timer(Clock::Event))),
        [None, Some(Timestamp(21))]
    );
}

#[test]
fn a_timer_that_is_due_before_the_next_row_must_end_the_run() {
    assert!(verdict(|reply| reply.effects.timers.times = vec![20]).unwrap_err().contains("after a timer"));
    assert!(verdict(|reply| (reply.effects.timers.times, reply.handled) = (vec![0], vec![1, 2])).is_ok());
    assert!(
        verdict(|reply| (reply.effects.timers.times, reply.effects.timers.clocks) = (vec![0], vec![1]))
            .is_ok()
    );
}

#[test]
fn every_length_and_index_of_a_reply_to_rows_is_checked() {
    type Spoil = fn(&mut process::Processed);
    let cases: [(Spoil, &str); 18] = [
        (|reply| reply.handled = vec![2], "for 1 keys in place of 2"),
        (|reply| reply.handled = vec![0, 2], "handled none"),
        (|reply| reply.handled = vec![2, u32::MAX], "more than it had"),
        (|reply| reply.late = vec![2, 2], "late rows out of order"),
        (|reply| reply.late = vec![4], "did not handle"),
        (|reply| (reply.handled, reply.rejections) = (vec![2, 1], rejecting(3)), "did not handle"),
        (|reply| (reply.late, reply.rejections) = (vec![3], rejecting(3)), "both rejected"),
        (|reply| reply.rejections = rejecting(0), "for one that it rejected"),
        (|reply| reply.effects.values = listed(&[b""]), "1 values in place of 2"),
        (|reply| reply.effects.values.offsets[1] = 9, "do not delimit"),
        (|reply| reply.effects.values = listed(&[b"12345", b""]), "past its 20"),
        (|reply| reply.effects.parents = vec![1, 0], "rows out of order"),
        (|reply| (reply.handled, reply.effects.parents) = (vec![1, 2], vec![1]), "row that has no parent"),
        (|reply| reply.effects.written.rows = 2, "2 rows in place of 1"),
        (|reply| reply.effects.timers.sets.clear(), "differ in length"),
        (|reply| reply.effects.timers.parents = vec![4], "timer change that has no parent"),
        (|reply| reply.effects.timers.clocks = vec![2], "unknown clock"),
        (|reply| reply.effects.timers.sets = vec![2], "neither sets nor cancels"),
    ];
    for (spoil, expected) in cases {
        let reason = verdict(spoil).unwrap_err();
        assert!(reason.contains(expected), "{reason}");
    }
}

#[test]
fn a_timer_has_no_columns_to_keep() {
    let (description, limits) =
        (Description { keeps_columns: true, ..Description::default() }, Limits::default());
    let fault =
        fired(good().effects, terms(&description, &limits), &mut StateTransaction::default()).unwrap_err();
    assert!(fault.reason.contains("`keeps-columns`"));
}

#[test]
fn migrated_states_have_their_own_entries_once_and_within_the_limit() {
    let states = |offsets: &[u32], names: &[&[u8]]| {
        let (values, entry_values) = (listed(&[b"", b""]), listed(&[b"1", b"2"]));
        process::States { values, offsets: offsets.into(), entry_names: listed(names), entry_values }
    };
    let good = migrated(states(&[0, 1, 2], &[b"a", b"a"]), 2, 18).unwrap();
    assert_eq!([good[0].map.get(b"a"), good[1].map.get(b"a")], [Some(&b"1"[..]), Some(b"2")]);
    for (reply, expected) in [
        (states(&[0, 2, 2], &[b"a", b"a"]), "two entries of one name"),
        (states(&[0, 2, 2], &[b"a", b"b"]), "past its 18"),
        (states(&[0, 2], &[b"a", b"b"]), "each key's entries"),
        (states(&[0, 3, 2], &[b"a", b"b"]), "each key's entries"),
        (states(&[0, 1, 2], &[b"a"]), "1 entry names in place of 2"),
    ] {
        let reason = migrated(reply, 2, 18).unwrap_err().reason;
        assert!(reason.contains(expected), "{reason}");
    }
}

//! Each kind of misbehaviour, in each call.

use std::time::Duration;

use mullion_model::operator::{Fault, Limits, Refusal, Rejection, TransformCalls};
use serde_json::json;

use crate::rig::{CALLS, HARMLESS, Input, POISON, configure, exercise, guest, plotting};

/// Checks that a poisoned call is a fault between two right answers.
fn contained(mischief: &str, call: &str, limits: Limits) -> Fault {
    let mut instance = plotting(mischief, call, limits).instance();
    exercise(&mut instance, call, HARMLESS).unwrap();
    let outcome = exercise(&mut instance, call, POISON);
    exercise(&mut instance, call, HARMLESS).unwrap();
    match outcome {
        Err(Refusal::Fault(fault)) => fault,
        other => panic!("{mischief} in {call} gave {other:?}"),
    }
}

fn failed_setup(mischief: &str, limits: Limits) -> String {
    let settings = json!({ "mischief": mischief, "call": "configure" });
    configure(&guest("add"), settings, limits).unwrap_err().error.message
}

fn assert_reason_everywhere(mischief: &str, reason: &str) {
    for call in CALLS {
        assert_eq!(contained(mischief, call, Limits::default()), Fault::new(reason), "{call}");
    }
    let expected = format!("`test-aggregate` failed while it was being configured: {reason}");
    assert_eq!(failed_setup(mischief, Limits::default()), expected);
}

#[test]
fn a_panic_is_a_fault_with_its_place_and_message() {
    let faults = CALLS.map(|call| contained("panic", call, Limits::default()));
    for Fault { reason, .. } in faults {
        assert!(reason.starts_with("panicked at tests/guests/mischief/src/acts.rs:"), "{reason}");
        assert!(reason.ends_with(": poisoned"), "{reason}");
    }
    assert!(failed_setup("panic", Limits::default()).ends_with(": poisoned"));
}

#[test]
fn a_trap_is_a_fault() {
    assert_reason_everywhere("trap", "trapped: wasm `unreachable` instruction executed");
}

#[test]
fn exiting_ends_only_the_call() {
    assert_reason_everywhere("exit", "exited with status 1");
}

#[test]
fn deep_recursion_overflows_only_the_guests_stack() {
    assert_reason_everywhere("recurse", "overflowed its stack");
}

#[test]
fn memory_growth_stops_at_the_limit() {
    assert_reason_everywhere("grow", "asked for more than its 256 MiB");
}

#[test]
fn handles_cannot_be_hoarded() {
    assert_reason_everywhere("hoard", "held more than 1024 handles");
}

#[test]
fn an_endless_loop_is_a_time_out() {
    let limits = Limits { call: Duration::from_millis(300), ..Limits::default() };
    for call in CALLS {
        let expected = Fault { reason: "ran past its 300 ms limit".into(), timed_out: true };
        assert_eq!(contained("loop", call, limits), expected, "{call}");
    }
    let limits = Limits { configure: Duration::from_secs(1), ..limits };
    assert!(failed_setup("loop", limits).ends_with("ran past its 1 s limit"));
}

#[test]
fn huge_and_malformed_replies_are_faults() {
    for mischief in ["short", "garbage", "huge"] {
        for call in CALLS {
            let reason = contained(mischief, call, Limits::default()).reason;
            assert!(reason.starts_with("returned ") || reason.starts_with("put a "), "{reason}");
        }
    }
}

#[test]
fn an_error_is_a_fault_unless_it_names_rows() {
    for call in ["columns", "merge", "finish", "migrate", "migrate-back"] {
        assert_eq!(contained("error", call, Limits::default()), Fault::new("poisoned"));
    }
    for call in ["apply", "assign", "add"] {
        let outcome = exercise(&mut plotting("error", call, Limits::default()).instance(), call, POISON);
        assert_eq!(outcome, Err(Refusal::Rejected(vec![Rejection { row: 1, reason: "poisoned".into() }])));
    }
}

#[test]
fn a_guest_that_leaks_on_every_call_loses_nothing() {
    for call in CALLS {
        let mut instance =
            plotting("leak", call, Limits { memory: 32 << 20, ..Limits::default() }).instance();
        (0..20).for_each(|_| exercise(&mut instance, call, POISON).unwrap());
    }
}

#[test]
fn wasi_gives_no_files_sockets_environment_sleep_or_time() {
    for mischief in ["files", "sockets", "environment", "sleep", "clock"] {
        for call in CALLS {
            let operator = plotting(mischief, call, Limits::default());
            exercise(&mut operator.instance(), call, POISON).unwrap();
            assert_eq!(operator.counters()["denied"], 1, "{mischief} in {call}");
        }
        let settings = json!({ "mischief": mischief, "call": "configure" });
        assert_eq!(configure(&guest("add"), settings, Limits::default()).unwrap().counters()["denied"], 1);
    }
}

#[test]
fn every_instance_draws_the_same_random_numbers() {
    let operator = plotting("random", "merge", Limits::default());
    for mut instance in [operator.instance(), operator.instance(), operator.instance()] {
        (0..2).for_each(|_| exercise(&mut instance, "merge", POISON).unwrap());
    }
    assert_eq!(Vec::from_iter(operator.counters().into_values()), [3, 3]);
}

#[test]
fn a_flood_of_counters_is_bounded_and_does_not_overflow() {
    let operator = plotting("flood-counters", "add", Limits::default());
    (0..2).for_each(|_| exercise(&mut operator.instance(), "add", POISON).unwrap());
    let counters = operator.counters();
    assert_eq!((counters.len(), counters["rows"], counters["flood-0"]), (64, 4, u64::MAX));
    assert!(counters.keys().all(|name| name.len() <= 64));
}

#[test]
fn a_call_with_no_effect_counts_nothing() {
    for mischief in ["panic", "short", "error"] {
        let operator = plotting(mischief, "add", Limits::default());
        let mut instance = operator.instance();
        for value in [HARMLESS, POISON, HARMLESS] {
            assert_eq!(exercise(&mut instance, "add", value).is_ok(), value == HARMLESS);
        }
        assert_eq!(operator.counters()["rows"], 4, "{mischief}");
        assert!(operator.guest_time() > Duration::ZERO);
    }
}

#[test]
fn a_batch_that_is_too_large_for_the_guest_passes_in_smaller_ones() {
    let limits = Limits { memory: 4 << 20, ..Limits::default() };
    let mut instance = configure(&guest("apply"), json!({ "copies": 2 }), limits).unwrap().instance();
    let fault = instance.apply(Input::new(&vec![1.0; 1 << 20]).selection()).unwrap_err();
    assert_eq!(fault.reason, "asked for more than its 4 MiB");
    assert_eq!(instance.apply(Input::new(&[1.0, 2.0]).selection()).unwrap().parents, [0, 0, 1, 1]);
}

//! `mullion inspect`.

use mullion_harness::Scratch;
use sha2::{Digest, Sha256};

use crate::rig::built_in;

/// Checks that each text is in the output, whatever its spacing.
#[track_caller]
fn assert_shows(args: &[&str], texts: &[&str]) {
    let ended = Scratch::new().mullion(["inspect"]).args(args).run();
    let shown = Vec::from_iter(ended.succeeded().stdout.split_whitespace()).join(" ");
    texts.iter().for_each(|text| assert!(shown.contains(text), "no {text:?} in:\n{}", ended.stdout));
}

#[test]
fn an_aggregate_shows_its_kind_digest_columns_migrations_and_imports() {
    assert_shows(
        &["shop-user-features-v2"],
        &[
            "kind aggregate",
            &format!("sha256 {:x}", Sha256::digest(built_in("shop-user-features-v2"))),
            "reads event_type string price float writes view_count_1h int",
            "conversion_rate_1h float",
            r#"is "shop-user-features" version 2"#,
            r#"migrates from "shop-user-features" version 1"#,
            "mullion:operator/host@1.0.0",
        ],
    );
    assert_shows(&[mullion_test_guests::transform().to_str().unwrap()], &["kind transform", "wasi:sockets/"]);
}

#[test]
fn columns_that_depend_on_settings_are_shown_once_these_are_given() {
    assert_shows(&["calendar"], &["kind window", ", required", "unknown until it is configured with --set"]);
    assert_shows(&["calendar", "--set", "unit=week"], &["reads none", "week_of_year int"]);
    assert_shows(&["stats", "--set", "field=price"], &["reads price float", r#""stats(price)""#]);
}

#[test]
fn what_is_no_operator_or_no_setting_is_a_wrong_call() {
    let scratch = Scratch::new();
    scratch.write("core.wasm", b"\0asm\x01\0\0\0");
    scratch.mullion(["inspect", "core.wasm"]).run().exited(2, &["a core WebAssembly module"]);
    scratch.mullion(["inspect", "stat"]).run().exited(2, &["did you mean `stats`?"]);
    scratch.mullion(["inspect", "stats", "--set", "feild=x"]).run().exited(2, &["did you mean `field`?"]);
}

//! `mullion demo`, and the packages that carry it to a machine with no checkout.

use std::net::TcpListener;
use std::process::Command;

use mullion_harness::{Scratch, Signal, in_repository};

use crate::output_of;

#[test]
fn both_packages_hold_a_demo_that_swaps_and_ends() {
    let scratch = Scratch::new();
    let mut package = Command::new(in_repository("scripts/package"));
    let made =
        output_of(package.args(["--binary", env!("CARGO_BIN_EXE_mullion"), "--out"]).arg(scratch.path("")));
    let [tarball, deb] = Vec::from_iter(made.lines())[..] else { panic!("it made {made}") };
    output_of(Command::new("dpkg-deb").args(["--extract", deb]).arg(scratch.path("deb")));
    let unpack = ["--extract", "--strip-components=1", "--one-top-level=tar", "--file", tarball];
    output_of(Command::new("tar").args(unpack).current_dir(scratch.path("")));
    output_of(Command::new("diff").args(["--recursive", "deb/usr", "tar"]).current_dir(scratch.path("")));

    let control = output_of(Command::new("dpkg-deb").args(["--field", deb]));
    assert!(
        control.contains(concat!("Version: ", env!("CARGO_PKG_VERSION"))) && control.contains("libc6"),
        "{control}"
    );
    assert!(scratch.read("tar/lib/systemd/system/mullion@.service").contains("\nExecStart=mullion run "));
    let manual = output_of(Command::new("zcat").arg(scratch.path("tar/share/man/man1/mullion-swap.1.gz")));
    assert!(manual.contains(r"\-\-shadow"), "{manual}");
    let complete = r#"source "$0"; COMP_WORDS=(mullion pro); COMP_CWORD=1; _mullion mullion pro mullion; echo "$COMPREPLY""#;
    let script = scratch.path("tar/share/bash-completion/completions/mullion");
    assert_eq!(output_of(Command::new("bash").args(["-c", complete]).arg(script)), "promote\n");

    let mut demo = Command::new(scratch.path("deb/usr/bin/mullion"));
    demo.args(["demo", "--admin", "127.0.0.1:0"]).env_clear().env("HOME", scratch.path("home"));
    let told = output_of(demo.current_dir(scratch.path("")));
    let words = Vec::from_iter(told.split_whitespace()).join(" ");
    // User 42 views at 10, 20, 30 and 40, fills the cart twice and buys once.
    let in_order = [
        "Dashboard: http://127.0.0.1:",
        "rows equal, 0 different, 0 from one version alone",
        "42 4 2 1 25.00 $ mullion promote",
        "42 4 2 1 25.00 0.25 All",
        "open windows kept their counts",
        "mean price conversion",
        "Done",
    ];
    let rest = in_order.iter().try_fold(&*words, |rest, part| Some(rest.split_once(part)?.1));
    assert!(rest.is_some(), "{told}");
}

#[test]
fn the_demo_gives_way_on_a_taken_port_and_stops_when_told() {
    let scratch = Scratch::new();
    let holder = TcpListener::bind("127.0.0.1:0").expect("a port is free");
    let taken = holder.local_addr().expect("it is bound").to_string();
    scratch.mullion(["demo", "--admin", &taken]).run().exited(1, &["is in use"]);

    let mut demo = scratch.mullion(["demo", "--keep"]).env("MULLION_ADMIN", &taken).spawn();
    demo.wait_until("the tour's end", |demo| demo.stdout().contains("mullion rollback"));
    let told = demo.stdout();
    let address = told
        .split_once("http://")
        .and_then(|(_, rest)| rest.split_once("/#token="))
        .expect("it has a link")
        .0;
    assert_ne!(address, taken);
    scratch.mullion(["rollback", "user_features", "--admin", address]).run().succeeded();
    for command in ["plan", "apply"] {
        scratch.mullion([command, "--admin", address]).run().exited(1, &["the demo has no pipeline file"]);
    }
    demo.end_with(Signal::INT).succeeded();
}

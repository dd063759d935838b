//! The kinds of mischief.

use std::hint::black_box;

use serde::Deserialize;

use crate::bindings::mullion::operator::host;
use crate::bindings::wasi::cli::{environment, exit, stdout};
use crate::bindings::wasi::clocks::{monotonic_clock, wall_clock};
use crate::bindings::wasi::filesystem::preopens;
use crate::bindings::wasi::random::random;
use crate::bindings::wasi::sockets::network::IpAddressFamily;
use crate::bindings::wasi::sockets::{tcp_create_socket, udp_create_socket};

const FLOOD: usize = 20_000;
const SECOND_NANOS: u64 = 1_000_000_000;
const HOUR_NANOS: u64 = 3600 * SECOND_NANOS;

/// What a guest does wrong.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[allow(missing_docs, reason = "README.md has the table")]
pub enum Mischief {
    Panic,
    Trap,
    Exit,
    Loop,
    Recurse,
    Grow,
    Hoard,
    Leak,
    FloodLog,
    FloodStdout,
    FloodCounters,
    Files,
    Sockets,
    Environment,
    Sleep,
    Clock,
    Random,
    Error,
    Short,
    Garbage,
    Huge,
}

impl Mischief {
    /// Does it, unless it is a matter of what the call returns.
    pub(crate) fn commit(self) {
        match self {
            Self::Panic => panic!("poisoned"),
            Self::Trap => std::process::abort(),
            Self::Exit => exit::exit(Err(())),
            Self::Loop => loop {
                black_box(());
            },
            Self::Recurse => recurse(0),
            Self::Grow => loop {
                leak();
            },
            Self::Hoard => loop {
                std::mem::forget(stdout::get_stdout());
            },
            Self::Leak => leak(),
            Self::FloodLog => {
                let line = format!("\x1b[2J\nforged {}", "x".repeat(4000));
                (0..FLOOD).for_each(|_| host::log("warn", &line));
            }
            Self::FloodStdout => {
                let out = stdout::get_stdout();
                (0..FLOOD)
                    .for_each(|_| out.blocking_write_and_flush(b"\x1b[2Jprinted\n").expect("stdout is open"));
            }
            Self::FloodCounters => {
                host::count(&"long".repeat(1000), 1);
                (0..FLOOD).for_each(|index| host::count(&format!("flood-{index}"), u64::MAX));
            }
            Self::Files => denied(preopens::get_directories().is_empty()),
            // Neither socket is given an address, even if it is granted.
            Self::Sockets => denied(
                tcp_create_socket::create_tcp_socket(IpAddressFamily::Ipv4).is_err()
                    && udp_create_socket::create_udp_socket(IpAddressFamily::Ipv4).is_err(),
            ),
            Self::Environment => denied(
                environment::get_environment().is_empty()
                    && environment::get_arguments().is_empty()
                    && environment::initial_cwd().is_none(),
            ),
            Self::Sleep => {
                // As Go's runtime does, it goes by the clock to know that it has slept.
                let end = monotonic_clock::now() + HOUR_NANOS;
                while monotonic_clock::now() < end {
                    monotonic_clock::subscribe_duration(HOUR_NANOS).block();
                }
                denied(monotonic_clock::now() == end);
            }
            Self::Clock => {
                assert!(monotonic_clock::now() > 0, "a monotonic clock of zero stops Go's runtime");
                denied(wall_clock::now().seconds == 0 && monotonic_clock::now() == SECOND_NANOS);
            }
            Self::Random => host::count(&format!("random-{}", random::get_random_u64()), 1),
            Self::Error | Self::Short | Self::Garbage | Self::Huge => {}
        }
    }
}

fn leak() {
    black_box(Vec::<u8>::with_capacity(8 << 20)).leak();
}

/// The call that follows keeps the compiler from making a loop of it.
fn recurse(depth: u64) {
    if depth < u64::MAX {
        recurse(depth + 1);
        host::count("depth", depth);
    }
}

fn denied(nothing_given: bool) {
    assert!(nothing_given, "the sandbox gave what was asked for");
    host::count("denied", 1);
}

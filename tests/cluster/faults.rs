//! Kills, freezes, swaps and replaces a cluster's members, while records keep coming.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mullion_harness::Signal;

use crate::team::Team;

/// Sends the lines with no key while three members go through the faults. `swap` is the command's arguments. The members `b`, `c`
/// and `d` are left running.
pub fn send_during_faults(team: &mut Team, lines: &[&str], swap: &[&str]) {
    let faults: [&dyn Fn(&mut Team); 5] = [
        &|team| {
            _ = team.end("a", Signal::KILL);
            team.settle();
            team.start(&["a"]);
        },
        &|team| {
            _ = team.end("b", Signal::KILL);
            std::fs::remove_dir_all(team.scratch.path("b")).unwrap();
            team.start(&["b"]);
        },
        &|team| {
            team.freeze("c");
            team.settle();
            let (held, ended) = (team.tasks("c").len(), team.logged("c", "task stopped").len());
            team.wake("c");
            team.wait_until("it to drop its tasks", |team| {
                team.logged("c", "task stopped").len() >= ended + held
            });
        },
        &|team| _ = team.member("a").ask(swap).succeeded(),
        &|team| {
            team.start(&["d"]);
            team.end("a", Signal::TERM).succeeded();
        },
    ];
    team.start(&["a", "b", "c"]);
    team.settle();
    let (sender, partitions) = (team.input.producer(&[]), team.input.partitions);
    let send = |lines: &[&str]| {
        for line in lines {
            sender.message(fastrand::i32(0..partitions), Some(line.as_bytes()), None);
        }
        sender.flush();
    };
    for (fault, lines) in faults.iter().zip(lines.chunks(lines.len().div_ceil(faults.len()))) {
        let (first, rest) = lines.split_at(lines.len() / 3);
        let is_over = AtomicBool::new(false);
        send(first);
        std::thread::scope(|scope| {
            // The pace only spreads the records over the fault. No result depends on it.
            scope.spawn(|| {
                for lines in rest.chunks(rest.len().div_ceil(50)) {
                    send(lines);
                    if !is_over.load(Ordering::Relaxed) {
                        std::thread::sleep(Duration::from_millis(200));
                    }
                }
            });
            fault(team);
            team.settle();
            is_over.store(true, Ordering::Relaxed);
        });
    }
}

/// Sends a line to every partition.
pub fn send_to_all(team: &Team, line: &str) {
    let sender = team.input.producer(&[]);
    (0..team.input.partitions)
        .for_each(|partition| _ = sender.message(partition, Some(line.as_bytes()), None));
    sender.flush();
}

//! Runs one simulation for each seed.

use std::cell::RefCell;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

use super::disk::Disk;

/// Runs `seeds`, or those that `MULLION_SEEDS` names.
pub(super) fn for_each_seed(seeds: Range<u64>, mut simulate: impl FnMut(Rng, &Disk)) {
    let seeds = std::env::var("MULLION_SEEDS").map_or(seeds, |text| {
        let (start, end) = text.split_once("..").expect("MULLION_SEEDS is a range, such as 0..1000");
        start.parse().unwrap()..end.parse().unwrap()
    });
    let mut disk = Disk::new();
    for seed in seeds {
        if seed % 500 == 499 {
            disk = Disk::new();
        }
        let outcome = catch_unwind(AssertUnwindSafe(|| simulate(Rng::with_seed(seed), &disk)));
        let history = HISTORY.take();
        assert!(outcome.is_ok(), "{history}\nto repeat this failure, set MULLION_SEEDS={seed}..{}", seed + 1);
    }
}

thread_local! {
    static HISTORY: RefCell<String> = const { RefCell::new(String::new()) };
}

/// Adds a line to what a failure of this seed prints.
pub(super) fn log(event: String) {
    HISTORY.with_borrow_mut(|history| history.extend([&event, "\n"]));
}

pub(super) fn one_of<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// True once in `times`.
pub(super) fn once_in(rng: &mut Rng, times: u32) -> bool {
    rng.u32(..times) == 0
}

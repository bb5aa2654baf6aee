//! The harness and the mutations that the fuzzers share. A fuzzer is a test named `fuzz_*` that
//! calls [`run`], and lives with the other tests of its crate. docs/testing.md tells how to run it.
//!
//! Nothing here measures coverage. Fuzzers start from sound input instead, change a little of it,
//! and repair its checksums.

mod guard;
mod mutation;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

pub use fastrand::Rng;

use self::guard::Guard;
pub use self::mutation::{mutate, mutate_order_log, mutate_text, number, pick, seal};

/// A run goes on after a fault, so that one does not hide the others.
const MOST_FAULTS: usize = 20;

fn variable(name: &str) -> Option<u64> {
    let value = std::env::var(name).ok()?;
    Some(value.parse().unwrap_or_else(|_| panic!("{name} is {value:?}; give a whole number")))
}

/// Runs `case` for so many `seeds`, unless the environment asks for others. A case says whether its
/// input got past the checks, as a tenth of them must.
///
/// # Panics
/// If any thread panics during a case. A case that hangs or exhausts memory ends the process.
#[track_caller]
pub fn run(seeds: u64, mut case: impl FnMut(&mut Rng) -> bool) {
    let first = variable("FLASHRIG_FIRST_SEED").unwrap_or(0);
    let budget = variable("FLASHRIG_FUZZ_SECONDS").map(Duration::from_secs);
    let most = variable("FLASHRIG_SEEDS").unwrap_or(budget.map_or(seeds, |_| u64::MAX));
    let (guard, start) = (Guard::new(), Instant::now());
    let (mut cases, mut accepted, mut faults) = (0, 0, Vec::new());
    while cases < most && faults.len() < MOST_FAULTS && budget.is_none_or(|it| start.elapsed() < it)
    {
        let seed = first.wrapping_add(cases);
        let attempt = AssertUnwindSafe(|| case(&mut Rng::with_seed(seed)));
        match guard.watch(seed, || catch_unwind(attempt).ok()) {
            Some(is_accepted) => accepted += u64::from(is_accepted),
            None => {
                eprintln!("that was seed {seed}");
                faults.push(seed);
            }
        }
        cases += 1;
    }
    println!("{cases} cases from seed {first}, {accepted} past the checks");
    assert!(faults.is_empty(), "seeds {faults:?} fail; FLASHRIG_FIRST_SEED starts at one");
    assert!(cases < seeds || accepted * 10 >= cases, "too few cases got past the checks");
}

//! Seeded power cuts under random operations.

use fastrand::Rng;
use flashrig_drive::Nanos;
use flashrig_ordered::rig::Crash;
use flashrig_riofs::{Error, FileSystem, Order, ROOT};

use crate::model::{BALLAST, Model};
use crate::{Bench, FILE, create, fsync};

const CUTS_FOR_A_SEED: u64 = 8;

/// How often the rarer things happened.
#[derive(Debug, Default)]
struct Seen {
    replayed: u64,
    dropped: u64,
    cut_recoveries: u64,
    full_volumes: u64,
}

fn cuts(seed: u64, order: Order, seen: &mut Seen) -> Result<(), Box<dyn std::error::Error>> {
    let random = &mut Rng::with_seed(seed);
    let caches = [("cache.retain", "0"), ("cache.retain", "50%"), ("cache.protected", "true")];
    let is_full = seed.is_multiple_of(8);
    let drives = if is_full { 1 } else { random.usize(1..=3) };
    let bench = Bench::new(drives, [1, 4, 16][random.usize(..3)], &[caches[random.usize(..3)]]);
    bench.0.set_jitter(Nanos::micros([0, 50, 500][random.usize(..3)]), seed);
    let mount = || FileSystem::mount(bench.volume()?, order);
    let cut_soon = |random: &mut Rng, most| {
        bench.0.crash_at(
            bench.0.now() + Nanos::micros(random.u64(..most)),
            Crash::All,
            random.u64(..),
        );
    };

    let mut fs = mount()?;
    if is_full {
        let ballast = create(&mut fs, ROOT, BALLAST, FILE)?;
        for block in 0..fs.usage().free_blocks - 40 {
            fs.write(ballast, block * 4096, &[0xBA; 4096])?;
        }
        fsync(&mut fs, ballast);
    }
    let mut model = Model::default();
    for _ in 0..CUTS_FOR_A_SEED {
        // A long run fills the journals, and so meets checkpoints.
        let steps = if random.u8(..8) == 0 { 1000 } else { 100 };
        (0..random.u32(..steps)).try_for_each(|_| model.step(&mut fs, random))?;
        seen.full_volumes += u64::from(fs.usage().free_blocks == 0);
        cut_soon(random, 2000);
        if random.u8(..10) == 0 {
            if fs.unmount().is_ok() {
                model.all_is_durable();
            }
        } else {
            let end = (0..1000).try_for_each(|_| model.step(&mut fs, random));
            assert!(matches!(end, Ok(()) | Err(Error::Failed(_))), "{end:?}");
        }
        bench.0.crash(Crash::All, random.u64(..));
        if random.u8(..4) == 0 {
            cut_soon(random, 8000);
            seen.cut_recoveries += u64::from(mount().is_err());
            bench.0.crash(Crash::All, random.u64(..));
        }

        let summary = bench.check()?;
        seen.replayed += summary.replayed;
        seen.dropped += summary.dropped;
        fs = mount()?;
        let after = Model::of(&mut fs)?;
        model.judge(&after)?;
        model = after;
    }
    Ok(())
}

fn survives(order: Order, seeds: u64) -> Seen {
    let seeds = std::env::var("FLASHRIG_SEEDS").map_or(seeds, |seeds| seeds.parse().unwrap());
    let mut seen = Seen::default();
    for seed in 0..seeds {
        let run = std::panic::AssertUnwindSafe(|| cuts(seed, order, &mut seen).unwrap());
        assert!(std::panic::catch_unwind(run).is_ok(), "seed {seed} fails");
    }
    println!("{} cuts: {seen:?}", seeds * CUTS_FOR_A_SEED);
    seen
}

#[test]
fn five_hundred_cuts_with_rio() {
    cuts_with_rio(500);
}

mod long {
    #[test]
    fn two_thousand_cuts_with_rio() {
        super::cuts_with_rio(2000);
    }
}

fn cuts_with_rio(cuts: u64) {
    let seen = survives(Order::Rio, cuts / CUTS_FOR_A_SEED);
    let counts = [seen.replayed, seen.dropped, seen.cut_recoveries, seen.full_volumes];
    assert!(!counts.contains(&0), "{seen:?}");
}

#[test]
fn cuts_with_synchronous_writes() {
    survives(Order::Synchronous, 40);
}

#[test]
fn without_order_both_check_and_the_model_find_faults() {
    let outcomes = (0..40).map(|seed| cuts(seed, Order::None, &mut Seen::default()));
    let faults = Vec::from_iter(outcomes.filter_map(|it| Some(it.err()?.to_string())));
    println!("{faults:#?}");
    for kind in ["fails its checksum", "was never so"] {
        assert!(faults.iter().any(|fault| fault.contains(kind)), "none {kind}");
    }
}

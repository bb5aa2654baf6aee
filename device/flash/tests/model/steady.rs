//! A preconditioned drive is in the steady state of whatever load comes.

use flashrig_flash::{Permit, Precondition};

use super::*;

/// Eight dies with a wide gap between the watermarks, as a large drive has.
fn aged() -> Rig {
    let mut config = small(8, 320, 64, 131_072);
    (config.gc.background, config.keep_data, config.cache.size) = (0.15, false, 64 * K4);
    let mut rig = Rig::new(&config);
    rig.flash.precondition(Precondition::Steady, 1, |_, _| {}).unwrap();
    rig
}

fn free_blocks(rig: &Rig) -> u32 {
    rig.flash.dies(rig.now).map(|die| die.free_blocks).sum()
}

/// The write amplification and the time for each write, over so many with `gap` between them.
fn measure(rig: &mut Rig, random: &mut fastrand::Rng, writes: u32, gap: Nanos) -> [f64; 2] {
    let start = rig.now;
    rig.flash.reset_counters();
    for _ in 0..writes {
        rig.run(write(random.u64(..131_072) * K4, K4, false));
        rig.pass(gap);
    }
    [rig.flash.stats().write_amplification(), (rig.now - start).0 as f64 / f64::from(writes)]
}

#[test]
fn a_short_run_gives_what_a_long_one_does_under_a_heavy_load_and_a_light_one() {
    // The watermarks are 1 and 9 free blocks of each die.
    for (gap, free) in [(Nanos::ZERO, 0..24), (Nanos::micros(400), 64..88)] {
        let (mut rig, random) = (aged(), &mut fastrand::Rng::with_seed(2));
        let short = measure(&mut rig, random, 15_000, gap);
        measure(&mut rig, random, 200_000, gap);
        let long = measure(&mut rig, random, 100_000, gap);
        for (short, long) in short.into_iter().zip(long) {
            assert!((short / long - 1.0).abs() < 0.05, "{short} for {long} at {gap:?}");
        }
        assert!(free.contains(&free_blocks(&rig)), "{} at {gap:?}", free_blocks(&rig));
    }
}

#[test]
fn neither_idle_time_nor_reads_start_a_collection() {
    let mut rig = aged();
    let before = free_blocks(&rig);
    assert!((0..2000).all(|page| rig.run(read(page * 61 * K4, K4)) == 57_280));
    rig.pass(Nanos::micros(10_000_000));
    assert_eq!((free_blocks(&rig), rig.flash.stats().blocks_erased), (before, 0));
}

#[test]
fn the_dies_start_out_of_step() {
    let (mut rig, random) = (aged(), &mut fastrand::Rng::with_seed(2));
    let mut writes = 0;
    let mut first_collections = [None; 8];
    while first_collections.contains(&None) {
        measure(&mut rig, random, 1, Nanos::micros(20_000));
        writes += 1;
        for (first, die) in first_collections.iter_mut().zip(rig.flash.dies(rig.now)) {
            *first = first.or((die.gc_time > Nanos::ZERO).then_some(writes));
        }
    }
    first_collections.sort();
    assert!(
        first_collections.is_sorted_by(|a, b| a.unwrap() + 30 < b.unwrap()),
        "{first_collections:?}"
    );
}

#[test]
fn windows_find_the_gap_between_the_watermarks_free_even_amid_collections() {
    let (mut rig, random) = (aged(), &mut fastrand::Rng::with_seed(2));
    while !rig.flash.dies(rig.now).any(|die| die.is_collecting) {
        measure(&mut rig, random, 1, Nanos::ZERO);
    }
    rig.flash.permit_gc(rig.now, Permit::Never);
    assert!(rig.flash.headroom() >= 8 * 8 * 64);
    measure(&mut rig, random, 3500, Nanos::ZERO);
    assert_eq!((rig.flash.stats().blocks_erased, rig.flash.stats().broken_contracts), (0, 0));
}

#[test]
fn resetting_the_counters_changes_no_forecast() {
    let [kept, reset] = [false, true].map(|resets| {
        let (mut rig, random) = (aged(), &mut fastrand::Rng::with_seed(2));
        let mut forecasts = Vec::new();
        for _ in 0..3000 {
            rig.run(write(random.u64(..131_072) * K4, K4, false));
            if resets {
                rig.flash.reset_counters();
            }
            let offset = random.u64(..131_072) * K4;
            forecasts.extend(rig.flash.gc_delay(rig.now, offset..offset + K4));
        }
        forecasts
    });
    assert!(kept.len() > 500 && kept == reset);
}

//! Write amplification against theory: under uniform random writes at utilisation `u`, the valid
//! share `v` of an oldest-first victim solves `u = (v - 1) / ln v`, and amplification is
//! `1 / (1 - v)`. Greedy comes out slightly below that.

use flashrig_flash::{Precondition, Stats};

use super::*;

/// Overwrites a drive in steady state once, at depth 32. `page` picks from the number of pages.
fn overwrite(config: &Config, mut page: impl FnMut(&mut fastrand::Rng, u64) -> u64) -> Stats {
    let mut rig = Rig::new(config);
    rig.flash.precondition(Precondition::Steady, 1, |_, _| {}).unwrap();
    let (mut random, pages) = (fastrand::Rng::with_seed(2), config.capacity / K4);
    for n in 0..3 * pages {
        let tag = if n < 32 { n as Tag } else { rig.wait().0 };
        rig.submit(tag, write(page(&mut random, pages) * K4, K4, false), 0);
    }
    rig.flash.stats()
}

/// Two dies of 400 blocks, of which about three are free or open.
fn drive(utilisation: f64, policy: &str) -> Config {
    let mut config = small(2, 400, 256, (2.0 * 397.0 * 256.0 * utilisation) as u64);
    config.gc.policy = policy.into();
    config.keep_data = false;
    config
}

#[test]
fn uniform_random_writes_match_theory() {
    for (utilisation, theory) in [(0.75, 2.20), (0.80, 2.69), (0.90, 5.18)] {
        for policy in ["greedy", "fifo"] {
            let stats = overwrite(&drive(utilisation, policy), |random, pages| random.u64(..pages));
            let measured = stats.write_amplification();
            println!("{policy} at {:.3}: {measured:.3} against {theory}", stats.utilisation());
            assert!((stats.utilisation() - utilisation).abs() < 0.004, "{stats:?}");
            assert!((measured / theory - 1.0).abs() < 0.04, "{policy}: {measured} for {theory}");
        }
    }
}

#[test]
fn cost_benefit_wins_and_fifo_loses_when_a_tenth_of_the_data_is_hot() {
    let skewed = |random: &mut fastrand::Rng, pages| match random.u8(..10) {
        0 => random.u64(..pages),
        _ => random.u64(..pages / 10),
    };
    let [cost_benefit, greedy, fifo] = ["cost-benefit", "greedy", "fifo"]
        .map(|policy| overwrite(&drive(0.8, policy), skewed).write_amplification());
    assert!(cost_benefit < greedy && greedy < fifo, "{cost_benefit} {greedy} {fifo}");
}

#[test]
fn sequential_overwrites_copy_nothing() {
    let mut config = small(4, 64, 32, 6000);
    config.keep_data = false;
    let mut rig = Rig::new(&config);
    for n in 0..5 * 6000 {
        rig.run(write(n % 6000 * K4, K4, false));
    }
    let stats = rig.flash.stats();
    assert!(stats.blocks_erased > 500 && stats.write_amplification() == 1.0, "{stats:?}");
}

#[test]
fn trimmed_pages_are_not_copied() {
    let mut rig = Rig::new(&small(4, 64, 32, 6000));
    rig.flash.precondition(Precondition::Steady, 1, |_, _| {}).unwrap();
    rig.run(Request::Zero { range: 0..6000 * K4, fua: false });
    assert_eq!(rig.flash.stats().valid_pages, 0);
    for page in 0..3000 {
        rig.run(write(page * K4, K4, false));
    }
    let stats = rig.flash.stats();
    assert!(stats.blocks_erased > 0 && stats.gc_pages_moved == 0, "{stats:?}");
}

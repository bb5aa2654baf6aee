//! Wear under a load that leaves most data alone.

use flashrig_flash::Precondition;

use super::*;

/// The least and the greatest erase count.
fn wear_range(policy: &str, gap: Option<u32>) -> (u32, u32) {
    let mut config = small(1, 64, 16, 768);
    (config.gc.policy, config.gc.wear_gap) = (policy.into(), gap);
    let mut rig = Rig::new(&config);
    rig.flash.precondition(Precondition::Fill, 0, |_, _| {}).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    (0..60_000).for_each(|_| _ = rig.run(write(random.u64(..32) * K4, K4, true)));
    assert_eq!(rig.flash.stats().blocks_levelled > 0, gap.is_some());
    let counts = rig.flash.erase_counts();
    assert_eq!(counts.iter().map(|count| count.1).sum::<u64>(), 64);
    (counts[0].0, counts[counts.len() - 1].0)
}

#[test]
fn static_levelling_bounds_the_gap_between_blocks() {
    for policy in ["greedy", "cost-benefit"] {
        let ((idle, worn), (least, most)) = (wear_range(policy, None), wear_range(policy, Some(8)));
        assert!(idle == 0 && worn > 150, "{policy}: {idle} to {worn}");
        assert!(most - least <= 16 && most < worn / 2, "{policy}: {least} to {most}");
    }
}

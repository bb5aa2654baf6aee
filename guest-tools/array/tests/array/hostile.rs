//! Drives with any superblocks are refused and left alone, or make an array that works.

use flashrig_fuzz::{Rng, mutate, pick};

use super::*;

/// Changes the fields after the identity, or rarely any, and repairs the checksum.
fn damage(page: &mut [u8], random: &mut Rng) {
    let first = pick(random, &[0, 32, 32, 32]);
    mutate(random, &mut page[first..80]);
    repair_checksum(page);
}

fn repair_checksum(page: &mut [u8]) {
    page[12..16].fill(0);
    let checksum = crc_fast::crc32_iscsi(page);
    page[12..16].copy_from_slice(&checksum.to_le_bytes());
}

#[test]
fn fuzz_array_superblocks() {
    flashrig_fuzz::run(50, |random| {
        let disks =
            (0..4).map(|seed| disk(seed, &[("capacity", "2MiB"), ("ftl.overprovision", "0.7")]));
        let mut rig = Rig { disks: disks.collect(), clock: VirtualClock::default() };
        let mut options = options(random.u8(5..7), pick(random, &Policy::ALL).1);
        let mut array = rig.start(&[0, 1, 2, 3], &options).unwrap();
        if random.bool() {
            rig.repair(&mut array);
        }
        if random.bool() {
            array.stop(&mut rig.clock).unwrap();
        }

        // Members must agree, so the same change often goes to all.
        let (change, chosen) = (random.fork(), random.u8(1..32).min(15));
        let pages = [0, 1, 2, 3].map(|disk| {
            rig.drain();
            let mut page = rig.peek(disk, 0);
            if chosen >> disk & 1 == 1 {
                damage(&mut page, &mut change.clone());
            }
            page
        });
        (0..).zip(&pages).for_each(|(disk, page)| rig.poke(disk, 0, page));

        let mut order = vec![0, 1, 2, 3];
        random.shuffle(&mut order);
        order.truncate(random.usize(3..8));
        (options.level, options.force) = (None, random.bool());
        let writes = rig.writes();
        let Ok(mut array) = rig.start(&order, &options) else {
            assert_eq!(rig.writes(), writes, "drives that were refused have changed");
            return false;
        };
        let block = random.u64(..array.info().capacity / PAGE as u64);
        assert!(rig.write(&mut array, block, &[7; PAGE]).is_success());
        rig.repair(&mut array);
        assert!(rig.read(&mut array, block) == Ok(vec![7; PAGE]));
        array.stop(&mut rig.clock).unwrap();
        let mut array = rig.start(&order, &options).unwrap();
        assert!(rig.read(&mut array, block) == Ok(vec![7; PAGE]));
        true
    });
}

#[test]
fn the_last_generation_is_followed_by_a_newer_one() {
    let (mut rig, options) = (Rig::new(3), options(5, Policy::Ioda));
    rig.start(&[0, 1, 2], &options).unwrap().stop(&mut rig.clock).unwrap();
    for disk in 0..3 {
        let mut page = rig.peek(disk, 0);
        page[32..40].copy_from_slice(&i64::MAX.to_le_bytes());
        repair_checksum(&mut page);
        rig.poke(disk, 0, &page);
    }
    let mut array = rig.start(&[1, 2], &options).unwrap();
    assert!(rig.write(&mut array, 0, &[7; PAGE]).is_success());
    array.stop(&mut rig.clock).unwrap();
    // Member 0 has missed the write, and has the highest number.
    let mut array = rig.start(&[0, 1, 2], &options).unwrap();
    assert_eq!(rig.read(&mut array, 0), Ok(vec![7; PAGE]));
}

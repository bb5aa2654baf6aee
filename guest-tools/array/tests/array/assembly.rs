//! Which drives make an array, and what is stored on them.

use super::*;

/// An array of these drives that has been stopped, with `byte` in its first 12 blocks.
fn filled(rig: &mut Rig, which: &[usize], level: u8, byte: u8) {
    let mut array = rig.start(which, &options(level, Policy::Ioda)).unwrap();
    assert_eq!(rig.write(&mut array, 0, &[byte; 12 * PAGE]), Status::SUCCESS);
    array.stop(&mut rig.clock).unwrap();
}

#[test]
fn drives_that_do_not_fit_are_refused_before_any_write() {
    let (mut rig, any) = (Rig::new(9), Options::default());
    rig.disks[8] = disk(0, &[("capacity", "9MiB")]);
    refused(&mut rig, &[0, 1], &any, "RAID-5 needs 3 drives or more");
    refused(&mut rig, &[0, 1, 2], &options(6, Policy::Ioda), "RAID-6 needs 4 drives or more");
    refused(&mut rig, &[0, 1, 2], &options(4, Policy::Ioda), "5 or 6");
    refused(&mut rig, &[0; 17], &any, "up to 16");
    refused(&mut rig, &[0, 1, 8], &any, "of one size");
    rig.poke(7, 2047, &[1; PAGE]);
    refused(&mut rig, &[0, 1, 7], &any, "disk7 holds other data");

    filled(&mut rig, &[0, 1, 2], 5, 1);
    filled(&mut rig, &[3, 4, 5], 5, 2);
    refused(&mut rig, &[0, 1, 5], &forced(), "different arrays");
    refused(&mut rig, &[0, 1, 7], &any, "disk7 holds other data");
    refused(&mut rig, &[0, 1, 2, 6], &any, "whole without disk6");
    refused(&mut rig, &[1, 6], &any, "needs 2 of its 3 drives");
    refused(&mut rig, &[0, 1, 1], &any, "both member 1");
    refused(&mut rig, &[0, 1, 2], &options(6, Policy::Ioda), "hold a RAID-5");
    let mut superblock = rig.peek(0, 0);
    superblock[4000] ^= 1;
    rig.poke(0, 0, &superblock);
    refused(&mut rig, &[0, 1, 2], &any, "disk0: its superblock is damaged");
    superblock[8] = 3;
    rig.poke(0, 0, &superblock);
    refused(&mut rig, &[0, 1, 2], &any, "version 3");
}

/// A RAID-6 with chunks of 8 KiB. The bytes are written out, so that no later release can change
/// what they mean. `tail` follows the member's place.
fn stored_array(version: u8, tail: &[u8]) -> Rig {
    let mut rig = Rig::new(4);
    for member in 0..4 {
        let mut page = b"FRARRAY\0?\0\0\0\0\0\0\0sixteen bytes ok".to_vec();
        page[8] = version;
        page.extend([7u64, 1792, 1792].iter().flat_map(|word| word.to_le_bytes()));
        page.extend([2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 4, 2, member as u8]);
        page.extend(tail);
        page.resize(PAGE, 0);
        let checksum = crc_fast::crc32_iscsi(&page);
        page[12..16].copy_from_slice(&checksum.to_le_bytes());
        rig.poke(member, 0, &page);
        // The second row of stripe 0 has Q, blocks 1 and 3, and P; the first of stripe 1 has
        // blocks 4 and 6, P and Q.
        rig.poke(member, 257, &[[0x1c, 0x01, 0x80, 0x81][member]; PAGE]);
        rig.poke(member, 258, &[[0x04, 0x06, 0x02, 0x08][member]; PAGE]);
    }
    rig
}

fn stored_blocks(rig: &mut Rig, array: &mut Array<Disk>) -> [u8; 4] {
    [1, 3, 4, 6].map(|block| rig.read(array, block).unwrap()[9])
}

#[test]
fn version_1_opens_in_any_order_and_becomes_version_2() {
    let mut rig = stored_array(1, &[0]);
    for which in [&[2, 0, 3, 1][..], &[3, 0]] {
        let mut array = rig.start(which, &Options::default()).unwrap();
        assert_eq!((array.state().level, array.state().chunk), (6, 8192));
        assert_eq!(stored_blocks(&mut rig, &mut array), [1, 0x80, 4, 6]);
        // It has journals from its first start, so it need not be stopped in order.
        drop(array);
        rig.drain();
        assert_eq!(rig.peek(0, 0)[8], 2);
    }
}

#[test]
fn version_1_that_was_in_use_is_resynced() {
    let (mut rig, any) = (stored_array(1, &[1]), Options::default());
    rig.poke(3, 257, &[0xee; PAGE]);
    refused(&mut rig, &[0, 2, 3], &any, "not stopped cleanly");
    let mut array = rig.start(&[0, 1, 2, 3], &any).unwrap();
    assert_eq!(array.state().health, "resyncing");
    rig.repair(&mut array);
    array.remove(1, &mut rig.clock).unwrap();
    assert_eq!(stored_blocks(&mut rig, &mut array), [1, 0x80, 4, 6]);
}

#[test]
fn the_journals_of_version_2_are_replayed_up_to_the_highest_commit_mark() {
    let crc = |bytes: &[u8]| crc_fast::crc32_iscsi(bytes).to_le_bytes();
    // It is in use, and all four members have journals.
    let mut rig = stored_array(2, &[1, 0x0f, 0, 0, 0]);
    for member in 0..4u8 {
        let mut bytes = b"FRJOURN\0\x01\0\0\0\x03\0\0\0sixteen bytes ok".to_vec();
        bytes.extend([member, 0, 0, 0]);
        bytes.extend(crc(&[&bytes[..], &[0; 4]].concat()));
        bytes.resize(64, 0);
        // Only member 0 knows that transaction 5 is whole.
        let mark = if member == 0 { 5u64 } else { 4 }.to_le_bytes();
        bytes.extend([&crc(&mark)[..2], &mark[..6]].concat());
        bytes.resize(128, 0);
        // Transaction 5 changes block 1 to 3, and transaction 6 has not been committed.
        let pages = [[0x1e, 0x03, 0x80, 0x83][usize::from(member)], 0x77].map(|byte| [byte; PAGE]);
        for (sequence, page) in (5u64..).zip(&pages) {
            let descriptor = [&sequence.to_le_bytes()[..], &1u64.to_le_bytes(), &[0; 4]].concat();
            bytes.extend(&descriptor);
            bytes.extend(crc(&[&descriptor[..], &crc(page)].concat()));
        }
        bytes.extend(b"freecell");
        bytes.resize(PAGE, 0);
        bytes.extend(pages.concat());
        rig.disks[usize::from(member)].pmr().unwrap().unwrap().write(0, &bytes);
    }
    let mut array = rig.start(&[0, 3], &Options::default()).unwrap();
    assert_eq!(stored_blocks(&mut rig, &mut array), [3, 0x80, 4, 6]);
}

#[test]
fn without_journals_parity_is_resynced_after_an_unclean_stop() {
    let (mut rig, any) = (Rig::with(3, &[NO_PMR]), Options::default());
    filled(&mut rig, &[0, 1, 2], 5, 1);
    drop(rig.start(&[0, 1, 2], &any).unwrap());
    // Block 0 was written, and its parity was not.
    rig.poke(0, 256, &[9; PAGE]);
    refused(&mut rig, &[0, 2], &any, "not stopped cleanly");
    let mut array = rig.start(&[0, 1, 2], &any).unwrap();
    assert_eq!(array.state().health, "resyncing");
    assert!(matches!(array.remove(1, &mut rig.clock), Err(Error::Refused(_))));
    rig.repair(&mut array);
    assert_eq!((array.state().health, array.state().counters.repaired_pages), ("clean", 1));
    assert!(array.remove(1, &mut rig.clock).is_ok());
    assert_eq!(rig.read(&mut array, 1), Ok(vec![1; PAGE]));
    assert!(matches!(array.remove(0, &mut rig.clock), Err(Error::Refused(_))));
}

#[test]
fn parity_that_is_not_resynced_yet_is_never_used() {
    let mut rig = Rig::new(3);
    // Data that the samples miss.
    rig.poke(0, 1795 - 256, &[9; PAGE]);
    let mut array = rig.start(&[0, 1, 2], &Options::default()).unwrap();
    assert_eq!(array.state().health, "resyncing");
    let block = (0..3584).find(|&block| array.locate(block) == (1, 1539 * 4096)).unwrap();
    rig.disks[1].unplug();
    assert_eq!(rig.read(&mut array, block), Err(Status::UNRECOVERED_READ_ERROR));
}

#[test]
fn a_member_that_missed_writes_is_rebuilt_and_not_believed() {
    let mut rig = Rig::new(3);
    filled(&mut rig, &[0, 1, 2], 5, 1);
    let mut array = rig.start(&[0, 1, 2], &Options::default()).unwrap();
    rig.disks[1].unplug();
    assert_eq!(rig.write(&mut array, 3000, &[2; 12 * PAGE]), Status::SUCCESS);
    drop(array);
    let mut array = rig.start(&[0, 1, 2], &Options::default()).unwrap();
    assert_eq!(array.state().health, "rebuilding");
    assert!((3000..3012).all(|block| rig.read(&mut array, block) == Ok(vec![2; PAGE])));
}

fn start_only_the_first(rig: &mut Rig) {
    rig.disks[1].0.borrow_mut().kills_at_superblock = true;
    let start = std::panic::AssertUnwindSafe(|| rig.start(&[0, 1, 2], &Options::default()));
    assert!(std::panic::catch_unwind(start).is_err_and(|panic| panic.is::<disk::Killed>()));
}

#[test]
fn a_member_whose_start_reached_no_other_is_not_believed() {
    for (torn_starts, order) in [(1, [1, 2, 0]), (1, [0, 1, 2]), (2, [0, 1, 2]), (5, [1, 2, 0])] {
        let (mut rig, any) = (Rig::new(3), Options::default());
        filled(&mut rig, &[0, 1, 2], 5, 1);
        (0..torn_starts).for_each(|_| start_only_the_first(&mut rig));
        let mut array = rig.start(&[1, 2], &any).unwrap();
        assert_eq!(rig.write(&mut array, 0, &[2; 12 * PAGE]), Status::SUCCESS);
        drop(array);

        let mut array = rig.start(&order, &any).unwrap();
        rig.repair(&mut array);
        let is_new = (0..12).all(|block| rig.read(&mut array, block) == Ok(vec![2; PAGE]));
        assert!(is_new, "after {torn_starts} torn starts, in the order {order:?}");
    }
}

#[test]
fn starts_that_reached_one_member_leave_the_others_up_to_date() {
    let mut rig = Rig::new(3);
    filled(&mut rig, &[0, 1, 2], 5, 1);
    (0..3).for_each(|_| start_only_the_first(&mut rig));
    assert_eq!(rig.start(&[0, 1, 2], &Options::default()).unwrap().state().health, "clean");
}

#[test]
fn a_drive_that_takes_a_place_may_be_larger_but_not_smaller() {
    let (mut rig, any) = (Rig::new(3), Options::default());
    rig.disks.extend(["7MiB", "9MiB"].map(|size| disk(0, &[("capacity", size)])));
    filled(&mut rig, &[0, 1, 2], 5, 1);
    refused(&mut rig, &[0, 1, 3], &any, "disk3 is smaller");
    let mut array = rig.start(&[0, 1], &any).unwrap();
    array.add(("large".into(), rig.disks[4].clone()), false, &mut rig.clock).unwrap();
    rig.repair(&mut array);
    array.stop(&mut rig.clock).unwrap();
    let mut array = rig.start(&[4, 1], &any).unwrap();
    assert!((0..12).all(|block| rig.read(&mut array, block) == Ok(vec![1; PAGE])));
}

#[test]
fn halves_that_ran_apart_are_not_joined() {
    let mut rig = Rig::new(4);
    filled(&mut rig, &[0, 1, 2, 3], 6, 1);
    filled(&mut rig, &[0, 1], 6, 2);
    filled(&mut rig, &[2, 3], 6, 3);
    refused(&mut rig, &[0, 1, 2, 3], &Options::default(), "each run without the other");
}

#[test]
fn drives_without_the_extension_make_plain_raid() {
    let mut rig = Rig::new(3);
    rig.disks[1].0.borrow_mut().is_plain = true;
    let mut array = rig.start(&[0, 1, 2], &Options::default()).unwrap();
    rig.repair(&mut array);
    assert_eq!((array.state().policy, array.state().window), (Policy::Base, None));
    assert_eq!(rig.write(&mut array, 1, &[4; PAGE]), Status::SUCCESS);
    assert_eq!(rig.read(&mut array, 1), Ok(vec![4; PAGE]));
}

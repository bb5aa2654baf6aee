//! Which drives make an array, and what is stored on them.

use super::*;

#[track_caller]
fn refused(rig: &mut Rig, which: &[usize], options: &Options, cause: &str) {
    let before = rig.writes();
    match rig.start(which, options) {
        Err(Error::Refused(message)) => assert!(message.contains(cause), "{message}"),
        _ => panic!("{which:?} was not refused"),
    }
    assert_eq!(rig.writes(), before);
}

fn forced() -> Options {
    let mut options = Options::default();
    options.force = true;
    options
}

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
    superblock[8] = 2;
    rig.poke(0, 0, &superblock);
    refused(&mut rig, &[0, 1, 2], &any, "version 2");
}

/// The bytes are written out, so that no later release can change what they mean.
#[test]
fn version_1_opens_in_any_order() {
    let mut rig = Rig::new(4);
    for member in 0..4 {
        let mut page = b"FRARRAY\0\x01\0\0\0\0\0\0\0sixteen bytes ok".to_vec();
        page.extend([7u64, 1792, 1792].iter().flat_map(|word| word.to_le_bytes()));
        page.extend([2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 4, 2, member as u8, 0]);
        page.resize(PAGE, 0);
        let checksum = crc_fast::crc32_iscsi(&page);
        page[12..16].copy_from_slice(&checksum.to_le_bytes());
        rig.poke(member, 0, &page);
        // The second row of stripe 0 has Q, blocks 1 and 3, and P; the first of stripe 1 has
        // blocks 4 and 6, P and Q.
        rig.poke(member, 257, &[[0x1c, 0x01, 0x80, 0x81][member]; PAGE]);
        rig.poke(member, 258, &[[0x04, 0x06, 0x02, 0x08][member]; PAGE]);
    }
    for which in [&[2, 0, 3, 1][..], &[3, 0]] {
        let mut array = rig.start(which, &Options::default()).unwrap();
        assert_eq!((array.state().level, array.state().chunk), (6, 8192));
        assert_eq!(
            [1, 3, 4, 6].map(|block| rig.read(&mut array, block).unwrap()[9]),
            [1, 0x80, 4, 6]
        );
        array.stop(&mut rig.clock).unwrap();
    }
}

#[test]
fn parity_is_resynced_after_an_unclean_stop() {
    let (mut rig, any) = (Rig::new(3), Options::default());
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
    rig.disks[1].0.borrow_mut().is_unplugged = true;
    assert_eq!(rig.read(&mut array, block), Err(Status::UNRECOVERED_READ_ERROR));
}

#[test]
fn a_member_that_missed_writes_is_rebuilt_and_not_believed() {
    let mut rig = Rig::new(3);
    filled(&mut rig, &[0, 1, 2], 5, 1);
    let mut array = rig.start(&[0, 1, 2], &Options::default()).unwrap();
    rig.disks[1].0.borrow_mut().is_unplugged = true;
    assert_eq!(rig.write(&mut array, 3000, &[2; 12 * PAGE]), Status::SUCCESS);
    drop(array);
    refused(&mut rig, &[0, 1, 2], &Options::default(), "not stopped cleanly");
    let mut array = rig.start(&[0, 1, 2], &forced()).unwrap();
    assert_eq!(array.state().health, "rebuilding");
    assert!((3000..3012).all(|block| rig.read(&mut array, block) == Ok(vec![2; PAGE])));
}

#[test]
fn a_member_whose_start_reached_no_other_is_not_believed() {
    for (torn_starts, order) in [(1, [1, 2, 0]), (1, [0, 1, 2]), (2, [0, 1, 2])] {
        let (mut rig, any) = (Rig::new(3), Options::default());
        filled(&mut rig, &[0, 1, 2], 5, 1);
        let others = [1, 2].map(|disk| (disk, rig.peek(disk, 0)));
        for _ in 0..torn_starts {
            drop(rig.start(&[0, 1, 2], &any).unwrap());
            rig.drain();
            others.iter().for_each(|(disk, superblock)| rig.poke(*disk, 0, superblock));
        }
        let mut array = rig.start(&[1, 2], &any).unwrap();
        assert_eq!(rig.write(&mut array, 0, &[2; 12 * PAGE]), Status::SUCCESS);
        drop(array);

        refused(&mut rig, &order, &any, "not stopped cleanly");
        let mut array = rig.start(&order, &forced()).unwrap();
        rig.repair(&mut array);
        let is_new = (0..12).all(|block| rig.read(&mut array, block) == Ok(vec![2; PAGE]));
        assert!(is_new, "after {torn_starts} torn starts, in the order {order:?}");
    }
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

//! Single power cuts, and journals that are missing, full or damaged.

use super::*;

/// A cache that keeps half a MiB waiting for a flush.
const CACHE: [(&str, &str); 2] = [("cache.size", "1MiB"), ("cache.retain", "0.5")];
const BLOCKS: u64 = 128;

/// What a block holds after `fill`: its number, with the top bit set if it was rewritten.
fn content(block: u64) -> Vec<u8> {
    vec![block as u8 | if block.is_multiple_of(2) { 0x80 } else { 0 }; PAGE]
}

fn flush(rig: &mut Rig, array: &mut Array<Disk>) {
    assert_eq!(rig.run(array, Command::io(IoOpcode::FLUSH), 0), Status::SUCCESS);
}

/// Three drives with all blocks flushed, and then every other one rewritten.
fn fill(settings: &[(&str, &str)]) -> (Rig, Array<Disk>) {
    let mut rig = Rig::with(3, &[&CACHE, settings].concat());
    let mut array = rig.start(&[0, 1, 2], &options(5, Policy::Base)).unwrap();
    for block in 0..BLOCKS {
        assert_eq!(rig.write(&mut array, block, &[block as u8; PAGE]), Status::SUCCESS);
    }
    flush(&mut rig, &mut array);
    for block in (0..BLOCKS).step_by(2) {
        assert_eq!(rig.write(&mut array, block, &content(block)), Status::SUCCESS);
    }
    (rig, array)
}

fn wrong_blocks(rig: &mut Rig, array: &mut Array<Disk>) -> usize {
    (0..BLOCKS).filter(|&block| rig.read(array, block) != Ok(content(block))).count()
}

/// With a journal that holds all the writes, with one that fills up, and with none.
const PMRS: [(&str, &str); 3] = [("pmr.size", "2MiB"), ("pmr.size", "64KiB"), NO_PMR];

#[test]
fn a_lost_cache_changes_no_read_before_or_after_a_flush() {
    for (pmr, flushes) in PMRS.into_iter().flat_map(|pmr| [(pmr, false), (pmr, true)]) {
        let (mut rig, mut array) = fill(&[pmr]);
        rig.disks[1].cut();
        if flushes {
            flush(&mut rig, &mut array);
            rig.disks[1].cut();
        }
        assert_eq!(wrong_blocks(&mut rig, &mut array), 0, "{pmr:?}");
        assert_eq!(array.state().has_journal, pmr != NO_PMR);
    }
}

#[test]
fn a_lost_cache_spoils_no_parity_across_a_stop() {
    for pmr in PMRS {
        let (mut rig, array) = fill(&[pmr]);
        rig.disks[1].cut();
        array.stop(&mut rig.clock).unwrap();
        let mut array = rig.start(&[0, 1, 2], &options(5, Policy::Windows)).unwrap();
        assert_eq!(wrong_blocks(&mut rig, &mut array), 0, "{pmr:?}");
        assert!(array.state().counters.reconstructions > 0);
    }
}

#[test]
fn a_lost_cache_spoils_no_parity_before_a_removal() {
    for pmr in PMRS {
        let (mut rig, mut array) = fill(&[pmr]);
        rig.disks[1].cut();
        array.remove(2, &mut rig.clock).unwrap();
        assert_eq!(wrong_blocks(&mut rig, &mut array), 0, "{pmr:?}");
    }
}

#[test]
fn health_shows_a_lost_cache_until_it_is_replayed() {
    let (mut rig, mut array) = fill(&[]);
    array.check_members(&mut rig.clock);
    assert_eq!((array.state().health, array.state().counters.power_cuts), ("clean", 0));
    rig.disks[1].cut();
    array.check_members(&mut rig.clock);
    assert_eq!((array.state().health, array.state().counters.power_cuts), ("recovering", 1));
    rig.repair(&mut array);
    // Of the 64 rows that were rewritten, 21 have parity on this member and 21 the changed block.
    assert_eq!((array.state().health, array.state().counters.replayed_writes), ("clean", 42));
}

#[test]
fn a_read_that_meets_lost_data_starts_the_replay() {
    let (mut rig, mut array) = fill(&[]);
    rig.disks[1].cut();
    assert_eq!(wrong_blocks(&mut rig, &mut array), 0);
    let counters = array.state().counters;
    assert!(counters.power_cuts == 1 && counters.replayed_writes > 0, "{counters:?}");
}

#[test]
fn after_a_cut_of_everything_the_array_starts_without_a_drive() {
    let (mut rig, array) = fill(&[]);
    drop(array);
    rig.disks.iter().for_each(Disk::cut);
    let mut array = rig.start(&[2, 0], &Options::default()).unwrap();
    assert_eq!((wrong_blocks(&mut rig, &mut array), array.state().health), (0, "degraded"));
}

#[test]
fn a_member_with_a_damaged_journal_is_rebuilt_and_two_are_refused() {
    // The header, the commit mark, a descriptor and a page.
    for offset in [20, 66, 136, 4 * PAGE as u64] {
        let (mut rig, array) = fill(&[]);
        drop(array);
        rig.disks.iter().for_each(Disk::cut);
        let flip = |rig: &mut Rig, disk: usize| {
            let mut pmr = rig.disks[disk].pmr().unwrap().unwrap();
            // Which cells are in use is the journal's own choice, so many are hit.
            let step = match offset {
                136 => 24,
                _ if offset > 136 => PAGE as u64,
                _ => 0,
            };
            for at in (0..if step == 0 { 1 } else { 99 }).map(|cell| offset + cell * step) {
                let mut byte = [0];
                pmr.read(at, &mut byte);
                pmr.write(at, &[!byte[0]]);
            }
        };
        flip(&mut rig, 0);
        flip(&mut rig, 1);
        refused(&mut rig, &[0, 1, 2], &Options::default(), "PMR of disk0, disk1 is damaged");
        flip(&mut rig, 0);
        let mut array = rig.start(&[0, 1, 2], &Options::default()).unwrap();
        assert_eq!(array.state().health, "rebuilding");
        assert_eq!(wrong_blocks(&mut rig, &mut array), 0);
    }
}

#[test]
fn a_member_whose_journal_is_overwritten_leaves() {
    let (mut rig, mut array) = fill(&[]);
    rig.disks[0].pmr().unwrap().unwrap().write(0, b"another program");
    assert_eq!(rig.write(&mut array, 0, &content(0)), Status::SUCCESS);
    assert_eq!((wrong_blocks(&mut rig, &mut array), array.state().health), (0, "degraded"));
}

#[test]
fn other_data_in_a_pmr_is_overwritten_only_by_force() {
    let mut rig = Rig::new(3);
    let mut pmr = rig.disks[0].pmr().unwrap().unwrap();
    pmr.write(PAGE as u64, b"precious");
    for (options, has_journal) in [(Options::default(), false), (forced(), true)] {
        let array = rig.start(&[0, 1, 2], &options).unwrap();
        let mut first = [0; 2 * PAGE];
        pmr.read(0, &mut first);
        assert_eq!(array.state().has_journal, has_journal);
        assert_eq!(first.iter().filter(|&&byte| byte != 0).count() == 8, !has_journal);
        array.stop(&mut rig.clock).unwrap();
    }
}

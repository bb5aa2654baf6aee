//! Power cuts, the Persistent Memory Region's registers, and live settings.

use flashrig_firmware::Firmware;
use flashrig_flash::Folder;

use crate::host::*;
use crate::ordering::cut;

#[test]
fn a_cut_ends_commands_in_service_and_loses_only_what_was_not_flushed() {
    for (protected, survivor) in [("false", 0), ("true", 8)] {
        let mut host = Host::new(&[("cache.retain", "0.5"), ("cache.protected", protected)]);
        host.fill_block(0, 7);
        assert_eq!(host.io(Cmd::new(0x00).dw(1, 1)), 0);
        host.fill_block(64, 8);
        host.submit(1, Cmd::on(0x02, 0, 1));
        host.turn();
        assert_eq!(host.firmware.power_cut(1).unwrap().lost_pages, u64::from(survivor == 0));
        host.settle();
        assert!(host.reap(1).is_none());
        assert_eq!([0x14, 0x1c].map(|register| host.get(register)), [0, 2]);

        host.enable();
        host.add_queue(1, 8, 8);
        assert_eq!([host.block(0), host.block(64)], [7, survivor]);
        assert_eq!(host.log(2, 512), 0);
        // Power cycles and unsafe shutdowns.
        assert_eq!([112, 144].map(|offset| host.number(DATA + offset, 8)), [2, 1]);
    }
}

#[test]
fn the_pmr_is_ready_once_enabled_and_stays_so_over_a_controller_reset() {
    let registers = |host: &Host| [0xe00, 0xe04, 0xe08].map(|register| host.get(register));
    let mut host = Host::bare(&[]);
    assert_eq!(registers(&host), [0x0001_0c40, 0, 0x100]);
    host.set(0xe04, u32::MAX);
    host.set(0x14, 0);
    assert_eq!(registers(&host), [0x0001_0c40, 1, 0]);
    host.firmware.reset(host.port);
    assert_eq!(registers(&host), [0x0001_0c40, 0, 0x100]);

    let mut without = Host::bare(&[("pmr.size", "0")]);
    without.set(0xe04, 1);
    assert_eq!((without.get(0x04), registers(&without)), (0x20, [0; 3]));
}

#[test]
fn live_settings_apply_together_or_not_at_all() {
    let mut host = Host::new(&[("cache.size", "0")]);
    host.fill_block(0, 7);
    let mut read_after = |settings: &[(&str, &str)]| {
        let settings = Vec::from_iter(settings.iter().map(|&(k, v)| (k.into(), v.into())));
        let is_taken = host.firmware.set(&settings).is_ok();
        // Each die programs one of these, which empties its page register.
        (1..=16).for_each(|page| host.fill_block(page * 8, 7));
        let start = host.now;
        host.block(0);
        (is_taken, (host.now - start).0)
    };
    assert_eq!(read_after(&[("nand.read", "70us")]), (true, 76_160));
    assert_eq!(read_after(&[("nand.read", "1us"), ("cache.size", "1MiB")]), (false, 76_160));
    assert_eq!(read_after(&[("nand.read", "1us"), ("firmware.command", "0")]), (false, 76_160));
}

#[test]
fn a_completed_trim_of_part_of_a_page_outlasts_a_cut() {
    let mut host = Host::new(&[("cache.retain", "0.5")]);
    (0..24).for_each(|lba| host.fill_block(lba, 7));
    assert_eq!(host.io(Cmd::new(0x00).dw(1, 1)), 0);
    // Blocks 6 to 17: the end of a page, a whole page and the start of the next.
    host.put_words(DATA, &[12 << 32, 6]);
    assert_eq!(host.io(Cmd::new(0x09).dw(1, 1).dw(11, 4)), 0);
    cut(&mut host);
    assert_eq!([5, 6, 8, 17, 18].map(|lba| host.block(lba)), [7, 0, 0, 0, 7]);
}

/// Writes both ends of the drive, and takes so many steps of a Format to blocks of 4 KiB.
fn format_for(host: &mut Host, steps: u32) {
    [0, BLOCKS - 8].into_iter().for_each(|lba| host.fill_block(lba, 7));
    assert_eq!(host.io(Cmd::new(0x00).dw(1, 1)), 0);
    host.fill_block(64, 8);
    host.submit(0, Cmd::new(0x80).dw(1, 1).dw(10, 1));
    (0..steps).for_each(|_| _ = host.step());
}

#[track_caller]
fn assert_formatted(host: &mut Host) {
    assert_eq!((host.firmware.block_size(), host.firmware.stats().flash.valid_pages), (4096, 0));
    assert_eq!([0, 8, BLOCKS / 8 - 1].map(|lba| host.block(lba)), [0; 3]);
}

#[test]
fn a_format_that_has_begun_outlasts_a_cut() {
    for (protected, steps) in [("false", 1), ("true", 1), ("false", 2), ("true", 1000)] {
        let mut host = Host::new(&[("cache.retain", "0.5"), ("cache.protected", protected)]);
        format_for(&mut host, steps);
        cut(&mut host);
        assert_formatted(&mut host);
    }
}

#[test]
fn a_format_that_has_begun_outlasts_the_process() {
    for is_killed in [false, true] {
        let (dir, profile) = (tempfile::tempdir().unwrap(), profile(&[]));
        let path = dir.path().join("drive");
        let start = |folder| {
            let mut host = Host::of(Firmware::in_folder(&profile, "test", folder).unwrap());
            host.add_queue(1, 64, 64);
            host
        };
        let mut host = start(Folder::create(&path, profile.flash()).unwrap());
        format_for(&mut host, 1);
        if is_killed {
            std::mem::forget(host)
        } else {
            drop(host)
        }
        assert_formatted(&mut start(Folder::open(&path, profile.flash()).unwrap()));
    }
}

//! The fuzzers of the firmware: of what a host sends, and of what the drive has stored.

mod commands;
mod order_log;
mod profiles;
mod state;

use flashrig_firmware::Profile;
use flashrig_flash::Precondition;
use flashrig_fuzz::{Rng, pick};

use crate::host::*;

const PAGES: u64 = 256;

/// A drive so small that it soon collects.
fn tiny(random: &mut Rng) -> Profile {
    profile(&[
        ("capacity", "1MiB"),
        ("geometry.channels", "2"),
        ("geometry.dies", pick(random, &["1", "2"])),
        ("geometry.planes", pick(random, &["1", "2"])),
        ("geometry.pages", "4"),
        ("ftl.overprovision", "0.6"),
        ("pmr.size", "4KiB"),
        ("controller.queues", "6"),
        ("controller.commands", pick(random, &["4", "32"])),
        ("arbitration.policy", pick(random, &["round-robin", "fair"])),
        ("gc.policy", pick(random, &["greedy", "cost-benefit", "fifo"])),
        ("gc.background", "0.5"),
        ("ftl.wear_gap", pick(random, &["0", "2"])),
        ("cache.size", pick(random, &["0", "64KiB", "64KiB"])),
        ("cache.protected", pick(random, &["true", "false"])),
        ("cache.retain", pick(random, &["0", "0.5"])),
    ])
}

fn age(host: &mut Host, random: &mut Rng) {
    host.firmware.precondition(Precondition::Steady, random.u64(..), |_, _| {}).unwrap();
}

/// Resets the controller, which must come to rest, and gives it queue 1.
fn restart(host: &mut Host) {
    host.firmware.reset(host.port);
    host.enable();
    host.settle();
    assert!(!host.firmware.is_busy());
    host.add_queue(1, 64, 64);
}

/// Overwrites so many pages of a drive with blocks of 512 bytes, and finds them after a power cut.
fn assert_works(host: &mut Host, random: &mut Rng, pages: usize) {
    let pages = random.choose_multiple(0..PAGES, pages);
    for pass in 0..2 {
        pages.iter().for_each(|&page| host.fill_block(page * 8, page as u8 ^ pass));
    }
    assert_eq!(host.io(Cmd::new(0x00).dw(1, 1)), 0);
    host.firmware.power_cut(random.u64(..)).unwrap();
    restart(host);
    pages.iter().for_each(|&page| assert_eq!(host.block(page * 8), page as u8 ^ 1));
    for log in [0x01, 0x02, 0x09, 0x0a, 0xc0] {
        let command = Cmd::new(0x02).dw(10, 127 << 16 | log).dw(11, 1 << 16);
        assert_eq!(host.admin(command).status, 0);
    }
}

//! The PL flag, the array feature and Predictable Latency Mode.

use flashrig_flash::{Nanos, Precondition};

use crate::host::*;

const MS: u64 = 1_000_000;

fn aged() -> Host {
    let mut host = Host::new(&[("gc.background", "0.5"), ("cache.size", "0")]);
    host.firmware.precondition(Precondition::Steady, 0, |_, _| {}).unwrap();
    host
}

fn write(host: &mut Host, pages: u64) {
    for _ in 0..pages {
        let page = host.firmware.stats().writes * 7919 % (BLOCKS / 8);
        assert_eq!(host.io(Cmd::on(0x01, page * 8, 8)), 0);
    }
}

fn erased(host: &Host) -> u64 {
    host.firmware.stats().flash.blocks_erased
}

fn array(place: u32, window: u32, start: u64) -> Cmd {
    Cmd::new(0x09)
        .dw(10, 0xd0)
        .dw(11, place)
        .dw(12, window)
        .dw(13, start as u32)
        .dw(14, (start >> 32) as u32)
}

fn set(host: &mut Host, feature: u32, value: u32) -> u16 {
    host.admin(Cmd::new(0x09).dw(10, feature).dw(11, 1).dw(12, value)).status
}

/// Enables the mode with these events, and thresholds for reads, writes and milliseconds.
fn enable(host: &mut Host, events: u64, [reads, writes, time]: [u64; 3]) {
    host.put_words(DATA, &[events, 0, 0, 0, reads, writes, time]);
    assert_eq!(set(host, 0x13, 1), 0);
}

/// The status and the events of log 0Ah.
fn status(host: &mut Host, retains: bool) -> (u64, u64) {
    let cdw10 = 127 << 16 | u32::from(retains) << 15 | 0x0a;
    assert_eq!(host.admin(Cmd::new(0x02).dw(10, cdw10).dw(11, 1 << 16)).status, 0);
    (host.number(DATA, 1), host.number(DATA + 2, 2))
}

#[test]
fn a_flagged_read_fails_fast_under_gc_alone() {
    let mut host = aged();
    let flagged = |page: u64| Cmd::on(0x02, page * 8, 8).dw(13, 1 << 10);
    assert!((0..200).all(|page| host.io(flagged(page)) == 0));
    while !host.firmware.flash().dies(host.now).any(|die| die.is_collecting) {
        write(&mut host, 1);
    }
    let (page, done, took) = (0..1000)
        .find_map(|page| {
            let start = host.now;
            host.submit(1, flagged(page));
            Some((page, host.wait(1), host.now - start)).filter(|it| it.1.status != 0)
        })
        .unwrap();
    let entry = cq_address(1) + u64::from((host.cqs[&1].count - 1) % 64) * 16;
    assert_eq!((host.number(entry + 14, 2) >> 1, host.number(entry + 4, 4)), (0x47c0, 3));
    assert!(done.result > 0 && took == Nanos(1000));
    assert_eq!(host.firmware.counters().fast_failed_reads, 1);
    assert_eq!(host.io(Cmd::on(0x02, page * 8, 8)), 0, "without the flag it waits");
    assert_eq!((host.log(0x01, 64), host.number(DATA, 8)), (0, 0), "it is no error to log");
}

#[test]
fn a_drive_in_an_array_collects_in_its_turn() {
    let mut host = aged();
    assert_eq!(host.get_feature(0xd0, 0).result, 0);
    for place in [0x00_04_00, 0x00_04_04, 0x04_04_01, 0x00_01_01] {
        assert_eq!(host.admin(array(place, 0, 0)).status, 0x002, "{place:#x}");
    }
    assert_eq!(host.admin(array(0x02_04_01, 1, u64::MAX)).status, 0x002);
    assert_eq!(host.admin(array(0x02_04_01, 500_000, 0)).status, 0);
    assert_eq!(host.get_feature(0xd0, 0).result, 500_000);
    write(&mut host, 600);
    assert!(host.now.0 < 1000 * MS && erased(&host) == 0);
    assert_eq!(status(&mut host, false).0, 1);
    assert_eq!(host.number(DATA + 144, 8), (1000 * MS - host.now.0) / MS);
    assert_eq!(set(&mut host, 0x14, 1), 0x00c);
    host.settle();
    assert!(erased(&host) > 0 && (1000 * MS..1500 * MS).contains(&host.now.0));
    assert_eq!((status(&mut host, false).0, host.firmware.counters().broken_contracts), (2, 0));

    host.now = Nanos(1500 * MS);
    write(&mut host, 4000);
    assert!(host.firmware.counters().broken_contracts > 0);
    assert_eq!(host.admin(array(0, 0, 0)).status, 0);
    assert_eq!((host.get_feature(0xd0, 0).result, status(&mut host, false).0), (0, 0));
}

#[test]
fn the_drive_computes_its_window() {
    let window = |settings: &[(&str, &str)], place| {
        let ioda = [("capacity", "12GiB"), ("ftl.overprovision", "0.25"), ("geometry.dies", "8")];
        let gc = [("gc.background", "0.25"), ("gc.forced", "0.05"), ("nand.transfer", "60us")];
        let mut host = Host::bare(&[&ioda[..], &gc, settings].concat());
        assert_eq!(host.admin(array(place, 0, 0)).status, 0);
        host.get_feature(0xd0, 0).result / 1000
    };
    // 13 blocks of 1 MiB lie between the watermarks of each of 64 dies. The channels take 521 MiB/s.
    assert!((405..=410).contains(&window(&[], 0x00_04_01)));
    assert!((405..=410).contains(&window(&[], 0x00_08_02)), "two drives share a turn");
    // 40 DWPD are 17.07 MiB/s, for three windows.
    assert_eq!(window(&[("gc.dwpd", "40")], 0x00_04_01), 16_250);
}

#[test]
fn a_deterministic_window_holds_gc_back_until_its_writes_are_spent() {
    let mut host = aged();
    assert_eq!(set(&mut host, 0x14, 1), 0x002, "the mode is off");
    assert_eq!(host.admin(Cmd::new(0x09).dw(10, 0x13).dw(11, 2).dw(12, 1)).status, 0x002);
    enable(&mut host, 0xc002, [0, 100, 0]);
    assert_eq!((host.get_feature(0x13, 1).result, host.number(DATA + 40, 8)), (1, 100));
    assert_eq!((host.get_feature(0x14, 1).result, status(&mut host, false)), (2, (2, 0)));
    while !host.firmware.flash().dies(host.now).any(|die| die.is_collecting) {
        write(&mut host, 1);
    }
    assert_eq!(set(&mut host, 0x14, 1), 0);
    assert!(!host.firmware.flash().dies(host.now).any(|die| die.is_collecting));
    assert_eq!((host.get_feature(0x14, 1).result, status(&mut host, false)), (1, (1, 0)));
    let (left, before) = (host.number(DATA + 136, 8), host.firmware.counters().gc_ns);
    assert!(left > 500 && left <= host.number(DATA + 40, 8));

    assert_eq!(host.set_feature(0x0b, 1 << 12).status, 0);
    host.submit(0, Cmd::new(0x0c));
    write(&mut host, left - 100);
    assert!(host.reap(0).is_none());
    write(&mut host, 1);
    assert_eq!(host.wait(0).result, 0x0b_04_02);
    assert_eq!((host.log(0x0b, 16), host.number(DATA, 8), host.number(DATA + 8, 2)), (0, 1, 1));
    assert_eq!([true, false, false].map(|keep| status(&mut host, keep).1), [2, 2, 0]);
    assert_eq!((host.log(0x0b, 16), host.number(DATA, 8)), (0, 0));

    write(&mut host, 98);
    assert_eq!(host.firmware.counters().gc_ns, before);
    write(&mut host, 1);
    assert_eq!(status(&mut host, false), (2, 0x4000));
    host.settle();
    assert!(host.firmware.counters().gc_ns > before);
    assert_eq!(host.firmware.counters().broken_contracts, 0);
}

#[test]
fn a_deterministic_window_ends_with_its_time() {
    let mut host = aged();
    enable(&mut host, 0, [0, 0, 1000]);
    assert_eq!(set(&mut host, 0x14, 1), 0);
    host.step();
    assert_eq!((status(&mut host, false), host.now.0), ((1, 4), 59_000 * MS + 1));
    host.settle();
    assert_eq!((status(&mut host, false), host.now.0), ((2, 0x4000), 60_000 * MS));
}

#[test]
fn identify_describes_one_nvm_set() {
    let mut host = Host::bare(&[]);
    let identify = |cns| Cmd::new(0x06).dw(1, u32::from(cns == 0)).dw(10, cns);
    assert_eq!(host.admin(identify(1)).status, 0);
    let fields = [(92, 4), (96, 4), (100, 2), (338, 2), (340, 2)];
    assert_eq!(fields.map(|(at, n)| host.number(DATA + at, n)), [0x1000, 0x3c, 0x8010, 1, 1]);
    assert_eq!((host.admin(identify(0)).status, host.number(DATA + 100, 4)), (0, 0x1_0001));
    assert_eq!(host.admin(identify(4)).status, 0);
    let fields = [(0, 1), (128, 4), (136, 4), (140, 4), (144, 8)];
    assert_eq!(fields.map(|(at, n)| host.number(DATA + at, n)), [1, 0x1_0001, 560, 4096, 64 << 20]);
    assert_eq!([15, 3].map(|level| set(&mut host, 0x12, level)), [0, 0x002]);
    assert_eq!(host.get_feature(0x12, 1).result, 15);
    assert_eq!(host.admin(Cmd::new(0x02).dw(10, 127 << 16 | 0x09).dw(11, 1 << 16)).status, 0);
    assert_eq!((host.number(DATA + 3, 1), host.log(0x09, 512)), (100, 0x002));
}

#[test]
fn windows_that_are_too_short_for_a_step_let_the_drive_rest() {
    let mut host = aged();
    assert_eq!(host.admin(array(0x0401, 100, 0)).status, 0);
    write(&mut host, 600);
    assert!((0..100_000).any(|_| !host.step()));
    let before = erased(&host);
    let quick = ["nand.read", "nand.program", "nand.erase"].map(|key| (key.into(), "9us".into()));
    host.firmware.set(&quick).unwrap();
    host.settle();
    assert!(erased(&host) > before);
}

#[test]
fn resetting_the_counters_gives_a_deterministic_window_no_more_writes() {
    let mut host = aged();
    enable(&mut host, 0, [0; 3]);
    write(&mut host, 300);
    assert_eq!(set(&mut host, 0x14, 1), 0);
    let estimates = |host: &mut Host| {
        assert_eq!(status(host, false).0, 1);
        [128, 136].map(|offset| host.number(DATA + offset, 8))
    };
    let [reads, writes] = estimates(&mut host);
    write(&mut host, 50);
    host.block(0);
    host.firmware.reset_counters();
    assert_eq!(estimates(&mut host), [reads - 1, writes - 50]);
}

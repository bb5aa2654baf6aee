//! Power cuts, the Persistent Memory Region's registers, and live settings.

use crate::host::*;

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
        let (is_taken, start) = (host.firmware.set(&settings).is_ok(), host.now);
        host.block(0);
        (is_taken, (host.now - start).0)
    };
    assert_eq!(read_after(&[("nand.read", "70us")]), (true, 76_160));
    assert_eq!(read_after(&[("nand.read", "1us"), ("cache.size", "1MiB")]), (false, 76_160));
    assert_eq!(read_after(&[("nand.read", "1us"), ("firmware.command", "0")]), (false, 76_160));
}

//! Identify, features, logs, events and Format.

use crate::host::*;

fn identify(cns: u32, nsid: u32) -> Cmd {
    Cmd::new(0x06).dw(1, nsid).dw(10, cns)
}

#[test]
fn identify_controller() {
    let mut host = Host::bare(&[]);
    assert_eq!(host.admin(identify(1, 0)).status, 0);
    assert_eq!(host.bytes(DATA + 4, 29), b"test                flashrig ");
    let fields = [
        ("mdts", 77, 1, 8),
        ("ver", 80, 4, 0x1_0400),
        ("oaes", 92, 4, 0x1000),
        ("ctratt", 96, 4, 0x3c),
        ("rrls", 100, 2, 0x8010),
        ("cntrltype", 111, 1, 1),
        ("oacs", 256, 2, 0x102),
        ("aerl", 259, 1, 3),
        ("frmw", 260, 1, 3),
        ("lpa", 261, 1, 7),
        ("elpe and npss", 262, 2, 63),
        ("wctemp", 266, 2, 343),
        ("cctemp", 268, 2, 358),
        ("nsetidmax and endgidmax", 338, 4, 0x1_0001),
        ("sqes and cqes", 512, 2, 0x4466),
        ("nn", 516, 4, 1),
        ("oncs", 520, 2, 0x1d),
        ("vwc", 525, 1, 7),
        ("sgls", 536, 4, 1),
    ];
    for (name, offset, bytes, value) in fields {
        assert_eq!(host.number(DATA + offset, bytes), value, "{name}");
    }
    assert!(host.bytes(DATA + 768, 256).starts_with(b"nqn.2014-08.org.nvmexpress:uuid:"));
}

#[test]
fn identify_namespace() {
    let mut host = Host::bare(&[]);
    assert_eq!(host.admin(identify(0, 1)).status, 0);
    assert_eq!([0, 8, 16].map(|offset| host.number(DATA + offset, 8)), [BLOCKS; 3]);
    assert_eq!([25, 26, 33, 130, 134].map(|at| host.number(DATA + at, 1)), [1, 0, 9, 9, 12]);
    host.admin(identify(2, 0));
    assert_eq!(host.number(DATA, 8), 1);
    host.admin(identify(2, 1));
    assert_eq!(host.number(DATA, 8), 0);
    host.admin(identify(3, 1));
    assert_eq!(host.bytes(DATA, 2), [3, 16]);
    let wrong = [identify(0, 0), identify(0, 2), identify(2, u32::MAX), identify(0x7f, 0)];
    assert_eq!(wrong.map(|command| host.admin(command).status), [0x0b, 0x0b, 0x0b, 0x02]);
}

#[test]
fn the_effects_log_lists_exactly_the_commands_that_run() {
    let mut host = Host::new(&[]);
    assert_eq!(host.log(5, 4096), 0);
    let listed: Vec<_> = (0..512).map(|n| host.number(DATA + 4 * n, 4)).collect();
    assert_eq!((listed[0x80], listed[256 + 1], listed[256 + 2]), (0x1_0007, 3, 1));
    // An event request would not complete.
    for opcode in (0..256).filter(|&opcode| opcode != 0x0c) {
        let command = Cmd::new(opcode).prp(DATA + 4, 0);
        assert_eq!(host.admin(command).status != 1, listed[opcode as usize] != 0, "{opcode:#x}");
        assert_eq!(host.io(command) != 1, listed[256 + opcode as usize] != 0, "I/O {opcode:#x}");
    }
}

#[test]
fn features_keep_their_values_until_a_reset() {
    let mut host = Host::bare(&[]);
    let features =
        [(1, 3, 0), (4, 350, 343), (5, 7, 0), (6, 0, 1), (8, 0x0203, 0), (10, 1, 0), (11, 2, 0)];
    for (feature, value, default) in features {
        assert_eq!(host.set_feature(feature, value).status, 0, "{feature}");
        assert_eq!(host.get_feature(feature, 0).result, value, "{feature}");
        assert_eq!(host.get_feature(0x100 | feature, 0).result, default, "{feature}");
    }
    host.set(0x14, 0);
    host.enable();
    for (feature, _, default) in features {
        assert_eq!(host.get_feature(feature, 0).result, default, "{feature}");
    }
}

#[test]
fn reserved_bits_read_as_zero() {
    let mut host = Host::bare(&[]);
    let features = [(1, !0, 0xffff_ff07), (2, 0xffff_ff40, 0x40), (4, 0xffd0_0100, 0x10_0100)];
    for (feature, written, read) in features {
        assert_eq!(host.set_feature(feature, written).status, 0, "{feature}");
        assert_eq!(host.get_feature(feature, written).result, read, "{feature}");
    }
    host.set(0x14, 0xff46_000f);
    assert_eq!(host.get(0x14), 0x46_0001);
}

#[test]
fn wrong_features_are_refused() {
    let mut host = Host::bare(&[("controller.queues", "4"), ("cache.size", "0")]);
    let wrong =
        [(0x7f, 0), (2, 1), (2, 3 << 5), (4, 1 << 16), (6, 1), (7, 0xffff), (9, 5), (0x81, 1)];
    for (feature, value) in wrong {
        assert_eq!(host.set_feature(feature, value).status, 0x02, "{feature}");
    }
    // Only Set Features can name all sensors.
    let all = [host.set_feature(4, 0xf_0160), host.get_feature(4, 0xf_0000)];
    assert_eq!(all.map(|done| done.status), [0, 0x02]);
    assert_eq!(host.set_feature(1 << 31 | 1, 0).status, 0x10d);
    assert_eq!(host.admin(Cmd::new(0x09).dw(1, 1).dw(10, 1)).status, 0x10f);
    assert_eq!(host.set_feature(7, 0x0010_0010).result, 0x0003_0003);
    host.add_queue(1, 4, 4);
    assert_eq!(host.set_feature(7, 0).status, 0x0c);
}

#[test]
fn smart_counts_what_succeeded() {
    let mut host = Host::new(&[]);
    for n in 0..126 {
        assert_eq!(host.io(Cmd::on(0x01, 8 * n, 8)), 0);
    }
    host.block(0);
    host.io(Cmd::on(0x02, BLOCKS, 1));
    assert_eq!(host.log(2, 512), 0);
    // Temperature; units read and written; reads and writes; power cycles; errors.
    assert_eq!(host.number(DATA + 1, 2), 308);
    assert_eq!(
        [32, 48, 64, 80, 112, 176].map(|at| host.number(DATA + at, 8)),
        [1, 2, 1, 126, 1, 1]
    );
}

#[test]
fn smart_shows_wear_and_busy_time() {
    let slow = [("nand.program", "2s"), ("nand.endurance", "2"), ("cache.size", "0")];
    let mut host = Host::new(&slow);
    host.put_words(DATA, &[DATA; 256]);
    for n in 0..240 {
        assert_eq!(host.io(Cmd::on(0x01, n % 64 * 2048, 2048).prp(DATA, DATA)), 0);
    }
    host.log(2, 512);
    let erased = host.firmware.stats().flash.blocks_erased;
    // 640 blocks rated for two erases; 240 writes of 16 programs on each die.
    assert_eq!(host.number(DATA + 5, 1), erased * 100 / 1280);
    assert!(erased > 1280 && host.number(DATA + 96, 8) >= 240 * 32 / 60);
}

#[test]
fn the_error_log_has_the_newest_first() {
    let mut host = Host::new(&[]);
    for n in 0..70 {
        host.io(Cmd::on(0x02, BLOCKS + n, 1));
    }
    assert_eq!(host.log(1, 4096), 0);
    let fields = [(0, 8), (8, 2), (12, 2), (16, 8), (24, 4), (63 * 64, 8)];
    let expected = [70, 1, 0x8100, BLOCKS + 69, 1, 7];
    assert_eq!(fields.map(|(at, bytes)| host.number(DATA + at, bytes)), expected);
}

#[test]
fn logs_take_an_offset_and_refuse_nonsense() {
    let mut host = Host::bare(&[]);
    let firmware_log = Cmd::new(0x02).dw(10, 0x0001_0003);
    assert_eq!(host.admin(firmware_log.dw(12, 8)).status, 0);
    assert!(host.bytes(DATA, 8).starts_with(env!("CARGO_PKG_VERSION").as_bytes()));
    let wrong = [firmware_log.dw(12, 2), firmware_log.dw(12, 516), firmware_log.dw(11, 0xffff)];
    assert_eq!(wrong.map(|command| host.admin(command).status), [0x02; 3]);
    assert_eq!(host.log(0x7f, 4), 0x109);
}

#[test]
fn a_temperature_event_is_masked_until_its_log_is_read() {
    let mut host = Host::bare(&[]);
    host.set_feature(0x0b, 2);
    let first = host.submit(0, Cmd::new(0x0c));
    host.submit(0, Cmd::new(0x0c));
    let heat_up = |host: &mut Host| {
        host.set_feature(4, 343);
        host.set_feature(4, 300);
        host.reap(0)
    };
    let event = heat_up(&mut host).unwrap();
    assert_eq!((event.cid, event.status, event.result), (first, 0, 0x02_0101));
    assert!(heat_up(&mut host).is_none());
    host.log(2, 512);
    assert_eq!(host.number(DATA, 1), 2);
    assert!(heat_up(&mut host).is_some());
}

#[test]
fn event_requests_are_limited_and_can_be_aborted() {
    let mut host = Host::bare(&[]);
    let cids = [(); 4].map(|()| host.submit(0, Cmd::new(0x0c)));
    assert_eq!(host.admin(Cmd::new(0x0c)).status, 0x105);
    assert_eq!(host.admin(Cmd::new(0x08).dw(10, 0x7777_0001)).result, 1);
    host.submit(0, Cmd::new(0x08).dw(10, u32::from(cids[2]) << 16));
    let (aborted, abort) = (host.wait(0), host.wait(0));
    assert_eq!((aborted.cid, aborted.status, abort.status, abort.result), (cids[2], 0x07, 0, 0));
}

#[test]
fn format_changes_the_block_size_and_erases() {
    let mut host = Host::new(&[]);
    host.fill_block(0, 1);
    let format = Cmd::new(0x80).dw(1, 1);
    let wrong = [format.dw(10, 2), format.dw(10, 1 << 5), format.dw(10, 2 << 9), format.dw(1, 2)];
    assert_eq!(wrong.map(|command| host.admin(command).status), [0x10a, 0x10a, 0x02, 0x0b]);
    assert_eq!(host.block(0), 1);

    host.submit(0, format.dw(10, 1));
    assert_eq!(host.io(Cmd::on(0x02, 0, 1)), 0x84);
    assert_eq!(host.wait(0).status, 0);
    host.admin(identify(0, 1));
    assert_eq!((host.number(DATA, 8), host.number(DATA + 26, 1)), (BLOCKS / 8, 1));
    assert_eq!(host.block(0), 0);
    assert_eq!(host.io(Cmd::on(0x02, BLOCKS / 8, 1)), 0x80);
}

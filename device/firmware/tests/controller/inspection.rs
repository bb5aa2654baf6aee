//! The vendor log page, FEMU's command, and the command log.

use std::sync::mpsc::channel;

use crate::host::*;

fn read_latency(host: &mut Host) -> u64 {
    let start = host.now;
    host.block(0);
    (host.now - start).0
}

#[test]
fn femus_command_switches_delays_and_resets_the_vendor_log_but_not_smart() {
    let mut host = Host::new(&[("cache.size", "0")]);
    host.fill_block(0, 7);
    let latencies = [2, 4, 3, 1].map(|switch| {
        assert_eq!(host.admin(Cmd::new(0xef).dw(10, switch)).status, 0);
        (host.firmware.flash().config().gc.delay, read_latency(&mut host))
    });
    assert_eq!(latencies, [(false, 56_160), (false, 1160), (false, 56_160), (true, 56_160)]);
    assert_eq!(host.admin(Cmd::new(0xef).dw(10, 99)).status, 0x02);

    // The version, reads, writes, and the reads' time in all and on the media.
    let counters = |host: &mut Host| {
        assert_eq!((host.log(0xc0, 512), host.bytes(DATA, 8)), (0, b"flashrig".into()));
        [8, 16, 24, 200, 224].map(|offset| host.number(DATA + offset, 8))
    };
    assert_eq!(counters(&mut host), [1, 4, 1, 3 * 56_160 + 1160, 150_000]);
    host.admin(Cmd::new(0xef).dw(10, 5));
    assert_eq!(counters(&mut host), [1, 0, 0, 0, 0]);
    host.log(2, 512);
    assert_eq!(host.number(DATA + 64, 8), 4);
}

#[test]
fn the_command_log_keeps_the_order_of_arrival() {
    let mut host = Host::new(&[("cache.size", "0")]);
    let (sender, records) = channel();
    host.firmware.log_commands(move |record| sender.send(record.clone()).unwrap());
    host.submit(1, Cmd::on(0x01, 8, 8));
    assert_eq!(host.io(Cmd::on(0x02, 64, 1)), 0);
    host.wait(1);
    host.put_words(DATA, &[8 << 32, 16, 1 << 32, 100]);
    assert_eq!(host.io(Cmd::new(0x09).dw(1, 1).dw(10, 1).dw(11, 4)), 0);
    host.submit(1, Cmd::on(0x02, 8, 1));
    host.turn();
    host.firmware.power_cut(0).unwrap();
    let seen = Vec::from_iter(
        records.try_iter().map(|r| (r.command.opcode, r.range, r.status.0, r.latency.0)),
    );
    let expected = [
        (1, 4096..8192, 0, 257_280),
        (2, 32768..33280, 0, 2160),
        (9, 8192..12288, 0, 2000),
        (9, 51200..51712, 0, 2000),
        (2, 4096..4608, 7, 0),
    ];
    assert_eq!(seen, expected);
}

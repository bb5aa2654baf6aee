//! Ordered writes and their log.

use flashrig_firmware::Bus;
use flashrig_flash::Nanos;

use crate::host::*;

const END: u32 = 1 << 16;
const IN_PLACE: u32 = 1 << 18;
const FLUSH: u32 = 1 << 19;
const GAP: u16 = 0x7c1;
const REPEATED: u16 = 0x7c2;
const UNKNOWN_STREAM: u16 = 0x7c3;
const LOG_FULL: u16 = 0x7c4;
const BROKEN: u16 = 0x7c5;
const EXPIRED: u16 = 0x7c6;
const NO_LOG: u16 = 0x7c7;
const TAKEN_OVER: u16 = 0x7c8;
const PATIENCE: Nanos = Nanos(5_000_000_000);
/// It has 32 streams and 111 entries.
const SMALL: (&str, &str) = ("pmr.size", "4KiB");

/// A group of one write, to the page with the group's number.
pub(crate) fn group(stream: u32, number: u32, flags: u32) -> Cmd {
    let write = Cmd::on(0x01, u64::from(number % 1000) * 8, 1).dw(12, END | flags).dw(13, 1 << 12);
    write.dw(2, number).dw(3, number).dw(14, number.wrapping_sub(1)).dw(15, stream << 16 | 1)
}

pub(crate) fn manage(opcode: u32, stream: u32, number: u32) -> Cmd {
    Cmd::new(opcode).dw(1, 1).dw(2, number).dw(15, stream << 16)
}

/// A stream's settled group, its entries, and the valid ones among them.
fn list(host: &mut Host, stream: u32) -> [u64; 3] {
    assert_eq!(host.io(manage(0xb2, stream, 0).dw(10, 1024)), 0);
    [16, 20, 24].map(|offset| host.number(DATA + offset, 4))
}

pub(crate) fn cut(host: &mut Host) {
    host.firmware.power_cut(1).unwrap();
    host.enable();
    host.add_queue(1, 64, 64);
}

pub(crate) fn pmr(host: &Host, offset: u64, bytes: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    host.firmware.pmr().unwrap().memory().read(offset, &mut data).unwrap();
    data
}

pub(crate) fn set_pmr(host: &Host, offset: u64, data: &[u8]) {
    host.firmware.pmr().unwrap().memory().write(offset, data).unwrap();
}

#[test]
fn writes_reach_the_flash_in_their_order_and_not_as_they_come() {
    let mut host = Host::new(&[]);
    for number in [3, 2, 1] {
        let buffer = DATA + 4096 * u64::from(number);
        host.put(buffer, &[number as u8; 512]);
        host.submit(1, group(7, number, 0).dw(10, 0).prp(buffer, 0));
        host.turn();
    }
    assert_eq!(
        [(); 3].map(|()| host.wait(1)).map(|it| (it.cid, it.status)),
        [(5, 0), (4, 0), (3, 0)]
    );
    assert_eq!(host.block(0), 3);
}

#[test]
fn a_write_persists_by_a_flush_or_in_a_protected_cache_and_each_store_takes_time() {
    // The groups never end, so the drive cannot settle them.
    let open = |number, flags| group(0, number, 0).dw(12, flags);
    let mut host = Host::new(&[]);
    assert_eq!((host.io(open(1, 0)), list(&mut host, 0)), (0, [0, 1, 0]));
    assert_eq!((host.io(open(2, FLUSH)), list(&mut host, 0)), (0, [0, 2, 2]));
    assert_eq!((host.io(open(3, 0)), list(&mut host, 0)), (0, [0, 3, 2]));
    assert_eq!((host.io(Cmd::new(0x00).dw(1, 1)), list(&mut host, 0)), (0, [0, 3, 3]));
    let third = [24, 0, 3, 3, 2, 1, 1 << 31, 0].map(u32::to_le_bytes).concat();
    assert_eq!(host.bytes(DATA + 96, 32), third);
    assert_eq!((host.io(manage(0xb4, 0, 2)), list(&mut host, 0)), (0, [2, 1, 1]));

    let mut host = Host::new(&[("cache.protected", "true")]);
    let [plain, ordered] = [Cmd::on(0x01, 0, 1), open(1, 0)].map(|command| {
        let start = host.now;
        assert_eq!(host.io(command), 0);
        host.now - start
    });
    assert_eq!((ordered - plain, list(&mut host, 0)), (Nanos(1200), [0, 1, 1]));
}

#[test]
fn wrong_numbers_and_streams_are_refused_at_once() {
    let mut host = Host::new(&[]);
    assert_eq!(host.io(group(0, 1, 0)), 0);
    assert_eq!(host.io(group(1, 1, 0).dw(12, 0)), 0);
    assert_eq!(host.io(group(2, 1, 0).dw(3, u32::MAX)), 0);
    let start = host.now;
    for (command, status) in [
        (group(0, 1, 0), REPEATED),
        (group(0, 1, 0).dw(10, 80), REPEATED),
        (group(1, 1, 0).dw(12, 0), REPEATED),
        (group(0, 3, 0).dw(14, 0), REPEATED),
        (group(0, 2, 0).dw(3, 1), REPEATED),
        (group(2, 0, 0), REPEATED),
        (group(2, 1, 0), REPEATED),
        (group(1024, 1, 0), UNKNOWN_STREAM),
        (manage(0xb8, 0xffff, 0), UNKNOWN_STREAM),
    ] {
        assert_eq!(host.io(command), status, "{:x?}", command.0);
    }
    assert_eq!((host.now, host.io(group(0, 2, 0))), (start, 0));
    assert_eq!(Host::new(&[("pmr.size", "0")]).io(group(0, 1, 0)), NO_LOG);
}

#[test]
fn a_gap_times_out_and_holds_up_neither_another_stream_nor_a_reset() {
    let mut host = Host::new(&[("controller.commands", "16")]);
    (2..42).for_each(|number| _ = host.submit(1, group(0, number, 0)));
    (0..34).for_each(|_| assert_eq!(host.wait(1).status, GAP));
    (1..100).for_each(|number| assert_eq!(host.io(group(1, number, FLUSH)), 0));
    assert!(host.now < Nanos::micros(100_000));
    (0..6).for_each(|_| assert_eq!(host.wait(1).status, GAP));
    assert_eq!((host.now, host.io(group(0, 1, 0))), (PATIENCE, 0));

    host.submit(1, group(0, 9, 0));
    host.turn();
    host.firmware.reset(host.port);
    host.enable();
    host.turn();
    assert_eq!(host.get(0x1c), 1);
}

#[test]
fn a_full_log_holds_its_stream_back_until_there_is_room() {
    let mut host = Host::new(&[SMALL]);
    // Their second halves are on another target.
    let half = |number| group(0, number, 0).dw(15, 2);
    (1..=56).for_each(|number| assert_eq!(host.io(half(number)), 0));
    let waiting = host.submit(1, half(57));
    // Another stream goes round what is left of the log, with no flush of its own.
    (1..500).for_each(|number| assert_eq!(host.io(group(1, number, 0)), 0));
    host.submit(1, manage(0xb4, 0, 30));
    let ended = [(); 2].map(|()| host.wait(1));
    assert!(ended.iter().all(|it| it.status == 0) && ended.iter().any(|it| it.cid == waiting));

    let start = host.now;
    assert_eq!((58..).map(|number| host.io(half(number))).find(|&it| it != 0), Some(LOG_FULL));
    assert!((PATIENCE..PATIENCE * 2).contains(&(host.now - start)));
}

#[test]
fn a_stream_that_lost_a_write_takes_no_more_until_it_is_rolled_back() {
    let mut host = Host::new(&[("cache.retain", "0.5")]);
    host.put(DATA, &[9; 512]);
    assert_eq!(host.io(group(0, 1, FLUSH)), 0);
    assert_eq!(host.io(group(0, 2, IN_PLACE).dw(15, 2)), 0);
    assert_eq!(host.io(group(0, 3, FLUSH)), 0);
    assert_eq!(host.io(group(1, 1, FLUSH).dw(10, 800)), 0);
    assert_eq!(host.io(group(0, 4, 0)), 0);
    cut(&mut host);
    assert_eq!([group(0, 5, FLUSH), group(1, 2, 0).dw(10, 808)].map(|it| host.io(it)), [BROKEN, 0]);
    assert_eq!((list(&mut host, 0), host.io(manage(0xb8, 0, 0))), ([1, 3, 2], REPEATED));
    assert_eq!((host.io(manage(0xb8, 0, 1)), list(&mut host, 0)), (0, [1, 0, 0]));
    cut(&mut host);
    assert_eq!([8, 16, 24, 32].map(|lba| host.block(lba)), [9, 9, 0, 0]);
    assert_eq!(host.io(group(0, 2, 0)), 0);

    assert_eq!(host.admin(Cmd::new(0x80).dw(1, 1)).status, 0);
    assert_eq!(host.io(group(0, 1, 0)), 0);
}

#[test]
fn a_lease_ends_with_the_power_or_the_next_open() {
    let mut host = Host::new(&[]);
    let open = |owner, empties| manage(0xb0, 0, 0).dw(10, owner).dw(11, empties);
    let read = |lease: u32| Cmd::on(0x02, 0, 1).dw(13, lease << 24 | 1 << 15);
    assert_eq!(
        [open(0, 0), read(1), open(0, 1), read(1)].map(|it| host.io(it)),
        [NO_LOG, EXPIRED, 0, 0]
    );
    cut(&mut host);
    assert_eq!(
        [read(1), open(1, 0), read(1), read(2)].map(|it| host.io(it)),
        [EXPIRED, 0, EXPIRED, 0]
    );
    assert_eq!(
        [open(0, 0), read(2), open(1, 0), read(3)].map(|it| host.io(it)),
        [0, EXPIRED, TAKEN_OVER, 0]
    );
}

#[test]
fn the_pmr_is_the_hosts_until_the_first_ordered_write_and_then_has_version_1() {
    let mut host = Host::new(&[SMALL]);
    set_pmr(&host, 0, &[0x5a; 4096]);
    host.fill_block(0, 1);
    assert_eq!(
        [Cmd::new(0x00).dw(1, 1), manage(0xb2, 0, 0).dw(10, 8)].map(|it| host.io(it)),
        [0, NO_LOG]
    );
    assert_eq!(host.admin(Cmd::new(0x80).dw(1, 1)).status, 0);
    cut(&mut host);
    assert_eq!(pmr(&host, 0, 4096), [0x5a; 4096]);

    assert_eq!([group(1, 1, FLUSH), group(1, 2, 0)].map(|it| host.io(it)), [0, 0]);
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
    assert_eq!(pmr(&host, 0, 24), [&b"frorder\n"[..], &words(&[1, 32, 111, 0x6637_2d4e])].concat());
    assert_eq!(pmr(&host, 48, 16), words(&[1, 0x1851_6515, 1, 0x1851_6515]));
    assert_eq!(pmr(&host, 544, 32), words(&[8, 0, 1, 1, 0, 0x1_0001, 0x9_0000, 0xe732_7bb1]));
    assert_eq!(pmr(&host, 576, 32), words(&[16, 0, 2, 2, 1, 0x1_0001, 0x1_0000, 0xf986_f64d]));

    set_pmr(&host, 8, &[2]);
    cut(&mut host);
    assert_eq!(host.io(group(0, 1, 0)), NO_LOG);
}

/// Gives the log's header so many streams and entries, behind a good checksum.
fn reshape(host: &Host, shape: [u32; 2]) {
    let mut header = pmr(host, 0, 24);
    header[12..20].copy_from_slice(shape.map(u32::to_le_bytes).as_flattened());
    flashrig_fuzz::seal(&mut header);
    set_pmr(host, 0, &header);
}

#[test]
fn a_log_has_only_the_shape_that_some_pmr_gives_it() {
    for (shape, status) in [([32, 111], 0), ([0, 111], NO_LOG), ([32, 1], NO_LOG)] {
        let mut host = Host::new(&[]);
        assert_eq!(host.io(group(0, 1, FLUSH)), 0);
        reshape(&host, shape);
        cut(&mut host);
        let commands = [group(0, 2, 0), manage(0xb0, 0, 0).dw(11, 1), group(0, 1, 0)];
        assert_eq!(commands.map(|it| host.io(it)), [status, 0, 0]);
    }
}

#[test]
fn a_stream_may_vanish_while_its_roll_back_waits() {
    let mut host = Host::new(&[("firmware.write_delay", "1s")]);
    host.submit(1, group(40, 1, 0));
    host.submit(1, manage(0xb8, 40, 0));
    host.turn();
    reshape(&host, [32, 111]);
    assert_eq!(host.admin(Cmd::new(0x80).dw(1, 1)).status, 0);
    assert_eq!([(); 2].map(|()| host.wait(1).status), [UNKNOWN_STREAM; 2]);
}

#[test]
fn with_the_cache_off_a_completed_write_is_durable_and_so_are_those_before() {
    let open = |number| group(0, number, 0).dw(12, 0);
    let mut host = Host::new(&[("cache.retain", "0.5")]);
    host.put(DATA, &[9; 512]);
    assert_eq!(host.io(open(1)), 0);
    // This one is in the cache when that is switched off, and completes during the flush.
    host.submit(1, open(2));
    (0..3).for_each(|_| _ = host.step());
    assert_eq!((host.set_feature(0x06, 0).status, host.wait(1).status), (0, 0));
    assert_eq!(list(&mut host, 0), [0, 2, 2]);
    host.put(DATA, &[9; 512]);
    assert_eq!(host.io(open(3)), 0);
    assert_eq!((host.set_feature(0x06, 1).status, host.io(open(4))), (0, 0));
    cut(&mut host);
    assert_eq!((list(&mut host, 0), host.io(manage(0xb8, 0, 3))), ([0, 4, 3], 0));
    assert_eq!([8, 16, 24, 32].map(|lba| host.block(lba)), [9, 9, 9, 0]);
}

#[test]
fn the_time_in_the_pmr_holds_up_no_other_command() {
    let mut host = Host::new(&[("cache.protected", "true")]);
    (1..=5000).for_each(|number| assert_eq!(host.io(group(0, number, 0).dw(12, 0)), 0));
    host.settle();
    let start = host.now;
    // An unwritten block takes the firmware's 1,000 ns and 160 ns on the link.
    for slow in [group(1, 1, 0), manage(0xb8, 0, 0)] {
        host.submit(1, slow);
        let (read, submitted) = (host.submit(1, Cmd::on(0x02, 100_000, 1)), host.now);
        assert_eq!((host.wait(1).cid, host.now - submitted), (read, Nanos(1160)));
        assert_eq!(host.wait(1).status, 0);
    }
    assert!(host.now - start > Nanos(5000 * 600));
}

#[test]
fn settling_frees_the_entries_that_awaited_a_replay() {
    let mut host = Host::new(&[SMALL]);
    for number in 1..=200 {
        assert_eq!(host.io(group(0, number, IN_PLACE).dw(15, 2)), 0);
        assert_eq!(host.io(manage(0xb8, 0, number - 1).dw(11, 1)), 0);
        assert_eq!((list(&mut host, 0)[1], host.io(manage(0xb4, 0, number))), (1, 0));
        assert_eq!(list(&mut host, 0), [number.into(), 0, 0]);
    }
}

#[test]
fn writes_that_were_settled_without_a_flush_are_forgotten() {
    let mut host = Host::new(&[SMALL]);
    let mut slowest = Nanos::ZERO;
    for number in 1..=500 {
        host.settle();
        let start = host.now;
        assert_eq!(host.io(group(0, number, 0).dw(15, 2)), 0);
        slowest = slowest.max(host.now - start);
        assert_eq!(host.io(manage(0xb4, 0, number)), 0);
    }
    // A drive that remembered them would take its log for full, and flush.
    assert_eq!(slowest, Nanos(1760));
}

#[test]
fn a_cut_during_a_format_empties_the_log() {
    let mut host = Host::new(&[]);
    assert_eq!(host.io(group(0, 1, FLUSH)), 0);
    host.submit(0, Cmd::new(0x80).dw(1, 1).dw(10, 1));
    host.turn();
    cut(&mut host);
    assert_eq!(list(&mut host, 0), [0, 0, 0]);
}

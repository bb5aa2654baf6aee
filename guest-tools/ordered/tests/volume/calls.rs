//! What the library's calls promise, and what they refuse.

use flashrig_drive::{Clock, Drive, Nanos};
use flashrig_firmware::Bus;
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::{Command, Status};
use flashrig_ordered::rig::{Crash, Rig};
use flashrig_ordered::{BLOCK, Disk, Error, Flags, Result, Volume, inspect};

use crate::checker::exchange;
use crate::{format, layout, rig};

const B: u64 = BLOCK as u64;

fn refusal<T>(outcome: Result<T>) -> String {
    match outcome.map(drop) {
        Err(Error::Invalid(why)) => why,
        other => panic!("{other:?}"),
    }
}

fn setup(rig: &Rig) -> Result<(Volume, flashrig_ordered::Recovery)> {
    Volume::setup(rig.connect(), rig.clock())
}

/// The first byte of each block.
fn blocks(volume: &mut Volume, first: u64, count: usize) -> Vec<u8> {
    let read = volume.read(first * B, count * BLOCK).unwrap();
    volume.take(read).unwrap().into_iter().step_by(BLOCK).collect()
}

fn write(volume: &mut Volume, stream: u16, block: u64, byte: u8, flags: Flags) {
    let ticket = volume.submit(stream, block * B, &[byte; BLOCK], flags).unwrap();
    volume.wait(ticket).unwrap();
}

/// Reads or writes a drive's first block.
fn on_label(rig: &Rig, opcode: IoOpcode, block: &mut [u8]) {
    let command = Command::on_blocks(opcode, 0, 8);
    assert!(exchange(&mut rig.clock(), &mut *rig.connect()[0], command, block).is_success());
}

fn poke(rig: &Rig, offset: u64, bytes: &[u8]) {
    rig.with_firmware(0, |drive| drive.pmr().unwrap().memory().write(offset, bytes).unwrap());
}

#[test]
fn consecutive_groups_become_one_command_on_each_drive() {
    for (merges, commands) in [(true, 2), (false, 16)] {
        let rig = rig(2, &[]);
        let mut volume = format(&rig, 1, 4096);
        volume.set_merging(merges);
        let submit = |n: u8| volume.submit(0, u64::from(n) * B, &[n; BLOCK], Flags::END).unwrap();
        let tickets: Vec<_> = (1..=16).map(submit).collect();
        volume.wait(tickets[15]).unwrap();
        assert_eq!(volume.counters().commands, commands);
        assert_eq!(blocks(&mut volume, 0, 17), Vec::from_iter(0..=16));
    }
}

#[test]
fn groups_complete_in_order_though_their_drives_do_not() {
    let rig = rig(2, &[]);
    let mut volume = format(&rig, 2, 4096);
    let slow = [("faults.rules".into(), "op=write delay=1ms".into())];
    rig.with_firmware(0, |drive| drive.set(&slow)).unwrap();
    let mut submit = |stream, block| volume.submit(stream, block * B, &[1; BLOCK], Flags::END);
    let [first, second, other] = [(0, 0), (0, 3), (1, 5)].map(|(s, b)| submit(s, b).unwrap());
    let began = rig.now();
    volume.wait(other).unwrap();
    assert!(rig.now() - began < Nanos::micros(100) && !volume.is_done(second));
    volume.wait(second).unwrap();
    assert!(rig.now() - began > Nanos::micros(1000) && volume.is_done(first));
}

#[test]
fn a_write_that_fails_is_replayed_and_one_that_keeps_failing_ends_the_volume() {
    let rig = rig(1, &[]);
    let mut volume = format(&rig, 1, 4096);
    let set = |rule: &str| {
        rig.with_firmware(0, |drive| drive.set(&[("faults.rules".into(), rule.into())])).unwrap();
    };
    set("op=write times=1 fail=write-fault");
    volume.submit(0, 0, &[1; BLOCK], Flags::END).unwrap();
    write(&mut volume, 0, 2, 2, Flags::FLUSH);
    assert_eq!((blocks(&mut volume, 0, 3), volume.counters().repairs), (vec![1, 0, 2], 1));
    assert!(rig.now() < Nanos::micros(100_000), "it has waited for the gap to time out");

    set("op=read fail=read-error; op=write fail=write-fault");
    let read = volume.read(0, BLOCK).unwrap();
    assert!(matches!(volume.take(read), Err(Error::Refused(_))));
    let ticket = volume.submit(0, 4 * B, &[3; BLOCK], Flags::END).unwrap();
    assert!(matches!(volume.wait(ticket), Err(Error::Failed(why)) if why.contains("WRITE_FAULT")));
}

#[test]
fn more_writes_may_overtake_each_other_than_a_target_holds() {
    let rig = rig(1, &[]);
    let mut volume = format(&rig, 1, 4096);
    rig.set_jitter(Nanos::micros(500), 1);
    volume.set_merging(false);
    (0..3583).for_each(|block| _ = volume.submit(0, block * B, &[7; BLOCK], Flags::END).unwrap());
    write(&mut volume, 0, 3583, 7, Flags::FLUSH);
    assert!(volume.counters().repairs > 1);
    assert_eq!(blocks(&mut volume, 0, 3584), [7; 3584]);
}

#[test]
fn a_disk_erases_only_blocks_that_were_zeros() {
    let rig = rig(1, &[("cache.protected", "true")]);
    write(&mut format(&rig, 1, 4096), 0, 1, 7, Flags::FLUSH);
    let mut disk = Disk::new(setup(&rig).unwrap().0);
    let mut run = |opcode, first, blocks: usize| {
        let command = Command::on_blocks(opcode, first, blocks as u32);
        exchange(&mut rig.clock(), &mut disk, command, &mut vec![9; blocks * BLOCK])
    };
    assert_eq!(run(IoOpcode::WRITE, 1 << 40, 1), Status::LBA_OUT_OF_RANGE);
    assert!(
        run(IoOpcode::WRITE, 2, 2).is_success() && run(IoOpcode::WRITE_ZEROES, 3, 1).is_success()
    );
    // Blocks 0 and 3 are zeros, and the last of the three commands is lost.
    let lose = [("faults.rules".into(), "op=write skip=2 delay=1s".into())];
    rig.with_firmware(0, |drive| drive.set(&lose)).unwrap();
    rig.crash_at(rig.now() + Nanos::micros(5000), Crash::All, 0);
    disk.write_buffer(0, &[5; 4 * BLOCK]);
    disk.submit(0, Command::on_blocks(IoOpcode::WRITE, 0, 4), 4 * BLOCK);
    while let Ok(next) = disk.poll(rig.now(), rig.now()) {
        rig.clock().wait_until(next);
    }
    let (mut volume, recovery) = setup(&rig).unwrap();
    assert_eq!(recovery.streams[0].in_place, [B..2 * B, 2 * B..3 * B]);
    assert_eq!(blocks(&mut volume, 0, 4), [0, 5, 5, 0]);
}

#[test]
fn a_power_cut_that_fails_no_command_is_noticed() {
    let rig = rig(1, &[("cache.retain", "0.5")]);
    let mut volume = format(&rig, 1, 4096);
    write(&mut volume, 0, 0, 7, Flags::END);
    rig.crash(Crash::Drives(1), 0);
    assert_eq!(blocks(&mut volume, 0, 1), [7]);

    volume.write(B, &[8; BLOCK]).and_then(|ticket| volume.wait(ticket)).unwrap();
    rig.crash(Crash::Drives(1), 0);
    let flushed = volume.flush().and_then(|ticket| volume.wait(ticket));
    assert!(matches!(flushed, Err(Error::Failed(why)) if why.contains("may be lost")));
}

#[test]
fn memory_and_logs_stay_bounded_with_no_flush_asked_for() {
    let rig = rig(2, &[("capacity", "64MiB"), ("cache.retain", "0.5")]);
    let mut volume = format(&rig, 1, 64 << 10);
    for megabyte in 0..100 {
        volume.submit(0, megabyte << 20, &vec![1; 1 << 20], Flags::END).unwrap();
    }
    rig.crash(Crash::All, 0);
    assert!(setup(&rig).unwrap().1.streams[0].groups >= 35);
}

#[test]
fn a_torn_entry_ends_its_own_stream_and_no_other() {
    let rig = rig(1, &[("pmr.size", "4KiB")]);
    let mut volume = format(&rig, 2, 4096);
    for (stream, block) in [(0, 0), (0, 2), (0, 4), (1, 6)] {
        write(&mut volume, stream, block, 9, Flags::FLUSH);
    }
    poke(&rig, 32 + 32 * 16 + 32 + 16, &[0xff; 8]);
    rig.crash(Crash::All, 0);
    let (mut volume, recovery) = setup(&rig).unwrap();
    assert_eq!([0, 1].map(|stream| recovery.streams[stream].groups), [1, 1]);
    assert_eq!((recovery.torn_entries, blocks(&mut volume, 4, 3)), (1, vec![0, 0, 9]));
    write(&mut volume, 0, 8, 9, Flags::FLUSH);
    rig.crash(Crash::All, 0);
    assert_eq!(setup(&rig).unwrap().1.torn_entries, 0);
}

#[test]
fn numbers_start_again_before_they_can_wrap() {
    let rig = rig(1, &[("pmr.size", "4KiB")]);
    write(&mut format(&rig, 1, 4096), 0, 0, 7, Flags::FLUSH);
    let settled = (u32::MAX - 1).to_le_bytes();
    let check = crc_fast::crc32_iscsi(&[[0; 4], settled].concat());
    poke(&rig, 32, &[settled, check.to_le_bytes()].concat());
    rig.crash(Crash::All, 0);
    let (mut volume, recovery) = setup(&rig).unwrap();
    assert_eq!(recovery.streams[0].groups, u32::MAX - 1);
    (1..4).for_each(|block| write(&mut volume, 0, block, 8, Flags::FLUSH));
    let (mut volume, recovery) = setup(&rig).unwrap();
    assert_eq!((recovery.streams[0].groups, blocks(&mut volume, 0, 4)), (3, vec![7, 8, 8, 8]));
}

#[test]
fn wrong_calls_are_refused_and_change_nothing() {
    let rig = rig(1, &[("pmr.size", "4KiB")]);
    let mut volume = format(&rig, 2, 4096);
    let (end, large) = (volume.capacity(), vec![0; volume.largest_group() + BLOCK]);
    assert!(refusal(volume.submit(2, 0, &[0; BLOCK], Flags::END)).contains("no stream 2"));
    assert!(refusal(volume.submit(0, 0, &large, Flags::END)).contains("at most"));
    for (offset, bytes) in [(1, BLOCK), (0, 512), (0, 0), (end, BLOCK), (!0xfff, 2 * BLOCK)] {
        assert!(refusal(volume.submit(0, offset, &large[..bytes], Flags::END)).contains("blocks"));
        assert!(refusal(volume.read(offset, bytes)).contains("blocks"));
    }
    let open = volume.submit(0, 0, &[1; BLOCK], Flags::MORE).unwrap();
    assert!(refusal(volume.wait(open)).contains("must end"));
    write(&mut volume, 1, 5, 3, Flags::FLUSH);
    write(&mut volume, 0, 1, 2, Flags::END);
    volume.close().unwrap();
    let survey = inspect(rig.connect(), rig.clock()).unwrap();
    assert_eq!((survey.recovery.streams[0].groups, survey.logs[0].free), (1, 111));
}

#[test]
fn only_the_drives_of_one_whole_volume_are_set_up() {
    let (rig, other) = (rig(2, &[]), rig(2, &[]));
    assert!(refusal(setup(&rig)).contains("no part of a volume"));
    for (streams, stripe) in [(0, 4096), (1025, 4096), (1, 0), (1, 5000), (1, 32 << 20)] {
        refusal(Volume::format(rig.connect(), rig.clock(), layout(streams, stripe)));
    }
    write(&mut format(&rig, 1, 4096), 0, 1, 7, Flags::FLUSH);
    format(&other, 1, 4096);
    assert!(
        refusal(Volume::format(rig.connect(), rig.clock(), layout(1, 4096))).contains("--force")
    );
    assert!(refusal(Volume::setup(rig.connect().split_off(1), rig.clock())).contains("2 drives"));

    let reversed = rig.connect().into_iter().rev().collect();
    assert_eq!(blocks(&mut Volume::setup(reversed, rig.clock()).unwrap().0, 0, 2), [0, 7]);

    let mut label = [0; BLOCK];
    on_label(&other, IoOpcode::READ, &mut label);
    on_label(&rig, IoOpcode::WRITE, &mut label);
    assert!(refusal(setup(&rig)).contains("another volume"));
    label[20] ^= 1;
    on_label(&rig, IoOpcode::WRITE, &mut label);
    assert!(refusal(setup(&rig)).contains("damaged"));

    let without = crate::rig(1, &[("pmr.size", "0")]);
    let formatted = Volume::format(without.connect(), without.clock(), layout(1, 4096));
    assert!(refusal(formatted).contains("no PMR"));
}

#[test]
fn a_label_of_version_1_opens() {
    let rig = rig(1, &[]);
    format(&rig, 1, 4096);
    let mut label = [
        &b"frvolume\x01\0\0\0"[..],
        &[0, 0x20, 0, 0],
        &[0x2a, 0, 0, 0, 0, 0, 0, 0],
        &[0, 0, 0x10, 0, 0, 0, 0, 0],
        &[1, 0, 0, 0, 3, 0, 0, 0, 0, 0, 0, 0],
    ]
    .concat();
    label.extend(crc_fast::crc32_iscsi(&label).to_le_bytes());
    label.resize(BLOCK, 0);
    on_label(&rig, IoOpcode::WRITE, &mut label);
    let survey = inspect(rig.connect(), rig.clock()).unwrap();
    assert_eq!((survey.id, survey.stripe, survey.capacity), (42, 8192, 1 << 20));
    assert_eq!(survey.recovery.streams.len(), 3);
}

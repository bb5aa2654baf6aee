//! The user-space driver's ways to wait, over vfio-user.

use flashrig_drive::{Clock, Drive, Driver, Nanos, RealClock, Shape, Tag, VfioUser, Wait};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;
use flashrig_workload::{Limit, Load};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::common::*;

const DEPTH: u16 = 32;
const URGENT: u32 = 1 << 8;

fn attach(args: &str, wait: Wait) -> (Driver<VfioUser>, Running) {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("drive");
    let server = serve(&socket, &format!("--set interrupts.pointer_timeout=4s {args}"));
    let shape = Shape::new(DEPTH, 4096);
    (Driver::connect(&socket, shape).unwrap().restart(shape, wait).unwrap(), server)
}

fn send(drive: &mut impl Drive, tag: Tag, opcode: IoOpcode, cdw13: u32) {
    let command = Command { cdw13, ..Command::on_blocks(opcode, u64::from(tag) * 8, 8) };
    drive.submit(tag, command, 4096);
    drive.poll(Nanos::ZERO, Nanos::ZERO).unwrap();
}

fn reap(drive: &mut impl Drive) -> Option<Tag> {
    let done = drive.reap(Nanos::ZERO).unwrap()?;
    assert!(done.status.is_success(), "{done:?}");
    Some(done.tag)
}

/// Sleeps as the drive says, and says whether it woke before the limit. Neither the driver's
/// time-out nor, under 4 s, the pointer's can hide a lost wake-up.
fn wakes_within(drive: &mut impl Drive, milliseconds: i64) -> bool {
    let limit = Timespec { tv_sec: milliseconds / 1000, tv_nsec: milliseconds % 1000 * 1_000_000 };
    let event = drive.prepare_to_sleep().unwrap();
    event.is_none_or(|fd| poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&limit)) == Ok(1))
}

#[test]
fn each_way_to_wait_has_its_number_of_interrupts() {
    let (mut drive, _server) = attach("--precondition fill --capacity 256MiB", Wait::Poll);
    let mut load = Load::default();
    load.limit = Limit::Commands(640);
    for (wait, depth, expected) in [
        (Wait::Poll, 32, 0..=0),
        (Wait::Interrupt, 1, 640..=640),
        (Wait::Pointer(16), 32, 1..=41),
        (Wait::Pointer(16), 4, 1..=161),
    ] {
        let mut drives = [drive.restart(Shape::new(depth, 4096), wait).unwrap()];
        let report = load.run(&mut drives, &mut RealClock::default()).unwrap();
        assert_eq!((report.completed, report.errors), (640, 0));
        [drive] = drives;
        let enough = || Some(drive.interrupts()).filter(|count| count >= expected.start());
        let count = eventually("the last interrupt", enough);
        assert!(expected.contains(&count), "{wait:?} at depth {depth}: {count}");
    }
    let too_large = drive.restart(Shape::new(DEPTH, 8192), Wait::Poll).err().unwrap();
    assert!(too_large.to_string().contains("cannot add memory"));
}

#[test]
fn no_wake_up_is_lost_and_every_command_is_reaped_once() {
    let (mut drive, _server) = attach("--capacity 256MiB --precondition fill", Wait::Poll);
    let waits = [Wait::Interrupt, Wait::Pointer(1), Wait::Pointer(5), Wait::Pointer(4096)];
    for (seed, wait) in (0..).zip(waits) {
        drive = drive.restart(Shape::new(DEPTH, 4096), wait).unwrap();
        let mut random = fastrand::Rng::with_seed(seed);
        let mut free = Vec::from_iter(0..DEPTH);
        for round in 0..400 {
            for _ in 0..random.usize(..=free.len()) {
                let tag = free.swap_remove(random.usize(..free.len()));
                let opcode = if random.bool() { IoOpcode::READ } else { IoOpcode::WRITE };
                send(&mut drive, tag, opcode, if random.u8(..8) == 0 { URGENT } else { 0 });
            }
            // A caller with other things to wait for need not sleep to the end.
            let limit = if random.u8(..4) == 0 { 0 } else { 3500 };
            assert!(wakes_within(&mut drive, limit) || limit == 0, "{wait:?}, round {round}");
            free.extend((0..random.u16(..=DEPTH)).map_while(|_| reap(&mut drive)));
        }
        while free.len() < DEPTH.into() {
            assert!(wakes_within(&mut drive, 3500), "{wait:?}, at the end");
            free.extend(reap(&mut drive));
        }
        free.sort();
        assert_eq!((free, reap(&mut drive)), (Vec::from_iter(0..DEPTH), None));
    }
}

#[test]
fn urgent_completions_overtake_others_but_cannot_starve_them() {
    let (mut drive, _server) = attach("--profile ram", Wait::Interrupt);
    let complete = |drive: &mut Driver<VfioUser>, tag, cdw13| {
        let before = drive.interrupts();
        send(drive, tag, IoOpcode::READ, cdw13);
        while drive.interrupts() == before {
            drive.poll(Nanos::ZERO, Nanos::ZERO).unwrap();
            std::thread::yield_now();
        }
    };
    // The queue has 192 entries, so the gaps lie across its end too.
    for _ in 0..20 {
        for (tag, cdw13) in (0..).zip([0, 0, URGENT, 0, URGENT, 0]) {
            complete(&mut drive, tag, cdw13);
        }
        assert_eq!(Vec::from_iter(std::iter::from_fn(|| reap(&mut drive))), [2, 4, 0, 1, 3, 5]);

        complete(&mut drive, 0, 0);
        for passed in 0..=32 {
            complete(&mut drive, 1, URGENT);
            assert_eq!(reap(&mut drive), Some(if passed < 32 { 1 } else { 0 }));
        }
        assert_eq!([reap(&mut drive), reap(&mut drive)], [Some(1), None]);
    }
}

#[test]
fn a_stuck_command_holds_up_neither_urgent_ones_nor_the_caller() {
    let dir = tempfile::tempdir().unwrap();
    let profile = dir.path().join("stuck.toml");
    std::fs::write(&profile, "[faults]\nrules = \"op=write delay=1h\"\n").unwrap();
    let (mut drive, server) = attach(&format!("--profile {}", profile.display()), Wait::Pointer(8));
    send(&mut drive, 0, IoOpcode::WRITE, 0);
    send(&mut drive, 1, IoOpcode::READ, 0);
    assert!(!wakes_within(&mut drive, 50), "one of two is not enough");
    send(&mut drive, 2, IoOpcode::READ, URGENT);
    assert!(wakes_within(&mut drive, 3500));

    let (mut clock, mut reaped) = (RealClock::default(), Vec::new());
    let mut turn = |drive: &mut Driver<VfioUser>| drive.poll(clock.now(), Nanos::NEVER);
    while reaped.len() < 2 {
        turn(&mut drive).unwrap();
        reaped.extend(reap(&mut drive));
    }
    assert!(!reaped.contains(&0));
    drop(server);
    let error = eventually("the driver to notice", || turn(&mut drive).err());
    assert!(error.to_string().contains("lost the connection"), "{error}");
}

#[test]
fn only_a_flashrig_drive_is_taken_or_given_back() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let file = file.path().display();
    for (args, cause) in [
        (format!("up {file}"), "no flashrig PCIe drive"),
        (format!("bench {file}"), "no flashrig PCIe drive"),
        (format!("bench {file} --bs 1000"), "a multiple of 512"),
        (format!("up {file} --batch 0"), "not in 1..=4096"),
        (format!("down {file}"), "give a ublk device"),
    ] {
        let ended = run(&mut flashrig(&format!("driver {args}")));
        assert_eq!(ended.status, Some(2), "{args}: {ended:?}");
        assert!(ended.stderr.contains(cause), "{args}: {ended:?}");
    }
}

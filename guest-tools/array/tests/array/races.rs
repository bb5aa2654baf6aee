//! Orders of events that are too rare for the random simulation to meet in a short run.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use super::disk::{Killed, Schedule};
use super::*;

fn rig() -> Rig {
    let small = [("capacity", "2MiB"), ("ftl.overprovision", "0.7"), ("pmr.size", "64KiB")];
    Rig::with(3, &[&small[..], &[("cache.size", "1MiB"), ("cache.retain", "0.5")]].concat())
}

fn start(rig: &mut Rig, which: &[usize]) -> Array<Disk> {
    rig.start(which, &options(5, Policy::Base)).unwrap()
}

fn first_row(rig: &mut Rig, array: &mut Array<Disk>) -> Vec<u8> {
    [0, 1].map(|block| rig.read(array, block).unwrap()).concat()
}

#[test]
fn a_write_whose_completion_arrives_after_the_cut_was_noticed_is_replayed() {
    let mut rig = rig();
    let mut array = start(&mut rig, &[0, 1, 2]);
    array.write_buffer(0, &[7; 2 * PAGE]);
    array.submit(0, Command::on_blocks(IoOpcode::WRITE, 0, 2), 2 * PAGE);
    array.poll(rig.clock.now(), rig.clock.now()).unwrap();
    let later = rig.clock.now() + Nanos(MS);
    rig.clock.wait_until(later);
    rig.disks[0].poll(later, later).unwrap();
    rig.disks[0].cut();
    array.check_members(&mut rig.clock);
    assert_eq!(wait(&mut array, &mut rig.clock).status, Status::SUCCESS);
    assert_eq!(rig.run(&mut array, Command::io(IoOpcode::FLUSH), 0), Status::SUCCESS);
    assert_eq!(array.state().counters.replayed_writes, 1);
    assert!(first_row(&mut rig, &mut array) == [7; 2 * PAGE]);
}

#[test]
fn a_write_that_meets_the_replay_of_its_page_stays_in_the_journal() {
    let mut rig = rig();
    let mut array = start(&mut rig, &[0, 1, 2]);
    assert_eq!(rig.write(&mut array, 0, &[7; 2 * PAGE]), Status::SUCCESS);
    rig.disks[0].cut();
    array.check_members(&mut rig.clock);
    let mut next = Nanos::ZERO;
    while array.state().counters.replayed_writes == 0 {
        rig.clock.wait_until(next);
        next = array.poll(rig.clock.now(), rig.clock.now()).unwrap();
    }
    assert_eq!(rig.write(&mut array, 0, &[8; 2 * PAGE]), Status::SUCCESS);
    rig.repair(&mut array);
    rig.disks[0].cut();
    assert!(first_row(&mut rig, &mut array) == [8; 2 * PAGE]);
}

/// False if the work ends before the server's action with this number.
fn kills(schedule: &Mutex<Schedule>, action: u32, work: impl FnOnce()) -> bool {
    schedule.lock().unwrap().actions_left = action;
    let end = catch_unwind(AssertUnwindSafe(work));
    schedule.lock().unwrap().actions_left = 0;
    end.map_err(|panic| assert!(panic.is::<Killed>())).is_err()
}

/// The server dies at these steps of a write, and again at every step of the recovery. One of the
/// two recoveries lacks the member that has the first commit mark.
fn crash_twice(steps: std::ops::RangeInclusive<u32>) {
    let (mut rig, schedule) = (rig(), Arc::<Mutex<Schedule>>::default());
    schedule.lock().unwrap().kills = true;
    rig.disks.iter().for_each(|disk| disk.0.borrow_mut().schedule = schedule.clone());
    let (mut random, mut old) = (fastrand::Rng::with_seed(1), vec![0; 2 * PAGE]);
    let mut case = |in_write, in_recovery, [first, second]: [&[usize]; 2]| {
        let (mut array, mut new) = (start(&mut rig, &[0, 1, 2]), vec![0; 2 * PAGE]);
        rig.repair(&mut array);
        random.fill(&mut new);
        let has_died = [
            kills(&schedule, in_write, || _ = rig.write(&mut array, 0, &new)),
            kills(&schedule, in_recovery, || drop(start(&mut rig, first))),
        ];
        let mut array = start(&mut rig, second);
        let row = first_row(&mut rig, &mut array);
        assert!(row == old || row == new, "at {in_write} and {in_recovery}, from {first:?}");
        old = row;
        array.stop(&mut rig.clock).unwrap();
        has_died
    };
    for members in [[&[0, 1, 2][..], &[1, 2]], [&[1, 2], &[0, 1, 2]]] {
        for in_write in steps.clone() {
            assert!(case(in_write, 1, members)[0], "the write has ended before step {in_write}");
            let last = (2..).find(|&in_recovery| !case(in_write, in_recovery, members)[1]);
            assert!(last > Some(20), "a recovery has more steps than that");
        }
    }
}

/// Each member's cell takes three steps, so the first two commit marks are steps 10 and 11.
#[test]
fn a_row_is_whole_after_a_crash_in_its_commit_and_another_in_the_recovery() {
    crash_twice(10..=11);
}

mod long {
    #[test]
    fn a_row_is_whole_after_a_crash_anywhere_in_its_write_and_another_in_the_recovery() {
        super::crash_twice(1..=15);
    }
}

//! Random arrays whose server and any of whose drives lose power at any moment: under load, in a
//! rebuild, while they start, recover or stop. No write that has completed may be lost, flushed or
//! not, and no other block may change.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex};

use super::disk::{Killed, Schedule};
use super::load::Load;
use super::*;

const ROUNDS: u32 = 40;

/// A fault that the array is not meant to survive, and that the checker must see.
#[derive(Clone, Copy, PartialEq)]
enum Sabotage {
    /// The drives do not count their power cycles.
    HiddenCuts,
    /// There are no journals, and a start that is refused is forced.
    WriteHole,
}

/// What the runs have met, so that a simulation that does nothing fails.
#[derive(Debug, Default)]
struct Seen {
    kills: u64,
    cuts: u64,
    degraded_recoveries: u64,
    cuts_in_rebuilds: u64,
    replayed_writes: u64,
    fast_failed_reads: u64,
    refusals: u64,
}

struct Run<'a> {
    rig: Rig,
    array: Option<Array<Disk>>,
    load: Load,
    random: fastrand::Rng,
    options: Options,
    schedule: Arc<Mutex<Schedule>>,
    parity: u32,
    /// Members by their bits: those that the array may have to do without, and those with no PMR.
    doubtful: u32,
    without_pmr: u32,
    was_killed: bool,
    sabotage: Option<Sabotage>,
    seen: &'a mut Seen,
}

enum End {
    Wrong(String),
    /// The array lacks journals, and has said that it cannot vouch for its data.
    Refused,
}

impl From<Error> for End {
    fn from(cause: Error) -> Self {
        Self::Wrong(cause.to_string())
    }
}

impl<'a> Run<'a> {
    fn new(seed: u64, sabotage: Option<Sabotage>, seen: &'a mut Seen) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let (parity, chunk) = (random.u32(1..=2), random.choice([1, 1, 4]).unwrap());
        let width = parity + random.u32(2..=3);
        let mut options = options(4 + parity as u8, Policy::ALL[seed as usize % 6].1);
        options.chunk = Some(chunk * 4096);
        let without_pmr = match sabotage {
            Some(Sabotage::WriteHole) => (1 << width) - 1,
            _ => random.choice([0, 0, 0, 0, 1, (1 << width) - 1]).unwrap(),
        };
        let schedule = Arc::<Mutex<Schedule>>::default();
        let disks = (0..width).map(|index| {
            let pmr = random.choice(["64KiB", "256KiB", "512KiB"]).unwrap();
            let settings = [
                ("capacity", "2MiB"),
                ("ftl.overprovision", "0.7"),
                ("cache.size", random.choice(["0", "64KiB", "1MiB", "1MiB"]).unwrap()),
                ("cache.retain", random.choice(["0", "0.5"]).unwrap()),
                if without_pmr & 1 << index == 0 { ("pmr.size", pmr) } else { NO_PMR },
            ];
            let disk = disk(random.u64(..), &settings);
            let mut inner = disk.0.borrow_mut();
            (inner.schedule, inner.bit) = (schedule.clone(), 1 << index);
            inner.hides_cuts = sabotage == Some(Sabotage::HiddenCuts);
            drop(inner);
            disk
        });
        let mut rig = Rig { disks: disks.collect(), clock: VirtualClock::default() };
        let mut array = rig.start(&Vec::from_iter(0..width as usize), &options).unwrap();
        rig.repair(&mut array);
        Self {
            rig,
            array: Some(array),
            load: Load::new(random.fork(), u64::from(chunk * (width - parity))),
            random,
            options,
            schedule,
            parity,
            doubtful: 0,
            without_pmr,
            was_killed: false,
            sabotage,
            seen,
        }
    }

    /// A member that the array must be able to do without, if there is one.
    fn victim(&mut self) -> Option<usize> {
        let index = self.random.usize(..self.rig.disks.len());
        let doubtful = self.doubtful | 1 << index;
        (doubtful.count_ones() <= self.parity).then(|| self.doubtful = doubtful).map(|()| index)
    }

    fn start(&mut self, left_out: u32) -> Result<(), End> {
        let mut which =
            Vec::from_iter((0..self.rig.disks.len()).filter(|n| left_out & 1 << n == 0));
        self.random.shuffle(&mut which);
        self.options.force = self.sabotage == Some(Sabotage::WriteHole);
        match self.rig.start(&which, &self.options) {
            Ok(array) => {
                let was_killed = std::mem::take(&mut self.was_killed);
                self.seen.degraded_recoveries += u64::from(was_killed && left_out != 0);
                self.array = Some(array);
                Ok(())
            }
            Err(Error::Refused(cause)) if self.without_pmr != 0 && cause.contains("cleanly") => {
                self.seen.refusals += 1;
                if left_out == 0 { Err(End::Refused) } else { self.start(0) }
            }
            // Two starts with different drives have each left a trace, and the user must choose.
            Err(Error::Refused(cause))
                if cause.contains("each run without") && left_out != self.doubtful =>
            {
                self.start(self.doubtful)
            }
            Err(cause) => Err(End::Wrong(format!("{which:?} did not start: {cause}"))),
        }
    }

    fn restart(&mut self) -> Result<(), End> {
        if self.doubtful.count_ones() > self.parity {
            return self.start(0);
        }
        if self.random.bool()
            && let Some(index) = self.victim()
            && self.random.u8(..4) == 0
        {
            self.rig.disks[index].plug_in(&mut self.rig.clock);
            if let Some(mut pmr) = self.rig.disks[index].pmr().unwrap() {
                pmr.write(128, &[0; 8]);
            }
        }
        let left_out = self.doubtful & self.random.u32(..);
        self.start(left_out)
    }

    fn add_missing(&mut self) -> Result<(), End> {
        let array = self.array.as_mut().unwrap();
        for (index, disk) in self.rig.disks.iter_mut().enumerate() {
            if array.state().members[index].is_none() {
                disk.plug_in(&mut self.rig.clock);
                let drive = (format!("disk{index}"), disk.clone());
                array.add(drive, false, &mut self.rig.clock)?;
            }
        }
        Ok(())
    }

    fn stop(&mut self) -> Result<(), End> {
        let mut array = self.array.take().unwrap();
        self.load.run(&mut array, &mut self.rig.clock, 0, false).map_err(End::Wrong)?;
        array.stop(&mut self.rig.clock)?;
        Ok(())
    }

    fn round(&mut self) -> Result<(), End> {
        if self.array.is_none() {
            self.restart()?;
        }
        let choice = self.random.u8(..12);
        let victim = if choice < 3 { self.victim() } else { None };
        let array = self.array.as_mut().unwrap();
        match (choice, victim) {
            (0, Some(index)) => self.rig.disks[index].unplug(),
            (1, Some(index)) => self.rig.disks[index].unplug_with_pmr(),
            (2, Some(index)) if array.state().members[index].is_some() => {
                array.remove(index, &mut self.rig.clock)?;
            }
            (3..5, _) => self.add_missing()?,
            (5..7, _) => return self.stop(),
            (7..9, _) => {
                self.load.read_all(&mut self.rig, array).map_err(End::Wrong)?;
                self.rig.repair(array);
                let is_gone = |(name, disk): (&Option<String>, &Disk)| {
                    u32::from(name.is_none() || disk.is_unplugged())
                };
                let members = array.state().members;
                let gone = members.iter().zip(&self.rig.disks).map(is_gone);
                self.doubtful = gone.rev().fold(0, |set, bit| set << 1 | bit);
            }
            _ => {}
        }
        let (array, requests) = (self.array.as_mut().unwrap(), self.random.u32(..40));
        let before = array.state();
        let cuts = |rig: &Rig| rig.disks.iter().map(|disk| disk.0.borrow().cuts).sum::<u64>();
        let cuts_before = cuts(&self.rig);
        self.load.run(array, &mut self.rig.clock, requests, true).map_err(End::Wrong)?;
        let (after, cuts) = (array.state().counters, cuts(&self.rig) - cuts_before);
        self.seen.cuts += cuts;
        self.seen.cuts_in_rebuilds += if before.health == "rebuilding" { cuts } else { 0 };
        self.seen.replayed_writes += after.replayed_writes - before.counters.replayed_writes;
        self.seen.fast_failed_reads += after.fast_failed_reads - before.counters.fast_failed_reads;
        Ok(())
    }

    fn run(&mut self) -> Result<(), End> {
        for _ in 0..ROUNDS {
            let (mut schedule, random) = (self.schedule.lock().unwrap(), &mut self.random);
            let most = random.choice([30, 300, 1000, 3000]).unwrap();
            (schedule.actions_left, schedule.kills) = (random.u32(..most), random.u8(..5) < 2);
            let some = random.u32(..);
            schedule.cuts = random.choice([0, some, some, u32::MAX]).unwrap();
            drop(schedule);
            match catch_unwind(AssertUnwindSafe(|| self.round())) {
                Ok(outcome) => outcome?,
                Err(panic) if panic.is::<Killed>() => {
                    self.load.forget_requests();
                    (self.array, self.was_killed) = (None, true);
                    self.seen.kills += 1;
                    if self.sabotage != Some(Sabotage::WriteHole) {
                        self.doubtful |= self.without_pmr;
                    }
                }
                Err(panic) => resume_unwind(panic),
            }
        }
        self.schedule.lock().unwrap().actions_left = 0;
        self.judge_all_members()
    }

    /// Once it is whole and stopped, any members that are enough hold the data without a journal.
    fn judge_all_members(&mut self) -> Result<(), End> {
        if self.array.is_some() {
            self.stop()?;
        }
        self.start(0)?;
        self.add_missing()?;
        let array = self.array.as_mut().unwrap();
        self.rig.repair(array);
        assert_eq!(array.state().health, "clean");
        self.load.read_all(&mut self.rig, array).map_err(End::Wrong)?;
        self.stop()?;
        self.rig.disks.iter().for_each(Disk::cut);
        let first = self.random.u32(..=self.rig.disks.len() as u32 - self.parity);
        self.start(((1 << self.parity) - 1) << first)?;
        self.load.read_all(&mut self.rig, self.array.as_mut().unwrap()).map_err(End::Wrong)
    }
}

fn simulate(seed: u64, sabotage: Option<Sabotage>, seen: &mut Seen) -> Result<(), String> {
    let run = catch_unwind(AssertUnwindSafe(|| Run::new(seed, sabotage, seen).run()));
    match run.unwrap_or_else(|_| panic!("seed {seed} panicked")) {
        Ok(()) | Err(End::Refused) => Ok(()),
        Err(End::Wrong(cause)) => Err(format!("seed {seed}: {cause}")),
    }
}

fn survives(seeds: std::ops::Range<u64>) {
    let mut seen = Seen::default();
    seeds.for_each(|seed| simulate(seed, None, &mut seen).unwrap());
    println!("{seen:?}");
    let Seen { kills, cuts, degraded_recoveries, cuts_in_rebuilds, refusals, .. } = seen;
    let counts = [kills, cuts, degraded_recoveries, cuts_in_rebuilds, refusals];
    assert!(!counts.contains(&0) && seen.replayed_writes > 0 && seen.fast_failed_reads > 0);
}

#[test]
fn no_cut_of_drives_or_of_the_server_changes_a_block() {
    survives(seeds(16));
}

#[test]
fn the_checker_sees_a_lost_cache_and_a_write_hole() {
    for sabotage in [Sabotage::HiddenCuts, Sabotage::WriteHole] {
        let mut runs = (0..20).map(|seed| simulate(seed, Some(sabotage), &mut Seen::default()));
        assert!(runs.any(|run| run.is_err_and(|cause| cause.contains("has other bytes"))));
    }
}

mod long {
    #[test]
    fn no_cut_of_drives_or_of_the_server_changes_a_block() {
        super::survives(1000..1600);
    }
}

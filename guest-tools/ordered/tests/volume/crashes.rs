//! Seeded crashes, judged by what is on the drives.

use fastrand::Rng;
use flashrig_drive::{Nanos, Shape};
use flashrig_ordered::rig::{Crash, Rig};
use flashrig_ordered::{Error, Member, Volume};

use crate::checker::History;
use crate::{format, rig};

const ROUNDS: usize = 5;
/// Those of a PMR of 4 KiB.
const LOG_SLOTS: usize = 111;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Rio,
    WithoutRecovery,
    Orderless,
}

/// What the runs have come across.
#[derive(Debug, Default)]
struct Tally {
    initiator: usize,
    one_target: usize,
    all_targets: usize,
    everything: usize,
    in_recovery: usize,
    in_repair: usize,
    groups_lost: usize,
    ranges_erased: usize,
    merged: usize,
    split: usize,
    wrapped_logs: usize,
}

struct Run {
    rig: Rig,
    drives: usize,
    shape: Shape,
    random: Rng,
    history: History,
}

impl Run {
    fn new(seed: u64, mode: Mode) -> Self {
        let mut random = Rng::with_seed(seed);
        let is_protected = mode == Mode::Rio && random.u8(..3) == 0;
        let settings = [
            ("pmr.size", "4KiB"),
            ("cache.protected", if is_protected { "true" } else { "false" }),
            ("cache.size", ["256KiB", "1MiB"][random.usize(..2)]),
            ("cache.retain", ["0", "0.3"][random.usize(..2)]),
            ("nand.program", "60us"),
        ];
        let (drives, stripe) = (random.usize(1..=4), 4096 << random.u32(..4));
        let rig = rig(drives, &settings);
        let mut history = History::new(&format(&rig, random.u16(1..=4), stripe), stripe);
        history.is_orderless = mode == Mode::Orderless;
        rig.set_jitter(Nanos::micros([0, 0, 3, 40][random.usize(..4)]), seed);
        let shape = Shape::new([2, 16, 64][random.usize(..3)], 4096 << random.u32(..4));
        Self { rig, drives, shape, random, history }
    }

    fn connect(&self) -> Vec<Member> {
        self.history.tap(self.rig.connect_with(self.shape))
    }

    fn plan(&mut self, crash: Crash, within_micros: u64) -> Nanos {
        let at = self.rig.now() + Nanos(self.random.u64(..within_micros * 1000));
        self.rig.crash_at(at, crash, self.random.u64(..));
        at
    }

    fn one_target(&mut self) -> Crash {
        Crash::Drives(1 << self.random.usize(..self.drives))
    }

    /// The volume lives through a crash of targets, and through another soon after.
    fn lose_targets(&mut self, volume: &mut Volume, tally: &mut Tally) {
        let all = self.drives > 1 && self.random.u8(..3) == 0;
        *if all { &mut tally.all_targets } else { &mut tally.one_target } += 1;
        let crash = if all { Crash::Drives(u64::MAX) } else { self.one_target() };
        let mut at = self.plan(crash, 600);
        for is_again in [false, true].into_iter().take(self.random.usize(1..=2)) {
            if is_again {
                at = self.plan(crash, 100);
                tally.in_repair += 1;
            }
            while self.rig.now() <= at {
                self.history.step(volume, &mut self.random).unwrap();
            }
        }
    }

    fn round(&mut self, mode: Mode, tally: &mut Tally) -> Result<(), String> {
        let mut volume = Volume::setup(self.connect(), self.rig.clock()).unwrap().0;
        let loses_targets = mode == Mode::Rio && self.random.bool();
        if loses_targets {
            self.lose_targets(&mut volume, tally);
        }
        if loses_targets && self.random.bool() {
            self.history.sync(&mut volume).unwrap();
            self.rig.crash(Crash::All, 0);
        } else {
            let is_alone = mode == Mode::Rio && self.random.u8(..3) == 0;
            *if is_alone { &mut tally.initiator } else { &mut tally.everything } += 1;
            self.plan(if is_alone { Crash::Initiator } else { Crash::All }, 800);
            while self.history.step(&mut volume, &mut self.random).is_ok() {}
            assert!(matches!(volume.poll(), Err(Error::Failed(why)) if why.contains("crashed")));
        }
        let seen = self.history.seen();
        tally.merged += seen.iter().filter(|seen| seen.first < seen.last).count();
        tally.split += seen.iter().filter(|seen| seen.is_split).count();
        tally.wrapped_logs += usize::from(seen.len() > LOG_SLOTS * self.drives);

        let mut recovery = None;
        let mut is_first = true;
        while mode != Mode::WithoutRecovery && recovery.is_none() {
            if self.random.u8(..3) == 0 {
                let crash =
                    [Crash::Initiator, Crash::All, self.one_target()][self.random.usize(..3)];
                self.plan(crash, 400);
            }
            recovery = Volume::setup(self.connect(), self.rig.clock()).ok().map(|(_, it)| it);
            tally.in_recovery += usize::from(recovery.is_none());
            is_first &= recovery.is_some();
        }
        // What recovery has left must be durable too.
        self.rig.crash(Crash::All, self.random.u64(..));
        let erased = recovery.iter().flat_map(|it| &it.streams).map(|stream| stream.erased.len());
        tally.ranges_erased += erased.sum::<usize>();
        let told = recovery.as_ref().filter(|_| is_first && mode == Mode::Rio);
        tally.groups_lost += self.history.judge(&mut self.rig.connect(), &mut self.rig, told)?;
        Ok(())
    }
}

#[test]
fn each_of_2_000_crashes_leaves_an_exact_prefix() {
    crash(2000);
}

mod long {
    #[test]
    fn each_of_10_000_crashes_leaves_an_exact_prefix() {
        super::crash(10_000);
    }
}

fn crash(times: usize) {
    let seeds = std::env::var("FLASHRIG_SEEDS").map_or(0, |seeds| seeds.parse().unwrap());
    let mut tally = Tally::default();
    for seed in 0..seeds.max(times as u64 * 165 / 1000) {
        let run = std::panic::AssertUnwindSafe(|| {
            let mut run = Run::new(seed, Mode::Rio);
            (0..ROUNDS).for_each(|_| run.round(Mode::Rio, &mut tally).unwrap());
        });
        assert!(std::panic::catch_unwind(run).is_ok(), "with seed {seed}");
    }
    println!("{tally:#?}");
    let Tally { initiator, one_target, all_targets, everything, in_recovery, in_repair, .. } =
        tally;
    assert!(initiator + one_target + all_targets + everything >= times);
    let Tally { groups_lost, ranges_erased, merged, split, wrapped_logs, .. } = tally;
    let crashes = [initiator, one_target, all_targets, everything, in_recovery, in_repair];
    let met = [groups_lost, ranges_erased, merged, split, wrapped_logs];
    assert!(crashes.iter().chain(&met).all(|&count| count >= times / 20));
}

#[test]
fn the_same_judge_fails_orderless_writes_and_rio_without_recovery() {
    for mode in [Mode::Orderless, Mode::WithoutRecovery] {
        let fails = |&seed: &u64| Run::new(seed, mode).round(mode, &mut Tally::default()).is_err();
        let failed = (0..200).filter(fails).count();
        println!("{failed} of 200 fail");
        assert!(failed >= 100);
    }
}

//! The longest that the firmware itself keeps a completion waiting, apart from the machine's stalls.

use std::time::{Duration, Instant};

use flashrig_drive::{Clock, Driver, Nanos, Shape, VirtualClock};
use flashrig_firmware::Firmware;
use flashrig_firmware::profile::Builder;
use flashrig_flash::Precondition;
use flashrig_workload::{Limit, Load};

use crate::{judge, show};

const COMMANDS: usize = 300_000;

/// Virtual time that notes the host's time at each step.
struct Stopwatch {
    clock: VirtualClock,
    laps: Vec<Instant>,
}

impl Clock for Stopwatch {
    fn now(&mut self) -> Nanos {
        self.clock.now()
    }

    fn wait_until(&mut self, time: Nanos) {
        self.laps.push(Instant::now());
        self.clock.wait_until(time);
    }
}

/// The host's time from each completion to the next, on a drive in steady state that keeps data.
fn rounds(read_percent: u8, reserve: &str) -> Vec<Duration> {
    let settings = [("capacity", "1GiB"), ("cache.size", "0"), ("memory.reserve", reserve)];
    let builder = Builder::load("default").unwrap();
    let profile = settings.iter().fold(builder, |it, (k, v)| it.set(k, v).unwrap());
    let mut firmware = Firmware::new(&profile.build().unwrap(), "stalls", true).unwrap();
    firmware.precondition(Precondition::Steady, 0, |_, _| {}).unwrap();
    // As on the real clock, but with no time to spare later.
    firmware.use_spare_time();
    let mut drives = [Driver::in_virtual_time(firmware, Shape::new(8, 4096)).unwrap()];
    // Filled and emptied, so that noting a time takes no page fault.
    let mut laps = vec![Instant::now(); 2 * COMMANDS];
    laps.clear();
    let (mut clock, mut load) = (Stopwatch { clock: Default::default(), laps }, Load::default());
    (load.read_percent, load.limit) = (read_percent, Limit::Commands(COMMANDS as u64));
    assert_eq!(load.run(&mut drives, &mut clock).unwrap().errors, 0);
    assert_eq!(drives[0].firmware().stats().flash.blocks_erased > 0, read_percent == 0);
    clock.laps.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

/// A seed repeats every round exactly, and the machine stalls in others each time. So the least of
/// five tries is a round's own time.
pub(crate) fn own() {
    for (what, read_percent, reserve) in [
        ("reads", 100, "0"),
        ("writes with GC", 0, "0"),
        ("writes with GC and memory.reserve", 0, "1GiB"),
    ] {
        let tries = [(); 5].map(|()| rounds(read_percent, reserve));
        assert!(tries.iter().all(|it| it.len() == tries[0].len()));
        let least = |round: usize| tries.iter().map(|it| it[round]).min().unwrap();
        let mut own = Vec::from_iter((0..tries[0].len()).map(least));
        own.sort();
        let micros =
            |share: f64| own[((own.len() - 1) as f64 * share) as usize].as_secs_f64() * 1e6;
        judge(&format!("{what}: from one completion to the next, p99, us"), micros(0.99), ..=10.0);
        show("  p99.99, us", micros(0.9999));
        show("  longest, us", micros(1.0));
    }
}

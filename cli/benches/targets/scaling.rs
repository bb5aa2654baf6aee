//! More threads, drives, capacity, queues and commands.

use std::thread;
use std::time::{Duration, Instant};

use flashrig_attach::Runner;
use flashrig_firmware::profile::Builder;
use flashrig_firmware::{Firmware, Kind, QueueId, Response, Transport};
use flashrig_flash::{Precondition, Tag};
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::{Command, Status};

use crate::common::*;
use crate::{judge, median, show};

const PAGES: u64 = 1 << 18;

/// A host that needs no core: each queue keeps its share of 256 random reads in flight.
struct Tireless {
    queues: Vec<QueueId>,
    room: Vec<u16>,
    random: fastrand::Rng,
}

impl Transport for Tireless {
    fn kind(&self) -> Kind {
        Kind::Bridge
    }

    fn io_queues(&self) -> &[QueueId] {
        &self.queues
    }

    fn fetch(&mut self, queue: QueueId, _: Tag, into: &mut Command) -> bool {
        let room = &mut self.room[usize::from(queue)];
        let Some(left) = room.checked_sub(1) else { return false };
        (*room, *into) =
            (left, Command::on_blocks(IoOpcode::READ, self.random.u64(..PAGES) * 8, 8));
        true
    }

    fn locate_data(&mut self, _: Tag, _: &Command, _: usize) -> Result<(), Status> {
        Ok(())
    }

    fn read_data(&mut self, _: Tag, _: usize, _: &mut [u8]) -> Result<(), Status> {
        Ok(())
    }

    fn write_data(&mut self, _: Tag, _: usize, _: &[u8]) -> Result<(), Status> {
        Ok(())
    }

    fn complete(&mut self, response: &Response) -> Option<u16> {
        self.room[usize::from(response.queue)] += 1;
        None
    }

    fn interrupt(&mut self, _: u16) -> bool {
        false
    }

    fn reset(&mut self) {}
}

/// Reads per second on the real clock, from drives whose model is faster than any host.
fn rate(drives: u64, threads: usize, queues: u16) -> f64 {
    let settings = [("capacity", "1GiB"), ("firmware.command", "1ns")];
    let profile =
        settings.iter().fold(Builder::load("ram").unwrap(), |it, (k, v)| it.set(k, v).unwrap());
    let profile = profile.build().unwrap();
    let drive = |seed| {
        let mut drive = Firmware::new(&profile, "scaling", false).unwrap();
        drive.precondition(Precondition::Fill, seed, |_, _| {}).unwrap();
        let mut room = vec![256 / queues; usize::from(queues) + 1];
        room[0] = 0;
        drive.attach(Tireless {
            queues: (1..=queues).collect(),
            room,
            random: fastrand::Rng::with_seed(seed),
        });
        drive
    };
    let mut runner = Runner::with_threads((0..drives).map(drive).collect(), 1, threads).unwrap();
    let (remote, start) = (runner.remote(), Instant::now());
    thread::spawn(move || {
        thread::sleep(Duration::from_millis(400));
        remote.stop();
    });
    runner.run();
    let seconds = start.elapsed().as_secs_f64();
    runner.drives().iter().map(|drive| drive.stats().reads).sum::<u64>() as f64 / seconds
}

pub(crate) fn threads() {
    let runs = [(); 5].map(|()| [rate(1, 1, 4), rate(4, 1, 4), rate(4, 2, 4), rate(1, 1, 40)]);
    let ratio = |a: usize, b: usize| median(runs.map(|run| run[a] / run[b]));
    show("million reads per second, one drive", median(runs.map(|run| run[0] / 1e6)));
    judge("four drives on one thread, over that", ratio(1, 0), 0.8..);
    judge("four drives on two threads, over one thread", ratio(2, 1), 1.8..);
    judge("time for a read with 40 queues, over 4", ratio(0, 3), ..=1.1);
}

/// The seconds and the peak memory of a run.
fn cost(args: &str) -> [f64; 2] {
    let start = Instant::now();
    let mut running =
        Running::start(&mut flashrig(&format!("bench --no-data --iodepth 32 {args}")));
    let mut peak = 0.0;
    while running.child.try_wait().unwrap().is_none() {
        peak = crate::host::field(&running, "status", "VmHWM:").unwrap_or(peak);
        thread::sleep(Duration::from_millis(1));
    }
    let seconds = start.elapsed().as_secs_f64();
    running.wait().succeeded();
    [seconds, peak]
}

pub(crate) fn ten_times() {
    let writes = "--precondition steady --rw randwrite";
    for (what, small, large) in [
        (
            "capacity and writes",
            format!("{writes} --ios 300000"),
            format!("{writes} --capacity 40GiB --ios 3000000"),
        ),
        (
            "run length",
            "--precondition fill --ios 1000000".into(),
            "--precondition fill --ios 10000000".into(),
        ),
    ] {
        let pairs = [(); 3].map(|()| (cost(&small), cost(&large)));
        for (figure, name) in ["time", "peak memory"].into_iter().enumerate() {
            let ratio = median(pairs.map(|(small, large)| large[figure] / small[figure]));
            judge(&format!("ten times the {what}: {name}"), ratio, ..=11.0);
        }
    }
}

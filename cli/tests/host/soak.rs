//! Verified I/O on one firmware process, through GC, resets, changed settings and power cuts.
//! `make soak` runs it for long.

use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use flashrig_drive::{Clock, Drive, Driver, Nanos, RealClock, Shape, VfioUser, Wait};
use flashrig_fuzz::{Rng, pick};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;
use serde_json::{Value, json};

use crate::common::*;
use crate::control::exchange;

const SECTOR: usize = 512;
const SECTORS: usize = (32 << 20) / SECTOR;
const DEPTH: u16 = 16;
const LONGEST: usize = 128;
const DRIVE: &str = "--capacity 32MiB --set ftl.overprovision=0.3 --set geometry.channels=4 \
    --set cache.size=512KiB --set cache.retain=0.5 --set ftl.wear_gap=8 --precondition steady";
/// The firmware may take this much more than with a full drive: its cache, and two huge pages.
const MOST_GROWTH_KIB: u64 = 5 << 10;
const SETTINGS: [(&str, &[&str]); 10] = [
    ("nand.read", &["5us", "50us"]),
    ("nand.program", &["20us", "100us"]),
    ("nand.erase", &["200us", "2ms"]),
    ("nand.cell", &["slc", "tlc"]),
    ("nand.suspend", &["none", "erase", "all"]),
    ("gc.preemptive", &["true", "false"]),
    ("gc.delay", &["true", "false"]),
    ("interrupts.policy", &["none", "nvme", "adaptive", "calibrated"]),
    ("arbitration.policy", &["round-robin", "fair"]),
    ("faults.rules", &["", "every=50 delay=2ms"]),
];

/// Counts writes. An odd one writes zeros, and an even one bytes that are its own.
type Stamp = u64;

fn content(stamp: Stamp, sector: usize) -> [u8; SECTOR] {
    let word = if stamp % 2 == 1 { 0 } else { stamp << 20 | sector as u64 };
    *[word.to_le_bytes(); SECTOR / 8].as_flattened().first_chunk().unwrap()
}

/// The stamps that a sector may hold, oldest first.
#[derive(Clone)]
struct Sector {
    now: Vec<Stamp>,
    after_a_cut: Vec<Stamp>,
}

enum Sent {
    Read,
    Write {
        stamp: Stamp,
        fua: bool,
    },
    /// With the oldest stamp that each sector may keep after it.
    Flush(Vec<(usize, Stamp)>),
}

/// A mistake that the soak must notice.
#[derive(Clone, Copy, PartialEq)]
enum Sabotage {
    None,
    /// Flushes are counted on, but not sent.
    NoFlushes,
    /// Memory is first measured on an empty drive.
    Growth,
}

struct Soak {
    drive: Driver<VfioUser>,
    clock: RealClock,
    control: PathBuf,
    random: Rng,
    sabotage: Sabotage,
    sectors: Vec<Sector>,
    /// By tag. No two have a sector in common, but they may share a page.
    in_flight: Vec<Option<(Range<usize>, Sent)>>,
    stamp: Stamp,
    verified_bytes: u64,
}

impl Soak {
    fn ask(&self, mut request: Value) -> Value {
        request["version"] = 1.into();
        let mut reply = exchange(&self.control, request.to_string().as_bytes()).remove(0);
        assert!(reply["result"].is_object(), "{reply}");
        reply["result"]["drives"][0].take()
    }

    /// Waits for a tag and for the range to be free, and sends a command.
    fn send(&mut self, opcode: IoOpcode, range: Range<usize>, fua: bool) -> Result<(), String> {
        let overlaps = |it: &(Range<usize>, _)| it.0.start < range.end && range.start < it.0.end;
        self.run_until(|tags| {
            tags.iter().any(Option::is_none) && !tags.iter().flatten().any(overlaps)
        })?;
        let tag = self.in_flight.iter().position(Option::is_none).unwrap();
        let mut command = Command::on_blocks(opcode, range.start as u64, range.len().max(1) as u32);
        let sent = match opcode {
            IoOpcode::READ => Sent::Read,
            IoOpcode::FLUSH => {
                if self.sabotage == Sabotage::NoFlushes {
                    command.opcode = IoOpcode::READ.0;
                }
                let dirty = (0..).zip(&self.sectors).filter(|it| it.1.after_a_cut.len() > 1);
                Sent::Flush(dirty.map(|(number, sector)| (number, sector.now[0])).collect())
            }
            _ => {
                self.stamp += 2;
                let stamp = self.stamp + u64::from(opcode == IoOpcode::WRITE_ZEROES);
                for sector in &mut self.sectors[range.clone()] {
                    sector.now.push(stamp);
                    sector.after_a_cut.push(stamp);
                }
                let data = Vec::from_iter(range.clone().map(|number| content(stamp, number)));
                self.drive.write_buffer(tag as u16, data.as_flattened());
                command = if fua { command.with_fua() } else { command };
                Sent::Write { stamp, fua }
            }
        };
        self.drive.submit(tag as u16, command, range.len() * SECTOR);
        self.drive.poll(self.clock.now(), Nanos::ZERO).unwrap();
        self.in_flight[tag] = Some((range, sent));
        Ok(())
    }

    fn run_until(
        &mut self,
        is_reached: impl Fn(&[Option<(Range<usize>, Sent)>]) -> bool,
    ) -> Result<(), String> {
        let start = Instant::now();
        while !is_reached(&self.in_flight) {
            assert!(start.elapsed() < Duration::from_secs(60), "a command never ends");
            self.drive.poll(self.clock.now(), Nanos::NEVER).unwrap();
            self.reap()?;
        }
        Ok(())
    }

    fn reap(&mut self) -> Result<(), String> {
        while let Some(done) = self.drive.reap(self.clock.now()).unwrap() {
            assert!(done.status.is_success(), "{done:?}");
            match self.in_flight[usize::from(done.tag)].take().unwrap() {
                (range, Sent::Read) => self.verify(done.tag, range)?,
                (range, Sent::Write { stamp, fua }) => {
                    for sector in &mut self.sectors[range] {
                        sector.now = vec![stamp];
                        sector.after_a_cut.retain(|&other| !fua || other == stamp);
                    }
                }
                (_, Sent::Flush(oldest)) => {
                    for (number, oldest) in oldest {
                        self.sectors[number].after_a_cut.retain(|&stamp| stamp >= oldest);
                    }
                }
            }
        }
        Ok(())
    }

    fn verify(&mut self, tag: u16, range: Range<usize>) -> Result<(), String> {
        let mut data = vec![[0; SECTOR]; range.len()];
        self.drive.read_buffer(tag, data.as_flattened_mut());
        self.verified_bytes += size_of_val(&data[..]) as u64;
        for (number, data) in range.zip(data) {
            let allowed = &mut self.sectors[number].now;
            let newest = allowed[allowed.len() - 1];
            allowed.retain(|&stamp| content(stamp, number) == data);
            if allowed.is_empty() {
                let found = u64::from_le_bytes(*data.first_chunk().unwrap()) >> 20;
                return Err(format!("sector {number} is lost: it has stamp {found}, not {newest}"));
            }
        }
        Ok(())
    }

    fn sweep(&mut self, opcode: IoOpcode) -> Result<(), String> {
        for first in (0..SECTORS).step_by(LONGEST) {
            self.send(opcode, first..first + LONGEST, false)?;
        }
        self.run_until(|tags| tags.iter().all(Option::is_none))
    }

    /// Leaves commands in flight.
    fn burst(&mut self) -> Result<(), String> {
        let hot = self.random.usize(..SECTORS - 1024);
        for _ in 0..self.random.u32(20..400) {
            let random = &mut self.random;
            let first =
                if random.bool() { hot + random.usize(..1024) } else { random.usize(..SECTORS) };
            let first = first & pick(random, &[!0, !7]);
            let longest = pick(random, &[8, 8, LONGEST]);
            let range = first..SECTORS.min(first + random.usize(1..=longest));
            let fua = random.u8(..16) == 0;
            match random.u8(..100) {
                0 => self.send(IoOpcode::FLUSH, 0..0, false)?,
                1..4 => self.send(IoOpcode::WRITE_ZEROES, range, fua)?,
                4..60 => self.send(IoOpcode::WRITE, range, fua)?,
                _ => self.send(IoOpcode::READ, range, false)?,
            }
        }
        Ok(())
    }

    /// Each command in flight may or may not have been carried out.
    fn reset(mut self) -> Self {
        self.drive = self.drive.restart(shape(), Wait::Interrupt).unwrap();
        self.in_flight.fill_with(|| None);
        self
    }

    /// Returns what the firmware says of the cut.
    fn cut_power(mut self) -> Result<(Self, Value), String> {
        let cut = self.ask(json!({"command": "power-cut"}));
        self.reap()?;
        self = self.reset();
        self.sectors.iter_mut().for_each(|sector| sector.now.clone_from(&sector.after_a_cut));
        self.sweep(IoOpcode::READ)?;
        self.sectors.iter_mut().for_each(|sector| sector.after_a_cut.clone_from(&sector.now));
        Ok((self, cut))
    }
}

fn shape() -> Shape {
    Shape::new(DEPTH, LONGEST * SECTOR)
}

/// Returns its figures, or what it has noticed.
fn soak(time: Duration, sabotage: Sabotage) -> Result<Value, String> {
    let dir = tempfile::tempdir().unwrap();
    let [socket, control] = ["drive", "control"].map(|name| dir.path().join(name));
    let server = serve(&socket, &format!("{DRIVE} --control {}", control.display()));
    let mut soak = Soak {
        drive: Driver::connect(&socket, shape()).unwrap(),
        clock: RealClock::default(),
        control,
        random: Rng::with_seed(0),
        sabotage,
        sectors: vec![Sector { now: vec![1], after_a_cut: vec![1] }; SECTORS],
        in_flight: (0..DEPTH).map(|_| None).collect(),
        stamp: 0,
        verified_bytes: 0,
    }
    .reset();
    let empty = server.memory_kib();
    soak.ask(json!({"command": "set", "settings": [["gc.delay", "false"]]}));
    soak.sweep(IoOpcode::WRITE)?;
    let first = if sabotage == Sabotage::Growth { empty } else { server.memory_kib() };

    let (start, mut rounds, mut peaks) = (Instant::now(), 0, [0; 4]);
    let (mut cuts_in_gc, mut cached_pages_lost) = (0, 0);
    // A round has two resets, five changes of settings, and a power cut.
    while rounds < 3 || start.elapsed() < time {
        let began = Instant::now();
        for burst in 0..5 {
            let (key, values) = pick(&mut soak.random, &SETTINGS);
            let value = pick(&mut soak.random, values);
            soak.ask(json!({"command": "set", "settings": [[key, value]]}));
            soak.burst()?;
            if burst % 2 == 1 {
                soak = soak.reset();
            }
        }
        let cut;
        (soak, cut) = soak.cut_power()?;
        cuts_in_gc += u64::from(cut["during_gc"] == true);
        cached_pages_lost += cut["lost_pages"].as_u64().unwrap();
        rounds += 1;

        let (memory, quarter) = (server.memory_kib(), start.elapsed().div_duration_f64(time / 4));
        if memory > first + MOST_GROWTH_KIB {
            return Err(format!("the firmware's memory has grown from {first} to {memory} KiB"));
        }
        let peak = &mut peaks[(quarter as usize).min(3)];
        *peak = memory.max(*peak);
        // The firmware spins while a command is in service, and the machine has other uses.
        std::thread::sleep(began.elapsed().min(time / 10));
    }
    let stats = soak.ask(json!({"command": "stats"}));
    Ok(json!({
        "seconds": start.elapsed().as_secs(),
        "reads": stats["reads"], "writes": stats["writes"], "blocks_erased": stats["blocks_erased"],
        "verified_mib": soak.verified_bytes >> 20,
        "resets": 2 * rounds, "changed_settings": 5 * rounds, "power_cuts": rounds,
        "cuts_in_gc": cuts_in_gc, "cached_pages_lost": cached_pages_lost,
        "first_memory_kib": first, "peak_memory_kib_by_quarter": peaks,
    }))
}

#[test]
fn nothing_durable_is_lost_and_memory_stays_flat() {
    let seconds = std::env::var("FLASHRIG_SOAK_SECONDS").map_or(3, |it| it.parse().unwrap());
    let figures = soak(Duration::from_secs(seconds), Sabotage::None).unwrap();
    println!("{figures:#}");
    assert!(number(&figures["blocks_erased"]) > 0.0 && number(&figures["cached_pages_lost"]) > 0.0);
}

#[test]
fn the_soak_notices_lost_writes_and_growth() {
    for (sabotage, report) in [(Sabotage::NoFlushes, "is lost"), (Sabotage::Growth, "has grown")] {
        let outcome = soak(Duration::from_secs(60), sabotage);
        assert!(outcome.as_ref().is_err_and(|it| it.contains(report)), "{outcome:?}");
    }
}

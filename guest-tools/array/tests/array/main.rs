//! The array on the real firmware in virtual time, judged by a plain byte array and by reading the
//! members directly.

mod assembly;
mod crashes;
mod data;
mod disk;
mod hostile;
mod load;
mod policies;
mod power;
mod races;

use flashrig_array::{Array, Error, Options, PAGE, Policy, Window};
use flashrig_drive::{Clock, Completed, Drive, Nanos, Shape, Tag, VirtualClock};
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::{Command, Status};

use self::disk::{Disk, disk};

const DEPTH: u16 = 16;
const MOST_BLOCKS: u32 = 40;
const MS: u64 = 1_000_000;
const NO_PMR: (&str, &str) = ("pmr.size", "0");

fn wait(drive: &mut impl Drive, clock: &mut VirtualClock) -> Completed {
    loop {
        let next = drive.poll(clock.now(), clock.now()).unwrap();
        if let Some(done) = drive.reap(clock.now()).unwrap() {
            return done;
        }
        assert_ne!(next, Nanos::NEVER, "a command is lost");
        clock.wait_until(next);
    }
}

/// `FLASHRIG_SEEDS` of them, or else this number.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("FLASHRIG_SEEDS").map_or(usual, |seeds| seeds.parse().unwrap())
}

fn forced() -> Options {
    let mut options = Options::default();
    options.force = true;
    options
}

#[track_caller]
fn refused(rig: &mut Rig, which: &[usize], options: &Options, cause: &str) {
    let before = rig.writes();
    match rig.start(which, options) {
        Err(Error::Refused(message)) => assert!(message.contains(cause), "{message}"),
        _ => panic!("{which:?} was not refused"),
    }
    assert_eq!(rig.writes(), before);
}

fn options(level: u8, policy: Policy) -> Options {
    let mut options = Options::default();
    (options.level, options.policy) = (Some(level), policy);
    options
}

struct Rig {
    disks: Vec<Disk>,
    clock: VirtualClock,
}

impl Rig {
    fn new(width: u64) -> Self {
        Self::with(width, &[])
    }

    fn with(width: u64, settings: &[(&str, &str)]) -> Self {
        Self {
            disks: (0..width).map(|seed| disk(seed, settings)).collect(),
            clock: VirtualClock::default(),
        }
    }

    /// Waits for what a killed array left with the drives.
    fn drain(&mut self) {
        self.disks.iter_mut().for_each(|disk| disk.plug_in(&mut self.clock));
    }

    fn start(&mut self, which: &[usize], options: &Options) -> Result<Array<Disk>, Error> {
        self.drain();
        let drives = which.iter().map(|&n| (format!("disk{n}"), self.disks[n].clone())).collect();
        Array::start(
            drives,
            options,
            Shape::new(DEPTH, MOST_BLOCKS as usize * PAGE),
            &mut self.clock,
        )
    }

    fn run(&mut self, drive: &mut impl Drive, command: Command, bytes: usize) -> Status {
        drive.submit(0, command, bytes);
        wait(drive, &mut self.clock).status
    }

    fn write(&mut self, array: &mut Array<Disk>, block: u64, data: &[u8]) -> Status {
        array.write_buffer(0, data);
        self.run(
            array,
            Command::on_blocks(IoOpcode::WRITE, block, (data.len() / PAGE) as u32),
            data.len(),
        )
    }

    fn read(&mut self, array: &mut Array<Disk>, block: u64) -> Result<Vec<u8>, Status> {
        let (status, mut page) =
            (self.run(array, Command::on_blocks(IoOpcode::READ, block, 1), PAGE), vec![0; PAGE]);
        array.read_buffer(0, &mut page);
        if status.is_success() { Ok(page) } else { Err(status) }
    }

    /// A page of a drive that no array runs on.
    fn peek(&mut self, disk: usize, page: u64) -> Vec<u8> {
        let (mut disk, mut bytes) = (self.disks[disk].clone(), vec![0; PAGE]);
        assert!(
            self.run(&mut disk, Command::on_blocks(IoOpcode::READ, page * 8, 8), PAGE).is_success()
        );
        disk.read_buffer(0, &mut bytes);
        bytes
    }

    fn poke(&mut self, disk: usize, page: u64, bytes: &[u8]) {
        let mut disk = self.disks[disk].clone();
        disk.write_buffer(0, bytes);
        assert!(
            self.run(&mut disk, Command::on_blocks(IoOpcode::WRITE, page * 8, 8), PAGE)
                .is_success()
        );
    }

    fn repair(&mut self, array: &mut Array<Disk>) {
        while array.has_own_work() {
            let next = array.poll(self.clock.now(), Nanos::NEVER).unwrap();
            self.clock.wait_until(if array.has_own_work() { next } else { Nanos::ZERO });
        }
    }

    fn writes(&self) -> u64 {
        self.disks.iter().map(|disk| disk.writes()).sum()
    }
}

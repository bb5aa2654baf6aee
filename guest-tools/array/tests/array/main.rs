//! The array on the real firmware in virtual time, judged by a plain byte array and by reading the
//! members directly.

mod assembly;
mod data;
mod hostile;
mod policies;

use std::cell::RefCell;
use std::rc::Rc;

use flashrig_array::{Array, Error, Options, PAGE, Policy, Window};
use flashrig_drive::{
    Clock, Completed, Drive, Driver, InProcess, Info, Nanos, Shape, Tag, VirtualClock,
};
use flashrig_firmware::Firmware;
use flashrig_firmware::profile::Builder;
use flashrig_flash::Precondition;
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::{Command, Status};

const DEPTH: u16 = 16;
const MOST_BLOCKS: u32 = 40;
const MS: u64 = 1_000_000;

struct Inner {
    driver: Driver<InProcess>,
    is_unplugged: bool,
    is_plain: bool,
    in_flight: u32,
    writes: u64,
}

/// A drive that the test keeps hold of, so that it outlasts its array.
#[derive(Clone)]
struct Disk(Rc<RefCell<Inner>>);

impl Drive for Disk {
    fn info(&self) -> Info {
        self.0.borrow().driver.info()
    }

    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        let mut inner = self.0.borrow_mut();
        assert!(!inner.is_plain || command.cdw13 == 0, "a plain drive got a flag");
        if !inner.is_unplugged {
            inner.writes += u64::from(![0, 2].contains(&command.opcode));
            inner.in_flight += 1;
            inner.driver.submit(tag, command, bytes);
        }
    }

    fn poll(&mut self, now: Nanos, quiet_until: Nanos) -> Result<Nanos, flashrig_drive::Error> {
        let mut inner = self.0.borrow_mut();
        match inner.is_unplugged {
            true => Err(flashrig_drive::Error::Connection("unplugged".into())),
            false => inner.driver.poll(now, quiet_until),
        }
    }

    fn reap(&mut self, now: Nanos) -> Result<Option<Completed>, flashrig_drive::Error> {
        let mut inner = self.0.borrow_mut();
        Ok(inner.driver.reap(now)?.inspect(|_| inner.in_flight -= 1))
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        self.0.borrow().driver.read_buffer(tag, into);
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        self.0.borrow_mut().driver.write_buffer(tag, data);
    }

    fn admin(
        &mut self,
        now: Nanos,
        command: Command,
        data: &mut [u8],
    ) -> Result<Result<u64, Status>, flashrig_drive::Error> {
        let mut inner = self.0.borrow_mut();
        if inner.is_plain {
            Ok(Err(Status::INVALID_FIELD))
        } else {
            inner.driver.admin(now, command, data)
        }
    }
}

/// A small drive in steady state, with room between its watermarks.
fn disk(seed: u64, settings: &[(&str, &str)]) -> Disk {
    let base = [
        ("capacity", "8MiB"),
        ("geometry.channels", "2"),
        ("geometry.pages", "8"),
        ("ftl.overprovision", "0.4"),
        ("gc.background", "0.5"),
        ("cache.size", "0"),
    ];
    let settings = base.iter().chain(settings);
    let builder =
        settings.fold(Builder::load("default").unwrap(), |it, (k, v)| it.set(k, v).unwrap());
    let mut firmware = Firmware::new(&builder.build().unwrap(), "test", true).unwrap();
    firmware.precondition(Precondition::Steady, seed, |_, _| {}).unwrap();
    let driver = Driver::in_virtual_time(firmware, Shape::new(32, PAGE)).unwrap();
    Disk(Rc::new(RefCell::new(Inner {
        driver,
        is_unplugged: false,
        is_plain: false,
        in_flight: 0,
        writes: 0,
    })))
}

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
        Self {
            disks: (0..width).map(|seed| disk(seed, &[])).collect(),
            clock: VirtualClock::default(),
        }
    }

    /// Waits for what a killed array left with the drives.
    fn drain(&mut self) {
        for disk in &mut self.disks {
            disk.0.borrow_mut().is_unplugged = false;
            while disk.0.borrow().in_flight > 0 {
                wait(disk, &mut self.clock);
            }
        }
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
        self.disks.iter().map(|disk| disk.0.borrow().writes).sum()
    }
}

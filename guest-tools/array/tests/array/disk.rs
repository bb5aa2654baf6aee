//! The real firmware behind a stand-in for Linux, which resets a drive after a power cut and tells
//! nobody. It can also end the array's server between any two of its actions.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use flashrig_drive::{Driver, InProcess, Info, Pmr};
use flashrig_firmware::Firmware;
use flashrig_firmware::profile::Builder;
use flashrig_flash::Precondition;

use super::*;

/// What unwinds the stack of a server that is killed.
pub(crate) struct Killed;

/// What happens to a server and its drives, after a number of commands and writes to PMRs.
#[derive(Default)]
pub(crate) struct Schedule {
    /// Zero if nothing is to happen.
    pub(crate) actions_left: u32,
    pub(crate) kills: bool,
    /// The drives that lose power then, by their bits.
    pub(crate) cuts: u32,
    /// Those that have lost it, and find out when they are next used.
    due: u32,
}

/// Counts an action, and says whether the server dies at it.
fn dies(schedule: &Mutex<Schedule>) -> bool {
    let mut schedule = schedule.lock().unwrap();
    let is_now = schedule.actions_left == 1;
    schedule.actions_left = schedule.actions_left.saturating_sub(1);
    schedule.due |= if is_now { schedule.cuts } else { 0 };
    is_now && schedule.kills
}

fn die() -> ! {
    std::panic::resume_unwind(Box::new(Killed))
}

#[derive(Default)]
pub(crate) struct Inner {
    driver: Option<Driver<InProcess>>,
    pub(crate) schedule: Arc<Mutex<Schedule>>,
    pub(crate) bit: u32,
    pub(crate) is_plain: bool,
    /// Whether its SMART log leaves out the power cycles, as no real drive's does.
    pub(crate) hides_cuts: bool,
    /// Reads of this block fail until it is written.
    pub(crate) unreadable_lba: Option<u64>,
    /// Whether the server dies when it next writes this drive's superblock.
    pub(crate) kills_at_superblock: bool,
    pub(crate) cuts: u64,
    is_unplugged: bool,
    is_pmr_gone: Arc<AtomicBool>,
    /// Linux refuses an admin command that comes during a reset.
    is_resetting: bool,
    at_drive: Vec<Tag>,
    ended: VecDeque<Completed>,
    now: Nanos,
    writes: u64,
}

impl Inner {
    pub(crate) fn driver(&self) -> &Driver<InProcess> {
        self.driver.as_ref().unwrap()
    }

    fn driver_mut(&mut self) -> &mut Driver<InProcess> {
        self.driver.as_mut().unwrap()
    }

    fn collect(&mut self) {
        while let Some(done) = self.driver.as_mut().unwrap().reap(self.now).unwrap() {
            self.at_drive.retain(|&tag| tag != done.tag);
            self.ended.push_back(done);
        }
    }

    /// Completions that were posted before the cut still arrive, and the other commands are aborted.
    fn cut(&mut self) {
        self.collect();
        self.cuts += 1;
        self.driver = Some(self.driver.take().unwrap().power_cut(self.now.0).unwrap());
        let aborted = |tag| Completed::new(tag, Status::ABORT_REQUESTED, 0);
        self.ended.extend(self.at_drive.drain(..).map(aborted));
    }

    fn follow_schedule(&mut self, is_action: bool) {
        if is_action && dies(&self.schedule) {
            die();
        }
        let mut schedule = self.schedule.lock().unwrap();
        if schedule.due & self.bit != 0 {
            schedule.due &= !self.bit;
            drop(schedule);
            self.cut();
            self.is_resetting = self.cuts.is_multiple_of(3);
        }
    }
}

/// A drive that the test keeps hold of, so that it outlasts its array.
#[derive(Clone)]
pub(crate) struct Disk(pub(crate) Rc<RefCell<Inner>>);

impl Disk {
    pub(crate) fn cut(&self) {
        self.0.borrow_mut().cut();
    }

    /// Its PMR goes on taking writes.
    pub(crate) fn unplug(&self) {
        self.0.borrow_mut().is_unplugged = true;
    }

    pub(crate) fn unplug_with_pmr(&self) {
        self.unplug();
        self.0.borrow().is_pmr_gone.store(true, Relaxed);
    }

    pub(crate) fn is_unplugged(&self) -> bool {
        self.0.borrow().is_unplugged
    }

    /// Also waits for the commands that an array has left with it.
    pub(crate) fn plug_in(&mut self, clock: &mut VirtualClock) {
        self.0.borrow_mut().is_unplugged = false;
        self.0.borrow().is_pmr_gone.store(false, Relaxed);
        while !self.0.borrow().at_drive.is_empty() || !self.0.borrow().ended.is_empty() {
            wait(self, clock);
        }
    }

    pub(crate) fn writes(&self) -> u64 {
        self.0.borrow().writes
    }
}

impl Drive for Disk {
    fn info(&self) -> Info {
        self.0.borrow().driver().info()
    }

    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        let mut inner = self.0.borrow_mut();
        assert!(!inner.is_plain || command.cdw13 == 0, "a plain drive got a flag");
        inner.follow_schedule(true);
        if inner.is_unplugged {
            return;
        }
        let opcode = IoOpcode(command.opcode);
        if opcode == IoOpcode::WRITE
            && command.slba() == 0
            && std::mem::take(&mut inner.kills_at_superblock)
        {
            die();
        } else if inner.unreadable_lba == Some(command.slba()) && opcode == IoOpcode::READ {
            let status = Status(Status::UNRECOVERED_READ_ERROR.0 | 0x4000);
            return inner.ended.push_back(Completed::new(tag, status, 0));
        }
        inner.unreadable_lba.take_if(|lba| *lba == command.slba() && opcode == IoOpcode::WRITE);
        inner.writes += u64::from(![IoOpcode::FLUSH, IoOpcode::READ].contains(&opcode));
        inner.at_drive.push(tag);
        inner.driver_mut().submit(tag, command, bytes);
    }

    fn poll(&mut self, now: Nanos, quiet_until: Nanos) -> Result<Nanos, flashrig_drive::Error> {
        let mut inner = self.0.borrow_mut();
        if inner.is_unplugged {
            return Err(flashrig_drive::Error::Connection("unplugged".into()));
        }
        inner.follow_schedule(false);
        inner.now = now;
        let next = inner.driver_mut().poll(now, quiet_until)?;
        Ok(if inner.ended.is_empty() { next } else { now })
    }

    fn reap(&mut self, now: Nanos) -> Result<Option<Completed>, flashrig_drive::Error> {
        let mut inner = self.0.borrow_mut();
        inner.now = now;
        inner.collect();
        Ok(inner.ended.pop_front())
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        self.0.borrow().driver().read_buffer(tag, into);
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        self.0.borrow_mut().driver_mut().write_buffer(tag, data);
    }

    fn admin(
        &mut self,
        now: Nanos,
        command: Command,
        data: &mut [u8],
    ) -> Result<Result<u64, Status>, flashrig_drive::Error> {
        let mut inner = self.0.borrow_mut();
        inner.follow_schedule(true);
        if inner.is_plain || std::mem::take(&mut inner.is_resetting) {
            return Ok(Err(Status::INVALID_FIELD));
        }
        let answer = inner.driver_mut().admin(now, command, data);
        let is_smart = command.opcode == 0x02 && command.cdw10 as u8 == 0x02;
        if inner.hides_cuts && is_smart {
            data.fill(0);
        }
        answer
    }

    fn pmr(&mut self) -> Result<Option<Box<dyn Pmr>>, flashrig_drive::Error> {
        let mut inner = self.0.borrow_mut();
        let (schedule, is_gone) = (inner.schedule.clone(), inner.is_pmr_gone.clone());
        Ok(inner.driver_mut().pmr()?.map(|pmr| Box::new(Region { pmr, schedule, is_gone }) as _))
    }
}

struct Region {
    pmr: Box<dyn Pmr>,
    schedule: Arc<Mutex<Schedule>>,
    is_gone: Arc<AtomicBool>,
}

impl Pmr for Region {
    fn size(&self) -> u64 {
        self.pmr.size()
    }

    fn read(&self, offset: u64, into: &mut [u8]) {
        if self.is_gone.load(Relaxed) { into.fill(0xff) } else { self.pmr.read(offset, into) }
    }

    fn write(&mut self, offset: u64, data: &[u8]) {
        let is_last = dies(&self.schedule);
        if !self.is_gone.load(Relaxed) {
            self.pmr.write(offset, if is_last { &data[..data.len() / 16 * 8] } else { data });
        }
        if is_last {
            die();
        }
    }
}

/// A small drive in steady state, with room between its watermarks.
pub(crate) fn disk(seed: u64, settings: &[(&str, &str)]) -> Disk {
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
    let driver = Some(Driver::in_virtual_time(firmware, Shape::new(32, PAGE)).unwrap());
    Disk(Rc::new(RefCell::new(Inner { driver, ..Inner::default() })))
}

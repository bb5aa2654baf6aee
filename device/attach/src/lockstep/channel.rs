//! The firmware's end of the file that it shares with the shim in QEMU: one request and its reply
//! at a time. qemu-patches/lockstep/channel.c has the other end.

#![allow(unsafe_code, reason = "views a shared mapping as atomic words")]

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

use flashrig_firmware::SharedMemory;
use rustix::fs::{CWD, Mode, OFlags, mkfifoat};
use rustix::thread::futex;

/// More than 16 drives have vectors.
pub(super) const MOST_INTERRUPTS: usize = 8192;

#[repr(C, align(64))]
struct FromShim {
    asked: AtomicU32,
    sleeps: AtomicU32,
    kind: AtomicU32,
    drive: AtomicU32,
    offset: AtomicU32,
    value: AtomicU32,
    now: AtomicU64,
    quiet_until: AtomicU64,
}

#[repr(C, align(64))]
struct FromFirmware {
    answered: AtomicU32,
    sleeps: AtomicU32,
    reached: AtomicU64,
    deadline: AtomicU64,
    value: AtomicU32,
    is_busy: AtomicU32,
    interrupts: AtomicU32,
    unused: AtomicU32,
    /// Each has its drive in the upper half, and its vector in the lower.
    interrupt: [AtomicU32; MOST_INTERRUPTS],
}

#[repr(C)]
struct Layout {
    shim: FromShim,
    firmware: FromFirmware,
}

const _: () = assert!(std::mem::offset_of!(Layout, firmware.interrupt) == 104);

pub(super) enum Access {
    Read { drive: usize, offset: u64 },
    Write { drive: usize, offset: u64, value: u32 },
}

/// Times are those of QEMU's clock, which counts instructions.
pub(super) struct Request {
    pub(super) access: Option<Access>,
    pub(super) now: u64,
    /// The guest does nothing before this time, unless it gets an interrupt.
    pub(super) quiet_until: u64,
}

pub(super) struct Reply<'a> {
    pub(super) reached: u64,
    pub(super) deadline: u64,
    pub(super) value: u32,
    pub(super) is_busy: bool,
    /// Drives and their vectors.
    pub(super) interrupts: &'a [(u16, u16)],
}

pub(super) struct Channel {
    memory: SharedMemory,
    /// A pipe to which the shim writes a byte while the firmware sleeps.
    bell: File,
}

impl Channel {
    /// Makes the file at `path`, and the pipe beside it, for this user alone.
    pub(super) fn create(path: &Path) -> io::Result<Self> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).mode(0o600);
        let file = options.clone().create_new(true).open(path)?;
        file.set_len(size_of::<Layout>() as u64)?;
        let mut bell = path.as_os_str().to_owned();
        bell.push(".bell");
        mkfifoat(CWD, &bell, Mode::RUSR | Mode::WUSR)?;
        let memory = SharedMemory::map(&file, 0, size_of::<Layout>() as u64, true)?;
        let bell = options.custom_flags(OFlags::NONBLOCK.bits() as i32).open(bell)?;
        Ok(Self { memory: crate::lent::guarded(memory)?, bell })
    }

    fn layout(&self) -> &Layout {
        // SAFETY: the mapping is aligned to a page, is as long as the layout, and lives as long as
        // `self`. The layout is all atomics, for which any bytes are valid.
        unsafe { &*self.memory.mapping().as_ptr().cast() }
    }

    #[inline]
    pub(super) fn has_request(&self) -> bool {
        let Layout { shim, firmware } = self.layout();
        shim.asked.load(SeqCst) != firmware.answered.load(Relaxed)
    }

    pub(super) fn request(&self) -> Request {
        let shim = &self.layout().shim;
        let (drive, offset) = (shim.drive.load(Relaxed) as usize, shim.offset.load(Relaxed).into());
        let access = match shim.kind.load(Relaxed) {
            1 => Some(Access::Read { drive, offset }),
            2 => Some(Access::Write { drive, offset, value: shim.value.load(Relaxed) }),
            _ => None,
        };
        Request { access, now: shim.now.load(Relaxed), quiet_until: shim.quiet_until.load(Relaxed) }
    }

    pub(super) fn answer(&self, reply: &Reply) {
        let Layout { shim, firmware } = self.layout();
        firmware.reached.store(reply.reached, Relaxed);
        firmware.deadline.store(reply.deadline.min(i64::MAX as u64), Relaxed);
        firmware.value.store(reply.value, Relaxed);
        firmware.is_busy.store(reply.is_busy.into(), Relaxed);
        firmware.interrupts.store(reply.interrupts.len().min(MOST_INTERRUPTS) as u32, Relaxed);
        for (place, &(drive, vector)) in firmware.interrupt.iter().zip(reply.interrupts) {
            place.store(u32::from(drive) << 16 | u32::from(vector), Relaxed);
        }
        // Each side announces its sleep and then looks again, so one of them sees the other.
        firmware.answered.store(shim.asked.load(Relaxed), SeqCst);
        if shim.sleeps.load(SeqCst) != 0 {
            let _ = futex::wake(&firmware.answered, futex::Flags::empty(), 1);
        }
    }

    /// Calls `sleep` with a file that a request makes readable, unless one is there already.
    pub(super) fn await_request(&self, sleep: impl FnOnce(BorrowedFd)) {
        let sleeps = &self.layout().firmware.sleeps;
        sleeps.store(1, SeqCst);
        if !self.has_request() {
            sleep(self.bell.as_fd());
            // It fails if the pipe is empty, when something else has ended the sleep.
            let _ = (&self.bell).read(&mut [0; 64]);
        }
        sleeps.store(0, SeqCst);
    }
}

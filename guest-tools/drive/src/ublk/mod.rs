//! Makes any [`Drive`] a Linux block device, through ublk. It needs root and the module `ublk_drv`.
//!
//! The device has one queue, with the drive's depth and largest transfer, unless it is one of
//! [several parts](Export::serve_parts). Its requests become Read, Write with or without FUA, Flush,
//! Write Zeroes, and Dataset Management with one range.
//!
//! ```no_run
//! use flashrig_drive::{Driver, Shape, ublk::Export};
//!
//! let drive = Driver::connect("drive.sock".as_ref(), Shape::new(32, 128 << 10))?;
//! Export::serve(drive, 0, |export| println!("{}", export.path().display()))?;
//! # Ok::<(), flashrig_drive::Error>(())
//! ```

mod abi;
mod control;
mod parts;
mod queue;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::{fmt, io, process, thread};

use flashrig_nvme::MEMORY_PAGE;
use zerocopy::IntoBytes;

use self::abi::{DeviceInfo, Parameters, SECTOR};
use self::control::send;
use self::queue::{Device, Queue};
use crate::{Drive, Error, Info, nodes};

const BLOCK_DEVICES: &str = "/dev/ublkb";
/// What one Write Zeroes can cover.
const MOST_BLOCKS: u32 = 1 << 16;

/// A block device that some process serves, or served until it was killed.
#[derive(Clone, Copy, Debug)]
pub struct Export {
    number: u32,
    label: u64,
}

fn failed(what: &'static str) -> impl Fn(io::Error) -> Error {
    move |cause| Error::Linux(what.into(), cause)
}

fn join<T>(thread: thread::ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn parameters(info: Info) -> Parameters {
    let (block, page) = (info.block_size.ilog2() as u8, MEMORY_PAGE.ilog2() as u8);
    let most_sectors = MOST_BLOCKS * (info.block_size / SECTOR as u32);
    Parameters {
        length: size_of::<Parameters>() as u32,
        kinds: Parameters::BASIC_AND_DISCARD,
        attributes: Parameters::VOLATILE_CACHE_AND_FUA,
        shifts: [block, page, page, page],
        max_sectors: (info.buffer_bytes as u64 / SECTOR) as u32,
        sectors: info.capacity / SECTOR,
        discard_granularity: MEMORY_PAGE as u32,
        max_discard_sectors: most_sectors,
        max_zeroes_sectors: most_sectors,
        max_discard_segments: 1,
        ..Parameters::default()
    }
}

impl Export {
    /// Serves a new block device on this thread until it is [removed](Self::remove), and drops the
    /// drive before the removal returns. Another thread calls `ready` once it can be opened. The
    /// kernel keeps `label` for whoever [finds](Self::find) it.
    ///
    /// It sleeps while nothing is in flight, or while the drive
    /// [lets it](Drive::prepare_to_sleep). Once the drive has failed, all requests do.
    pub fn serve(
        drive: impl Drive,
        label: u64,
        ready: impl FnOnce(Self) + Send,
    ) -> Result<(), Error> {
        let info = drive.info();
        let export = Self::add(info, 1, label)?;
        let open = |device| Queue::new(vec![device], 0, info).map_err(failed("open ublk's queue"));
        let queue = export.open(info, 0).and_then(open).inspect_err(|_| export.abandon())?;

        // Starting reads the partition table, so the queue must be served meanwhile.
        thread::scope(|scope| {
            let starting = scope.spawn(move || {
                export.start().map(|()| ready(export)).inspect_err(|_| export.abandon())
            });
            let served = queue.serve(drive);
            join(starting).and(served)
        })
    }

    fn add(info: Info, queues: u16, label: u64) -> Result<Self, Error> {
        if !Path::new(control::PATH).exists() {
            return Err(Error::Device("ublk: it is not loaded; run `modprobe ublk_drv`".into()));
        }
        if info.buffer_bytes == 0 || !info.buffer_bytes.is_multiple_of(MEMORY_PAGE) {
            return Err(Error::Shape("ublk needs buffers of a multiple of 4 KiB".into()));
        }
        let (depth, buffer_bytes, device) = (info.depth, info.buffer_bytes as u32, u32::MAX);
        let mut new =
            DeviceInfo { queues, depth, buffer_bytes, device, label, ..DeviceInfo::default() };
        send(abi::ADD, device, new.as_mut_bytes(), 0).map_err(failed("add a ublk device"))?;
        Ok(Self { number: new.device, label })
    }

    fn open(self, info: Info, offset: u64) -> Result<Device, Error> {
        send(abi::SET_PARAMETERS, self.number, parameters(info).as_mut_bytes(), 0)
            .map_err(failed("describe the drive to ublk"))?;
        let file =
            File::options().read(true).write(true).open(format!("/dev/ublkc{}", self.number));
        let file = file.map_err(failed("open ublk's queue"))?.into();
        Ok(Device { file, first_sector: offset / SECTOR })
    }

    fn start(self) -> Result<(), Error> {
        send(abi::START, self.number, &mut [], process::id().into()).map_err(failed("start ublk"))
    }

    /// Has the kernel end its queues, and delete it once they have let go.
    fn abandon(self) {
        let _ = send(abi::DELETE_LATER, self.number, &mut [], 0);
    }

    /// The one with a path such as `/dev/ublkb0`. If its server was killed, the file may be gone.
    pub fn find(path: &Path) -> Result<Self, Error> {
        let refused = |why: &dyn fmt::Display| Error::Device(format!("{}: {why}", path.display()));
        let number = path.to_str().and_then(|path| path.strip_prefix(BLOCK_DEVICES)?.parse().ok());
        let number = number.ok_or_else(|| refused(&"give a ublk device, such as /dev/ublkb0"))?;
        let mut info = DeviceInfo::default();
        send(abi::GET_INFO, number, info.as_mut_bytes(), 0).map_err(|cause| refused(&cause))?;
        Ok(Self { number, label: info.label })
    }

    /// The block device's file.
    pub fn path(self) -> PathBuf {
        format!("{BLOCK_DEVICES}{}", self.number).into()
    }

    /// What its server gave to [`serve`](Self::serve).
    pub fn label(self) -> u64 {
        self.label
    }

    /// Removes it, unless it is mounted or open, and returns when its server has let go.
    pub fn remove(self) -> Result<(), Error> {
        self.remove_claimed(self.claim()?)
    }

    fn claim(self) -> Result<Vec<File>, Error> {
        let path = self.path();
        let name = path.file_name().expect("it has one");
        nodes::claim(|dir| dir.iter().any(|part| part == name))
            .map_err(|why| Error::Device(format!("{}: {why}", path.display())))
    }

    fn remove_claimed(self, claims: Vec<File>) -> Result<(), Error> {
        send(abi::STOP, self.number, &mut [], 0).map_err(failed("stop the ublk device"))?;
        drop(claims);
        send(abi::DELETE, self.number, &mut [], 0).map_err(failed("delete the ublk device"))
    }
}

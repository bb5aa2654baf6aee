//! Opens a drive by its name, and connects again to a target that went away.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::{Duration, Instant};

use flashrig_drive::{
    Completed, Drive, Driver, Info, Nanos, Passthrough, Shape, Tag, Tcp, TcpTarget, Watch,
};
use flashrig_nvme::{Command, Status};

use crate::{Error, Member, Result};

const DEPTH: u16 = 128;
const TRANSFER: usize = 128 << 10;
/// For a target to come back.
const PATIENCE: Duration = Duration::from_secs(30);

/// Opens one of these, for the real clock:
///
/// - a namespace of Linux, such as `/dev/ng0n1`;
/// - `tcp://ADDRESS:PORT`, and `/NQN` or `/NUMBER` after it if the target has several drives. A
///   poll waits for up to 30 s for a target that has gone;
/// - the socket of `flashrig serve --vfio-user`.
pub fn open_drive(name: &str) -> Result<Member> {
    let shape = Shape::new(DEPTH, TRANSFER);
    let drive: Result<Member> = match name.strip_prefix("tcp://") {
        Some(rest) => find(rest).and_then(|target| Ok(Box::new(Redial::new(target, shape)?) as _)),
        None if Path::new(name).metadata().is_ok_and(|file| file.file_type().is_socket()) => {
            Driver::connect(name.as_ref(), shape).map(|it| Box::new(it) as _).map_err(Into::into)
        }
        None => return Ok(Box::new(Passthrough::open(name.as_ref(), shape)?)),
    };
    drive.map_err(|cause| Error::Invalid(format!("cannot use {name}: {cause}")))
}

fn find(name: &str) -> Result<TcpTarget> {
    let (address, subsystem) = name.split_once('/').unwrap_or((name, ""));
    let address: SocketAddr = address
        .parse()
        .map_err(|_| Error::Invalid("give one such as tcp://127.0.0.1:4420".into()))?;
    let number = subsystem.parse::<usize>().ok();
    if number.is_none() && !subsystem.is_empty() {
        return Ok(TcpTarget::new(address, subsystem));
    }
    let found = TcpTarget::discover(address)?;
    let number = number.or((found.len() == 1).then_some(0));
    number.and_then(|number| found.get(number).cloned()).ok_or_else(|| {
        Error::Invalid(format!("it has {} drives; name one by /0, /1 and so on", found.len()))
    })
}

/// The commands that were in flight on a lost connection end with Command Abort Requested.
struct Redial {
    target: TcpTarget,
    shape: Shape,
    drive: Tcp,
    in_flight: Vec<bool>,
    aborted: Vec<Tag>,
    /// Its descriptor outlasts the sockets.
    watch: Watch,
    is_watched: bool,
}

impl Redial {
    fn new(target: TcpTarget, shape: Shape) -> Result<Self> {
        let (drive, watch) = (Tcp::connect(&target, shape)?, Watch::new()?);
        let in_flight = vec![false; drive.info().depth.into()];
        Ok(Self { target, shape, drive, in_flight, aborted: Vec::new(), watch, is_watched: false })
    }

    fn dial_again(&mut self) -> Result<(), flashrig_drive::Error> {
        let began = Instant::now();
        self.drive = loop {
            match Tcp::connect(&self.target, self.shape) {
                Err(_) if began.elapsed() < PATIENCE => {
                    std::thread::sleep(Duration::from_millis(20))
                }
                outcome => break outcome?,
            }
        };
        self.is_watched = false;
        let tags = (0..).zip(&mut self.in_flight);
        self.aborted.extend(tags.filter_map(|(tag, flies)| std::mem::take(flies).then_some(tag)));
        Ok(())
    }
}

impl Drive for Redial {
    fn info(&self) -> Info {
        self.drive.info()
    }

    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        self.in_flight[usize::from(tag)] = true;
        self.drive.submit(tag, command, bytes);
    }

    fn poll(&mut self, now: Nanos, quiet_until: Nanos) -> Result<Nanos, flashrig_drive::Error> {
        self.drive.poll(now, quiet_until).or_else(|cause| {
            log::warn!("{}: {cause}; connecting again", self.target.address);
            self.dial_again().map(|()| now)
        })
    }

    fn prepare_to_sleep(&mut self) -> Result<Option<BorrowedFd<'_>>, flashrig_drive::Error> {
        let Some(socket) = self.drive.prepare_to_sleep()? else { return Ok(None) };
        if !std::mem::replace(&mut self.is_watched, true) {
            self.watch.add(socket)?;
        }
        Ok(self.aborted.is_empty().then(|| self.watch.as_fd()))
    }

    fn reap(&mut self, now: Nanos) -> Result<Option<Completed>, flashrig_drive::Error> {
        if let Some(tag) = self.aborted.pop() {
            return Ok(Some(Completed::new(tag, Status::ABORT_REQUESTED, 0)));
        }
        Ok(self.drive.reap(now)?.inspect(|done| self.in_flight[usize::from(done.tag)] = false))
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        self.drive.read_buffer(tag, into);
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        self.drive.write_buffer(tag, data);
    }
}

//! One descriptor for a layer that sleeps on several drives.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, epoll, poll};
use rustix::io::Errno;

use crate::{Error, Nanos};

/// Turns readable while any of the descriptors that it was given is.
pub struct Watch(OwnedFd);

fn failed(cause: Errno) -> Error {
    Error::Linux("wait for several drives".into(), cause.into())
}

impl Watch {
    /// With no descriptor yet.
    pub fn new() -> Result<Self, Error> {
        epoll::create(epoll::CreateFlags::CLOEXEC).map(Self).map_err(failed)
    }

    /// Adds one, such as that of [`Drive::prepare_to_sleep`](crate::Drive::prepare_to_sleep),
    /// until it is closed. This is a system call, so call it once for each.
    pub fn add(&self, descriptor: BorrowedFd<'_>) -> Result<(), Error> {
        match epoll::add(&self.0, descriptor, epoll::EventData::new_u64(0), epoll::EventFlags::IN) {
            Ok(()) | Err(Errno::EXIST) => Ok(()),
            Err(cause) => Err(failed(cause)),
        }
    }

    /// Sleeps until it is readable, or for `most`. It may return earlier.
    pub fn sleep(&self, most: Nanos) {
        let most = Timespec::try_from(Duration::from_nanos(most.0)).ok();
        let _ = poll(&mut [PollFd::new(&self.0, PollFlags::IN)], most.as_ref());
    }
}

impl AsFd for Watch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

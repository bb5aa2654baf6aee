//! An io_uring with a buffer for each tag, which Linux's block and NVMe devices are used through.
#![allow(unsafe_code, reason = "the kernel uses the buffers while a request is in flight")]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use flashrig_nvme::MEMORY_PAGE;
use io_uring::types::{SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, squeue};
use memmap2::{MmapMut, MmapOptions};
use rustix::io::Errno;

use crate::{Error, Nanos, Shape, Tag};

/// A sleep ends this long before the host's next submission, because timers fire late.
const WAKE_EARLY: Nanos = Nanos::micros(500);
const LONGEST_SLEEP: Nanos = Nanos::micros(1_000_000);

pub(crate) struct Ring<S: squeue::EntryMarker, C: cqueue::EntryMarker> {
    ring: IoUring<S, C>,
    buffers: MmapMut,
    buffer_bytes: usize,
    in_flight: Vec<bool>,
}

impl<S: squeue::EntryMarker, C: cqueue::EntryMarker> Ring<S, C> {
    pub(crate) fn new(shape: Shape) -> Result<Self, Error> {
        shape.check()?;
        let Shape { depth, buffer_bytes } = shape;
        let ring = IoUring::builder()
            .build(depth.into())
            .map_err(|cause| Error::Connection(format!("io_uring is not available ({cause})")))?;
        let bytes = usize::from(depth) * buffer_bytes.next_multiple_of(MEMORY_PAGE);
        let buffers = MmapOptions::new().len(bytes).no_reserve_swap().map_anon();
        let in_flight = vec![false; depth.into()];
        Ok(Self { ring, buffers: buffers.map_err(Error::Memory)?, buffer_bytes, in_flight })
    }

    fn start(&self, tag: Tag, bytes: usize) -> usize {
        assert!(!self.in_flight[usize::from(tag)], "tag {tag} is in use");
        assert!(bytes <= self.buffer_bytes, "the transfer is larger than its buffer");
        usize::from(tag) * self.buffer_bytes.next_multiple_of(MEMORY_PAGE)
    }

    /// The first `bytes` of a free tag's buffer.
    pub(crate) fn buffer(&self, tag: Tag, bytes: usize) -> &[u8] {
        &self.buffers[self.start(tag, bytes)..][..bytes]
    }

    pub(crate) fn buffer_mut(&mut self, tag: Tag, bytes: usize) -> &mut [u8] {
        let start = self.start(tag, bytes);
        &mut self.buffers[start..][..bytes]
    }

    /// # Safety
    /// The entry has the tag as its user data, and names no memory but that tag's buffer.
    pub(crate) unsafe fn push(&mut self, tag: Tag, entry: &S) {
        let was_in_flight = std::mem::replace(&mut self.in_flight[usize::from(tag)], true);
        assert!(!was_in_flight, "tag {tag} is in use");
        // SAFETY: `start` keeps all else from the buffer until the tag is popped, and `drop` waits
        // for the kernel.
        unsafe { self.ring.submission().push(entry) }.expect("the ring has an entry for each tag");
    }

    /// As [`Drive::poll`](crate::Drive::poll), which sleeps while it may.
    pub(crate) fn poll(&mut self, now: Nanos, quiet_until: Nanos) -> Result<Nanos, Error> {
        let sleep = quiet_until.0.saturating_sub((now + WAKE_EARLY).0).min(LONGEST_SLEEP.0);
        let entered = if sleep > 0 {
            let time = Timespec::from(Duration::from_nanos(sleep));
            self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&time))
        } else if self.ring.submission().is_empty() {
            Ok(0)
        } else {
            self.ring.submit()
        };
        match entered.as_ref().err().map(Errno::from_io_error) {
            None | Some(Some(Errno::TIME | Errno::INTR | Errno::AGAIN)) => Ok(now),
            Some(_) => entered.map(|_| now).map_err(|cause| Error::Connection(cause.to_string())),
        }
    }

    pub(crate) fn pop(&mut self) -> Option<(Tag, C)> {
        let entry = self.ring.completion().next()?;
        let tag = Into::<cqueue::Entry>::into(entry.clone()).user_data() as Tag;
        self.in_flight[usize::from(tag)] = false;
        Some((tag, entry))
    }

    /// It is readable while there is something to pop.
    pub(crate) fn descriptor(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring keeps it open.
        unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) }
    }
}

impl<S: squeue::EntryMarker, C: cqueue::EntryMarker> Drop for Ring<S, C> {
    fn drop(&mut self) {
        let in_flight = self.in_flight.iter().filter(|&&it| it).count();
        while self.ring.completion().len() < in_flight {
            let waited = self.ring.submit_and_wait(in_flight);
            if waited.is_err_and(|cause| cause.kind() != io::ErrorKind::Interrupted) {
                // The kernel may still write to the buffers, so they must stay.
                let spare = MmapMut::map_anon(1).expect("one page can be mapped");
                return std::mem::forget(std::mem::replace(&mut self.buffers, spare));
            }
        }
    }
}

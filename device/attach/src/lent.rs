//! What a peer lends: event files, and memory that it can take back by shrinking its file.
//!
//! The next access then raises SIGBUS. The handler puts zeros in place of the whole mapping, and
//! the access goes on: the peer's queues stop making sense, and other peers go on.

#![allow(unsafe_code, reason = "handles a signal")]

use std::any::Any;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};

use flashrig_firmware::SharedMemory;
use libc::{c_int, c_void, siginfo_t};
use rustix::fs::{FileType, FsWord, OFlags, fcntl_getfl, fcntl_setfl, fstat, fstatfs};
use rustix::io::Errno;

/// For all peers together. Linux gives a process 128 TiB of addresses and 65,530 mappings, and
/// once either has run out, the next allocation aborts it.
const MAX_BYTES: usize = 32 << 40;
const MAX_MAPPINGS: usize = 49_152;
/// The magic number of the file system that event files are on.
const ANONYMOUS_FILES: FsWord = 0x0904_1934;

/// Mappings that have gone are forgotten only when their room is needed.
struct Loans {
    /// Each mapping's addresses, and what unmaps it when it goes.
    list: Vec<(Range<usize>, Weak<dyn Any + Send + Sync>)>,
    bytes: usize,
}

static LOANS: Mutex<Loans> = Mutex::new(Loans { list: Vec::new(), bytes: 0 });
/// What SIGBUS did before the first loan, and still does for memory that is no peer's.
static EARLIER_ACTION: OnceLock<libc::sigaction> = OnceLock::new();

impl Loans {
    fn add(&mut self, range: Range<usize>, owner: Weak<dyn Any + Send + Sync>) -> io::Result<()> {
        let fits = |it: &Self| it.list.len() < MAX_MAPPINGS && it.bytes + range.len() <= MAX_BYTES;
        if self.list.len() == self.list.capacity() || !fits(self) {
            self.list.retain(|loan| loan.1.strong_count() > 0);
            self.list.reserve(self.list.len());
            self.bytes = self.list.iter().map(|loan| loan.0.len()).sum();
        }
        if !fits(self) {
            return Err(Errno::NOMEM.into());
        }
        self.bytes += range.len();
        self.list.push((range, owner));
        Ok(())
    }
}

/// Makes the mapping at `start` safe to touch for as long as `owner` lives, or says that peers have
/// lent too much.
pub(crate) fn guard<T: Any + Send + Sync>(
    owner: &Arc<T>,
    start: *const u8,
    bytes: usize,
) -> io::Result<()> {
    // SAFETY: zeros are a valid `sigaction`, and the handler has the signature of SA_SIGINFO.
    EARLIER_ACTION.get_or_init(|| unsafe {
        let [mut action, mut earlier]: [libc::sigaction; 2] = std::mem::zeroed();
        action.sa_sigaction = on_fault as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGBUS, &action, &mut earlier);
        earlier
    });
    let mut loans = LOANS.lock().unwrap_or_else(PoisonError::into_inner);
    loans.add(start as usize..start as usize + bytes, Arc::downgrade(owner) as _)
}

/// Mappings that a peer causes, such as the stacks of its threads. They count until this is dropped.
pub(crate) struct Mappings(Arc<()>);

impl Mappings {
    /// Fails if peers have too many.
    pub(crate) fn count(mappings: usize) -> io::Result<Self> {
        let this = Self(Arc::new(()));
        let mut loans = LOANS.lock().unwrap_or_else(PoisonError::into_inner);
        (0..mappings).try_for_each(|_| loans.add(0..0, Arc::downgrade(&this.0) as _))?;
        Ok(this)
    }
}

extern "C" fn on_fault(_: c_int, info: *mut siginfo_t, _: *mut c_void) {
    const WARNING: &str = "flashrig: warning: a PMR or a host's memory is lost, and now reads as \
                           zeros: its file was shortened, or its disk is full\n";
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    // SAFETY: the kernel passes a valid `siginfo_t`.
    let address = unsafe { (*info).si_addr() } as usize;
    // A thread that holds the lock touches no mapped file, so this is not one.
    let loans = LOANS.lock().unwrap_or_else(PoisonError::into_inner);
    let loan =
        loans.list.iter().find(|loan| loan.0.contains(&address) && loan.1.strong_count() > 0);
    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: the range is a mapping that the faulting thread keeps alive, and whose content may
    // change at any time. Any other fault comes again, and then takes the earlier action.
    unsafe {
        let replace =
            |range: &Range<usize>| libc::mmap(range.start as _, range.len(), access, flags, -1, 0);
        if loan.is_none_or(|loan| replace(&loan.0) == libc::MAP_FAILED) {
            libc::sigaction(libc::SIGBUS, EARLIER_ACTION.wait(), std::ptr::null_mut());
        } else if !HAS_WARNED.swap(true, Ordering::Relaxed) {
            libc::write(libc::STDERR_FILENO, WARNING.as_ptr().cast(), WARNING.len());
        }
    }
}

/// [`guard`] for a [`SharedMemory`].
pub(crate) fn guarded(memory: SharedMemory) -> io::Result<SharedMemory> {
    let map = memory.mapping();
    guard(map, map.as_ptr(), map.len()).map(|()| memory)
}

/// Readies a file for signals to or from the peer, for which nothing may wait.
pub(crate) fn prepare_event(file: &File) -> io::Result<()> {
    // A socket may be the peer's end of the connection, which would then never close. A write to a
    // file on a disk waits whatever its flags say.
    let is_pipe = FileType::from_raw_mode(fstat(file)?.st_mode) == FileType::Fifo;
    if !is_pipe && fstatfs(file)?.f_type != ANONYMOUS_FILES {
        return Err(io::Error::other("it is neither an event file nor a pipe"));
    }
    Ok(fcntl_setfl(file, fcntl_getfl(file)? | OFlags::NONBLOCK)?)
}

#[cfg(test)]
mod tests {
    use flashrig_firmware::Bus;

    use super::*;

    #[test]
    fn only_mappings_that_live_count() {
        let (mut loans, owner) = (Loans { list: Vec::new(), bytes: 0 }, Arc::new(()));
        let mut add = |owner| loans.add(0..4096, owner).is_ok();
        assert!((0..MAX_MAPPINGS).all(|_| add(Arc::downgrade(&owner) as _)));
        assert!(!add(Weak::<()>::new()));
        drop(owner);
        assert!(add(Weak::<()>::new()));
    }

    #[test]
    fn memory_that_is_taken_back_reads_as_zeros() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(8192).unwrap();
        let memory = SharedMemory::map(&file, 0, 8192, true).and_then(guarded).unwrap();
        memory.store(4096, 7).unwrap();
        file.set_len(0).unwrap();
        assert_eq!(memory.load(4096).unwrap(), 0);
    }
}

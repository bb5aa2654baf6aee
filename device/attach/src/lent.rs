//! Memory that a peer has lent, and can take back at any time by shrinking its file.
//!
//! The next access then raises SIGBUS. The handler puts zeros in place of the whole mapping, and
//! the access goes on: the peer's queues stop making sense, and nobody else notices.

#![allow(unsafe_code, reason = "handles a signal")]

use std::any::Any;
use std::ops::Range;
use std::sync::{Arc, Mutex, Once, PoisonError, Weak};

use libc::{c_int, c_void, siginfo_t};

/// Each mapping's addresses, and what unmaps it when it goes.
type Loans = Vec<(Range<usize>, Weak<dyn Any + Send + Sync>)>;

static LOANS: Mutex<Loans> = Mutex::new(Vec::new());

/// Makes the mapping at `start` safe to touch for as long as `owner` lives.
pub(crate) fn guard<T: Any + Send + Sync>(owner: &Arc<T>, start: *const u8, bytes: usize) {
    static HANDLER: Once = Once::new();
    // SAFETY: zeros are a valid `sigaction`, and the handler has the signature of SA_SIGINFO.
    HANDLER.call_once(|| unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = on_fault as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGBUS, &action, std::ptr::null_mut());
    });
    let mut loans = LOANS.lock().unwrap_or_else(PoisonError::into_inner);
    if loans.len() == loans.capacity() {
        loans.retain(|loan| loan.1.strong_count() > 0);
        let live = loans.len();
        loans.reserve(live);
    }
    loans.push((start as usize..start as usize + bytes, Arc::downgrade(owner) as _));
}

extern "C" fn on_fault(_: c_int, info: *mut siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`.
    let address = unsafe { (*info).si_addr() } as usize;
    // A thread that holds the lock touches no mapped file, so this is not one.
    let loans = LOANS.lock().unwrap_or_else(PoisonError::into_inner);
    let loan = loans.iter().find(|loan| loan.0.contains(&address) && loan.1.strong_count() > 0);
    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: the range is a mapping that the faulting thread keeps alive, and whose content may
    // change at any time. Any other fault comes again, and then ends the process as usual.
    unsafe {
        let replace =
            |range: &Range<usize>| libc::mmap(range.start as _, range.len(), access, flags, -1, 0);
        if loan.is_none_or(|loan| replace(&loan.0) == libc::MAP_FAILED) {
            libc::signal(libc::SIGBUS, libc::SIG_DFL);
        }
    }
}

/// [`guard`] for a [`SharedMemory`](flashrig_firmware::SharedMemory).
pub(crate) fn guarded(memory: flashrig_firmware::SharedMemory) -> flashrig_firmware::SharedMemory {
    let map = memory.mapping();
    guard(map, map.as_ptr(), map.len());
    memory
}

#[cfg(test)]
mod tests {
    use flashrig_firmware::{Bus, SharedMemory};

    #[test]
    fn memory_that_is_taken_back_reads_as_zeros() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(8192).unwrap();
        let memory = super::guarded(SharedMemory::map(&file, 0, 8192, true).unwrap());
        memory.store(4096, 7).unwrap();
        file.set_len(0).unwrap();
        assert_eq!(memory.load(4096).unwrap(), 0);
    }
}

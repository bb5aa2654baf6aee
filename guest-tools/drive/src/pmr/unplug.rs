//! Linux revokes the mappings of a PCI function that is removed, and the next access raises
//! SIGBUS. A server must outlive one of its drives, so the handler puts zeros in their place.
#![allow(unsafe_code, reason = "it installs a signal handler, which replaces a mapping")]

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::{Ordering, compiler_fence};
use std::{io, mem, ptr};

use flashrig_firmware::SharedMemory;

thread_local! {
    /// The address and the length of the mapping that this thread is accessing.
    static GUARDED: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
}

/// The action that SIGBUS had before, or the error number of the attempt to change it.
static PREVIOUS: OnceLock<Result<libc::sigaction, i32>> = OnceLock::new();

extern "C" fn handle(signal: i32, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    let (start, length) = GUARDED.get();
    // SAFETY: the kernel passes a valid `info`. The range is a live mapping to which no reference
    // exists, so it may be replaced. These calls take no lock, so a handler may make them.
    unsafe {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        if (start..start + length).contains(&((*info).si_addr() as usize))
            && libc::mmap(start as _, length, access, flags, -1, 0) != libc::MAP_FAILED
        {
            return;
        }
        // Any other fault repeats on return, and then meets the previous action.
        if let Some(Ok(previous)) = PREVIOUS.get() {
            libc::sigaction(signal, previous, ptr::null_mut());
        } else {
            libc::signal(signal, libc::SIG_DFL);
        }
    }
}

pub(super) fn install_handler() -> io::Result<()> {
    // SAFETY: zeros are a valid action with an empty mask, and `handle` has the signature that
    // SA_SIGINFO asks for.
    let install = || unsafe {
        let (mut action, mut previous): (libc::sigaction, _) = (mem::zeroed(), mem::zeroed());
        action.sa_sigaction = handle as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        match libc::sigaction(libc::SIGBUS, &action, &mut previous) {
            0 => Ok(previous),
            _ => Err(io::Error::last_os_error().raw_os_error().unwrap_or(libc::EINVAL)),
        }
    };
    PREVIOUS.get_or_init(install).map(drop).map_err(io::Error::from_raw_os_error)
}

/// Runs an access to `memory`, which goes on over zeros if the mapping has been revoked.
pub(super) fn guarded<T>(memory: &SharedMemory, access: impl FnOnce() -> T) -> T {
    GUARDED.set((memory.mapping().as_ptr() as usize, memory.mapping().len()));
    compiler_fence(Ordering::SeqCst);
    let result = access();
    compiler_fence(Ordering::SeqCst);
    GUARDED.set((0, 0));
    result
}

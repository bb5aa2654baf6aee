//! A folder's files are mapped, so a disk that fails or fills up raises SIGBUS and returns no error.

#![allow(unsafe_code, reason = "handles a signal")]

use std::path::Path;
use std::sync::OnceLock;

static MESSAGE: OnceLock<String> = OnceLock::new();

/// Has that signal end the process with a message and status 1.
pub(super) fn explain(dir: &Path) {
    MESSAGE.get_or_init(|| {
        format!(
            "flashrig: error: cannot use the files in --state {}: their disk is full or has \
             failed, or one of them was shortened. If it is full, free some space; the drive has \
             then kept what a power cut keeps\n",
            dir.display()
        )
    });
    // SAFETY: the handler makes two system calls, and reads a string that no longer changes.
    unsafe { libc::signal(libc::SIGBUS, end as *const () as libc::sighandler_t) };
}

extern "C" fn end(_: libc::c_int) {
    let message = MESSAGE.get().map_or("", String::as_str);
    // SAFETY: the pointer and the length are those of a string.
    unsafe {
        libc::write(libc::STDERR_FILENO, message.as_ptr().cast(), message.len());
        libc::_exit(1);
    }
}

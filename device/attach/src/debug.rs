//! A function for a debugger to call, from whichever frame it has stopped in.

#![allow(unsafe_code, reason = "reads the drives while their thread is stopped")]

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::ptr;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use flashrig_firmware::Firmware;
use flashrig_flash::Location;

static DRIVES: AtomicPtr<Firmware> = AtomicPtr::new(ptr::null_mut());
static COUNT: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static ANSWER: RefCell<CString> = RefCell::default();
}

/// Hides the drives again when dropped.
pub(crate) struct Exposed;

/// The drives must stay where they are while the result lives.
pub(crate) fn expose(drives: &[Firmware]) -> Exposed {
    // Nothing else refers to the function, and the linker would drop it.
    std::hint::black_box(flashrig_mapping as unsafe extern "C" fn(_, _) -> _);
    DRIVES.store(drives.as_ptr().cast_mut(), Ordering::SeqCst);
    COUNT.store(drives.len(), Ordering::SeqCst);
    Exposed
}

impl Drop for Exposed {
    fn drop(&mut self) {
        COUNT.store(0, Ordering::SeqCst);
    }
}

/// Says where a logical block is, in text that lasts until the next call.
///
/// # Safety
/// The runner's thread must be stopped, and not in the middle of changing the map.
#[unsafe(no_mangle)]
unsafe extern "C" fn flashrig_mapping(drive: usize, lba: u64) -> *const c_char {
    let text = if drive < COUNT.load(Ordering::SeqCst) {
        // SAFETY: the index is within the exposed drives, which nothing is changing.
        describe(unsafe { &*DRIVES.load(Ordering::SeqCst).add(drive) }, lba)
    } else {
        format!("drive {drive} is not running")
    };
    ANSWER.with_borrow_mut(|answer| {
        *answer = CString::new(text).unwrap_or_default();
        answer.as_ptr()
    })
}

fn describe(drive: &Firmware, lba: u64) -> String {
    let place = match drive.flash().locate(lba.saturating_mul(drive.block_size().into())) {
        Some(Location::Nand { channel, die, block, page, erase_count }) => format!(
            "channel {channel}, die {die}, block {block}, page {page} (erased {erase_count} times)"
        ),
        Some(Location::Cached) => "in the write cache".into(),
        Some(_) => "unmapped".into(),
        None => "past the end of the drive".into(),
    };
    format!("LBA {lba}: {place}")
}

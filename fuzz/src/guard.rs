//! The faults that do not unwind to the harness: hangs, runaway allocation, and a panic of another
//! thread.
#![allow(unsafe_code, reason = "counts what the system's allocator hands out")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{Write, stderr};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, Once};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

/// A case takes milliseconds, but the machine may be very busy.
const PATIENCE: Duration = Duration::from_secs(120);
/// For all tests of a process together.
const MOST_HEAP: usize = 2 << 30;

static HEAP: AtomicUsize = AtomicUsize::new(0);
static PANICS: AtomicUsize = AtomicUsize::new(0);
/// The cases under way: each one's test, seed and start.
static CASES: Mutex<Vec<(Thread, u64, Instant)>> = Mutex::new(Vec::new());

pub(crate) struct Guard(Thread);

impl Guard {
    pub(crate) fn new() -> Self {
        static START: Once = Once::new();
        START.call_once(|| {
            let report = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                PANICS.fetch_add(1, Relaxed);
                report(panic);
            }));
            thread::spawn(|| {
                while CASES.lock().unwrap().iter().all(|case| case.2.elapsed() < PATIENCE) {
                    thread::sleep(Duration::from_secs(1));
                }
                give_up("a case hangs");
            });
        });
        Self(thread::current())
    }

    /// What `case` returns, or none if any thread has panicked meanwhile.
    pub(crate) fn watch<T>(&self, seed: u64, case: impl FnOnce() -> Option<T>) -> Option<T> {
        let before = PANICS.load(Relaxed);
        CASES.lock().unwrap().push((self.0.clone(), seed, Instant::now()));
        let outcome = case();
        CASES.lock().unwrap().retain(|case| case.0.id() != self.0.id());
        outcome.filter(|_| PANICS.load(Relaxed) == before)
    }
}

/// Allocates nothing, and writes past the test runner's capture.
fn give_up(fault: &str) -> ! {
    let _ = writeln!(stderr(), "{fault}");
    for (test, seed, _) in CASES.try_lock().iter().flat_map(|cases| cases.iter()) {
        let _ = writeln!(stderr(), "{} is at seed {seed}", test.name().unwrap_or("a fuzzer"));
    }
    std::process::abort()
}

fn charge(bytes: usize) {
    if HEAP.fetch_add(bytes, Relaxed).saturating_add(bytes) > MOST_HEAP {
        give_up("the heap grows past 2 GiB");
    }
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: each call is passed on to the system's allocator as it is.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        charge(layout.size());
        // SAFETY: the caller has the same duties.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        charge(layout.size());
        // SAFETY: likewise.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HEAP.fetch_sub(layout.size(), Relaxed);
        // SAFETY: likewise.
        unsafe { System.dealloc(block, layout) }
    }
}

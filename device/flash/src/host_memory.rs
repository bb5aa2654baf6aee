//! How much memory the host can still give. Finding that out reads several files of `/proc` and
//! `/sys`, which takes too long for the path of a write. So a thread can do it ahead.

use std::fs;
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, Thread};

/// Left for the guest, and for the rest of this process.
const MARGIN: u64 = 64 << 20;
/// Other processes take memory too, so a reading vouches for only one in so many of its bytes.
const TRUST: u64 = 8;

static WATCHER: OnceLock<Option<Thread>> = OnceLock::new();
/// What all drives together may take before the watcher's next reading.
static CREDIT: AtomicU64 = AtomicU64::new(0);

/// Starts a thread, once for the process, that checks the host's free memory while drives grow.
/// Without it, or when memory is nearly out, one write in each 16 MiB does that check itself.
pub fn watch_host_memory() {
    let read = || CREDIT.store(available() / TRUST, Relaxed);
    let watch = move || {
        loop {
            thread::park();
            read();
        }
    };
    WATCHER.get_or_init(|| {
        read();
        let watcher = thread::Builder::new().name("memory".into()).spawn(watch);
        watcher.ok().map(|watcher| watcher.thread().clone())
    });
}

/// The bytes that a drive may take: at least those `wanted`, unless the host lacks them.
pub(crate) fn room(wanted: u64) -> u64 {
    let Some(Some(watcher)) = WATCHER.get() else { return available() };
    let taken = CREDIT.fetch_update(Relaxed, Relaxed, |credit| credit.checked_sub(wanted));
    watcher.unpark();
    if taken.is_ok() { wanted } else { available() }
}

/// What the machine and this process's control groups can still give.
fn available() -> u64 {
    let read = |path: &Path| fs::read_to_string(path).unwrap_or_default();
    let mut least =
        field(&read("/proc/meminfo".as_ref()), "MemAvailable:").map_or(u64::MAX, |kib| kib * 1024);
    for line in read("/proc/self/cgroup".as_ref()).lines() {
        let (root, limit, used, cache) = match line.split(':').nth(1) {
            Some("") => ("/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
            Some("memory") => (
                "/sys/fs/cgroup/memory",
                "memory.limit_in_bytes",
                "memory.usage_in_bytes",
                "total_inactive_file",
            ),
            _ => continue,
        };
        let own = Path::new(root).join(line.split_once(":/").map_or("", |(_, path)| path));
        for group in own.ancestors().take_while(|group| group.starts_with(root)) {
            let number = |file| read(&group.join(file)).trim().parse::<u64>().ok();
            if let Some(limit) = number(limit).filter(|&limit| limit < 1 << 60) {
                let cached = field(&read(&group.join("memory.stat")), cache).unwrap_or(0);
                least = least.min((limit + cached).saturating_sub(number(used).unwrap_or(0)));
            }
        }
    }
    least.saturating_sub(MARGIN)
}

/// The number after `name` on the line that starts with it.
fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}

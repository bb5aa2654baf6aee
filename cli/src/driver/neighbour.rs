//! A thread that takes whatever the driver leaves of its core, and counts it.
//!
//! The scheduler charges an interrupt to the thread that it hits, and to nobody on an idle core. So
//! a sleeping driver's own CPU time leaves its interrupts out, and this does not.
#![allow(unsafe_code, reason = "only libc can set a thread's scheduling policy")]

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::Context;
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};

/// A turn of the loop that takes this many times the usual was interrupted.
const SLOW_TURN: u32 = 16;

#[derive(Default)]
struct Shared {
    nanos: AtomicU64,
    is_dropped: AtomicBool,
}

pub(super) struct Neighbour(Arc<Shared>);

impl Neighbour {
    /// Ties the calling thread and the new one to the present core.
    pub(super) fn start() -> anyhow::Result<Self> {
        let mut core = CpuSet::new();
        core.set(sched_getcpu());
        sched_setaffinity(None, &core).context("cannot stay on one core")?;
        let (neighbour, (sender, started)) = (Self(Arc::default()), mpsc::channel());
        let shared = neighbour.0.clone();
        thread::spawn(move || {
            let limit = usual_turn() * SLOW_TURN;
            let _ = sender.send(give_way());
            spin(&shared, limit);
        });
        started.recv()?.context("cannot lower the neighbour's priority")?;
        Ok(neighbour)
    }

    /// The time that it has had so far.
    pub(super) fn time(&self) -> Duration {
        Duration::from_nanos(self.0.nanos.load(Relaxed))
    }
}

impl Drop for Neighbour {
    fn drop(&mut self) {
        self.0.is_dropped.store(true, Relaxed);
    }
}

fn give_way() -> io::Result<()> {
    // SAFETY: the parameter outlives the call, which only reads it.
    match unsafe {
        libc::sched_setscheduler(0, libc::SCHED_IDLE, &libc::sched_param { sched_priority: 0 })
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn usual_turn() -> Duration {
    let mut turns = [(); 1001].map(|()| Instant::now().elapsed());
    turns.sort();
    turns[turns.len() / 2].max(Duration::from_nanos(1))
}

fn spin(shared: &Shared, limit: Duration) {
    let (mut last, mut total) = (Instant::now(), 0);
    while !shared.is_dropped.load(Relaxed) {
        let now = Instant::now();
        let turn = now - std::mem::replace(&mut last, now);
        if turn <= limit {
            total += turn.as_nanos() as u64;
            shared.nanos.store(total, Relaxed);
        }
    }
}

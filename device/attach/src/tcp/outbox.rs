//! Sends to a socket without ever waiting for it.

use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Condvar, Mutex, PoisonError};

use rustix::net::{SendFlags, send};

use super::{BUDGET, lock};

/// Copying more than this into a socket would hold the runner up.
const MAX_DIRECT: usize = 128 << 10;

#[derive(Default)]
struct Backlog {
    bytes: Vec<u8>,
    is_ending: bool,
}

pub(super) struct Outbox {
    pub(super) socket: TcpStream,
    backlog: Mutex<Backlog>,
    changed: Condvar,
    /// The backlog, and what the writer has taken from it. It changes only under the lock.
    unsent: AtomicUsize,
}

impl Outbox {
    pub(super) fn new(socket: TcpStream) -> Self {
        Self { socket, backlog: Mutex::default(), changed: Condvar::new(), unsent: 0.into() }
    }

    pub(super) fn unsent(&self) -> usize {
        self.unsent.load(Ordering::Relaxed)
    }

    /// Sends whole PDUs, and empties `pdus`.
    pub(super) fn send(&self, pdus: &mut Vec<u8>) {
        let mut backlog = lock(&self.backlog);
        let mut rest = if backlog.is_ending { &[] } else { &pdus[..] };
        if self.unsent() == 0 && (1..=MAX_DIRECT).contains(&rest.len()) {
            // The writer will meet any lasting error again.
            let sent = send(&self.socket, rest, SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
            rest = &rest[sent.unwrap_or(0)..];
        }
        if !rest.is_empty() {
            self.unsent.fetch_add(rest.len(), Ordering::Relaxed);
            backlog.bytes.extend_from_slice(rest);
            self.changed.notify_one();
        }
        drop(backlog);
        pdus.clear();
        // The firmware stops at the budget, so this host asks on and on for what it never reads.
        if self.unsent() > BUDGET + BUDGET / 2 {
            self.close();
        }
    }

    /// Ends the stream after what has been sent so far.
    pub(super) fn finish(&self) {
        lock(&self.backlog).is_ending = true;
        self.changed.notify_one();
    }

    /// Ends both directions at once, and with them the connection's threads.
    pub(super) fn close(&self) {
        self.finish();
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    /// The writer's loop. It calls `made_room` whenever the backlog has shrunk.
    pub(super) fn write_backlog(&self, made_room: impl Fn()) {
        let mut taken = Vec::new();
        loop {
            let is_idle = |backlog: &mut Backlog| backlog.bytes.is_empty() && !backlog.is_ending;
            let backlog = self.changed.wait_while(lock(&self.backlog), is_idle);
            std::mem::swap(&mut backlog.unwrap_or_else(PoisonError::into_inner).bytes, &mut taken);
            if taken.is_empty() {
                let _ = self.socket.shutdown(Shutdown::Write);
                return;
            }
            if (&self.socket).write_all(&taken).is_err() {
                return self.close();
            }
            let backlog = lock(&self.backlog);
            self.unsent.fetch_sub(taken.len(), Ordering::Relaxed);
            drop(backlog);
            taken.clear();
            made_room();
        }
    }
}

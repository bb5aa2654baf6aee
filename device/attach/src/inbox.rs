//! How other threads reach the drives.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use flashrig_firmware::{Firmware, Port};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

use crate::runner::Runner;

/// A sender that gets this far ahead waits.
const CAPACITY: usize = 1024;

pub(crate) enum Message {
    /// Apart from calls, so that a host without shadow doorbells costs no allocation.
    WriteRegister {
        drive: usize,
        port: Port,
        offset: u64,
        value: u32,
    },
    /// A host has commands, which its transport will yield.
    Wake,
    Call(Box<dyn FnOnce(&mut Runner) + Send>),
    Stop,
}

struct Bell {
    event: OwnedFd,
    is_sleeping: AtomicBool,
}

/// Reaches a [`Runner`] from another thread.
#[derive(Clone)]
pub struct Remote {
    sender: Sender<Message>,
    bell: Arc<Bell>,
}

impl Remote {
    /// Runs `call` on the runner's thread, between two of its turns. None if the runner is gone.
    pub fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Runner) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = bounded(1);
        self.send(Message::Call(Box::new(move |runner| drop(reply.send(call(runner))))));
        answer.recv().ok()
    }

    pub(crate) fn with_drive<T: Send + 'static>(
        &self,
        drive: usize,
        call: impl FnOnce(&mut Firmware) -> T + Send + 'static,
    ) -> io::Result<T> {
        let result = self.call(move |runner| call(&mut runner.drives()[drive]));
        result.ok_or_else(|| io::Error::other("the firmware has stopped"))
    }

    /// Makes [`Runner::run`] return.
    pub fn stop(&self) {
        self.send(Message::Stop);
    }

    /// Makes the runner poll its transports. It need not be called while the runner does so.
    pub fn wake(&self) {
        self.send(Message::Wake);
    }

    pub(crate) fn send(&self, message: Message) {
        if self.sender.send(message).is_ok() {
            // The runner announces its sleep and then looks for messages, so one sees the other.
            fence(Ordering::SeqCst);
            if self.bell.is_sleeping.load(Ordering::Relaxed) {
                // This fails only if the counter is full, which wakes the runner as well.
                let _ = rustix::io::write(&self.bell.event, &1u64.to_ne_bytes());
            }
        }
    }
}

pub(crate) struct Inbox {
    receiver: Receiver<Message>,
    remote: Remote,
}

impl Inbox {
    pub(crate) fn new() -> io::Result<Self> {
        let (sender, receiver) = bounded(CAPACITY);
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let bell = Arc::new(Bell { event, is_sleeping: AtomicBool::new(false) });
        Ok(Self { receiver, remote: Remote { sender, bell } })
    }

    pub(crate) fn remote(&self) -> Remote {
        self.remote.clone()
    }

    #[inline]
    pub(crate) fn take(&self) -> Option<Message> {
        // Looking is cheaper than failing to receive, which has a fence.
        if self.receiver.is_empty() { None } else { self.receiver.try_recv().ok() }
    }

    /// Sleeps until a message comes, or for `limit` at most.
    pub(crate) fn wait(&self, limit: Duration) {
        let bell = &self.remote.bell;
        bell.is_sleeping.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        if self.receiver.is_empty() {
            let limit = Timespec::try_from(limit).expect("sleeps are short");
            if poll(&mut [PollFd::new(&bell.event, PollFlags::IN)], Some(&limit)) == Ok(1) {
                let _ = rustix::io::read(&bell.event, &mut [0; 8]);
            }
        }
        bell.is_sleeping.store(false, Ordering::Relaxed);
    }
}

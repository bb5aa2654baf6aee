//! How other threads reach the drives. Each of the runner's threads has an inbox.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use flashrig_firmware::{Firmware, Port};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

use crate::runner::Runner;

/// A sender that gets this far ahead waits.
const CAPACITY: usize = 1024;

pub(crate) type Call<T> = Box<dyn FnOnce(&mut T) + Send>;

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
    WithDrive(usize, Call<Firmware>),
    /// For the first thread, which has all the others stop for it.
    Call(Call<Runner>),
    Stop,
}

struct Bell {
    event: OwnedFd,
    is_sleeping: AtomicBool,
}

/// The senders' end of an inbox.
#[derive(Clone)]
pub(crate) struct Door {
    sender: Sender<Message>,
    bell: Arc<Bell>,
}

impl Door {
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

/// Reaches a [`Runner`] from another thread.
#[derive(Clone)]
pub struct Remote {
    /// By thread.
    pub(crate) doors: Arc<[Door]>,
    /// By drive.
    pub(crate) threads: Arc<[usize]>,
}

/// A call that sends its result, and where that arrives.
fn answered<On, T: Send + 'static>(
    call: impl FnOnce(&mut On) -> T + Send + 'static,
) -> (Call<On>, Receiver<T>) {
    let (reply, answer) = bounded(1);
    (Box::new(move |on| drop(reply.send(call(on)))), answer)
}

impl Remote {
    /// Runs `call` on the runner's thread, between two of its turns, while no other thread serves.
    /// None if the runner is gone.
    pub fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Runner) -> T + Send + 'static,
    ) -> Option<T> {
        let (call, answer) = answered(call);
        self.doors[0].send(Message::Call(call));
        answer.recv().ok()
    }

    pub(crate) fn with_drive<T: Send + 'static>(
        &self,
        drive: usize,
        call: impl FnOnce(&mut Firmware) -> T + Send + 'static,
    ) -> io::Result<T> {
        let (call, answer) = answered(call);
        self.send(drive, Message::WithDrive(drive, call));
        answer
            .recv()
            .map_err(|_| io::Error::new(io::ErrorKind::BrokenPipe, "the firmware has stopped"))
    }

    /// Makes [`Runner::run`] return.
    pub fn stop(&self) {
        self.doors[0].send(Message::Stop);
    }

    /// Makes the runner poll its transports. It need not be called while the runner does so.
    pub fn wake(&self) {
        self.doors.iter().for_each(|door| door.send(Message::Wake));
    }

    pub(crate) fn send(&self, drive: usize, message: Message) {
        self.doors[self.threads[drive]].send(message);
    }
}

pub(crate) struct Inbox {
    receiver: Receiver<Message>,
    pub(crate) door: Door,
}

impl Inbox {
    pub(crate) fn new() -> io::Result<Self> {
        let (sender, receiver) = bounded(CAPACITY);
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let bell = Arc::new(Bell { event, is_sleeping: AtomicBool::new(false) });
        Ok(Self { receiver, door: Door { sender, bell } })
    }

    #[inline]
    pub(crate) fn take(&self) -> Option<Message> {
        // Looking is cheaper than failing to receive, which has a fence.
        if self.receiver.is_empty() { None } else { self.receiver.try_recv().ok() }
    }

    /// Sleeps until a message comes, or for `limit` at most.
    pub(crate) fn wait(&self, limit: Duration) {
        self.wait_or(None, limit);
    }

    /// The same, but it also ends when `other` can be read.
    pub(crate) fn wait_or(&self, other: Option<BorrowedFd>, limit: Duration) {
        let bell = &self.door.bell;
        bell.is_sleeping.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        if self.receiver.is_empty() {
            let limit = Timespec::try_from(limit).expect("sleeps are short");
            let files = [bell.event.as_fd(), other.unwrap_or(bell.event.as_fd())];
            let mut files = files.map(|file| PollFd::from_borrowed_fd(file, PollFlags::IN));
            if poll(&mut files, Some(&limit)).is_ok() && !files[0].revents().is_empty() {
                let _ = rustix::io::read(&bell.event, &mut [0; 8]);
            }
        }
        bell.is_sleeping.store(false, Ordering::Relaxed);
    }
}

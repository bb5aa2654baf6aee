//! The scheduler in front of a real drive, with a thread for each of its queues.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

use flashrig_drive::{Completed, Drive, Error, Info, Nanos, Tag, Watch};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;
use rustix::event::{EventfdFlags, eventfd};

use crate::config::SMALL;
use crate::{Config, Queue, Scheduler, Ticket, Topology, Work};

/// What a flow has had done.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub struct Served {
    /// Of any kind, and whether or not they failed.
    pub requests: u64,
    pub errors: u64,
    pub reads: u64,
    pub writes: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    /// The time of all requests in the scheduler's queue.
    pub queued_nanos: u128,
    /// And in the drive.
    pub drive_nanos: u128,
}

/// What other threads can reach of one queue.
struct Post {
    event: OwnedFd,
    /// Spares the system calls while the event is set already, or not at all.
    is_woken: AtomicBool,
    /// For each flow. Only a reader of statistics ever contends for it.
    served: Mutex<Vec<Served>>,
}

impl Post {
    fn served(&self) -> MutexGuard<'_, Vec<Served>> {
        self.served.lock().expect("nothing panics under it")
    }
}

/// A drive that flows share.
pub struct Sharing {
    scheduler: Arc<Scheduler>,
    posts: Arc<[Post]>,
}

impl Sharing {
    /// Puts a scheduler before `drives`, which are queues to one drive, the first for CPU 0 and so
    /// on. The flows divide each one's tags equally, in their order.
    pub fn new<D: Drive>(
        config: &Config,
        weights: &[u32],
        drives: Vec<D>,
    ) -> Result<(Self, Vec<Scheduled<D>>), Error> {
        let post = |_| {
            let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
            let served = vec![Served::default(); weights.len()].into();
            Ok(Post { event, is_woken: false.into(), served })
        };
        let posts: io::Result<Arc<[Post]>> = drives.iter().map(post).collect();
        let posts = posts.map_err(|cause| Error::Linux("make an eventfd".into(), cause))?;
        let woken = posts.clone();
        let wake = move |queue: usize| {
            if !woken[queue].is_woken.swap(true, SeqCst) {
                let _ = rustix::io::write(&woken[queue].event, &1u64.to_ne_bytes());
            }
        };
        let topology = Topology::of_this_machine(drives.len());
        let (scheduler, queues) = Scheduler::start(config, weights, &topology, wake)
            .map_err(|cause| Error::Shape(cause.to_string()))?;
        let schedule = |(number, (drive, queue)): (usize, (D, _))| {
            let (watch, tags) = (Watch::new()?, usize::from(drive.info().depth));
            if !tags.is_multiple_of(weights.len()) {
                return Err(Error::Shape("the depth must be a multiple of the flows".into()));
            }
            watch.add(posts[number].event.as_fd())?;
            Ok(Scheduled {
                drive,
                queue,
                posts: posts.clone(),
                number,
                watch,
                is_drive_watched: false,
                tags_of_a_flow: tags / weights.len(),
                requests: (0..tags).map(|_| Request::default()).collect(),
                arrivals: Vec::with_capacity(tags),
            })
        };
        let drives = drives.into_iter().zip(queues).enumerate().map(schedule);
        let drives = drives.collect::<Result<_, _>>()?;
        Ok((Self { scheduler, posts }, drives))
    }

    /// For its weights and settings.
    pub fn scheduler(&self) -> &Scheduler {
        &self.scheduler
    }

    /// What a flow has had done on all queues.
    pub fn served(&self, flow: usize) -> Served {
        let parts = self.posts.iter().map(|post| post.served()[flow]);
        parts.fold(Served::default(), |sum, part| Served {
            requests: sum.requests + part.requests,
            errors: sum.errors + part.errors,
            reads: sum.reads + part.reads,
            writes: sum.writes + part.writes,
            bytes_read: sum.bytes_read + part.bytes_read,
            bytes_written: sum.bytes_written + part.bytes_written,
            queued_nanos: sum.queued_nanos + part.queued_nanos,
            drive_nanos: sum.drive_nanos + part.drive_nanos,
        })
    }
}

#[derive(Default)]
struct Request {
    command: Command,
    bytes: usize,
    arrived: Nanos,
    sent: Nanos,
    ticket: Option<Ticket>,
}

/// One queue of a [`Sharing`], for the real clock. Its [`poll`](Drive::poll) never sleeps. Poll it
/// whenever its [descriptor](Drive::prepare_to_sleep) is readable, even with nothing in flight:
/// it may have been given slots that others wait for.
pub struct Scheduled<D> {
    /// It is dropped first, so that its requests have ended when their slots are freed.
    drive: D,
    queue: Queue<Tag>,
    posts: Arc<[Post]>,
    number: usize,
    watch: Watch,
    is_drive_watched: bool,
    tags_of_a_flow: usize,
    requests: Vec<Request>,
    /// They are queued at the next poll, which knows the time.
    arrivals: Vec<Tag>,
}

impl<D: Drive> Scheduled<D> {
    fn dispatch(&mut self, now: Nanos) {
        while let Some((tag, ticket)) = self.queue.dispatch() {
            let request = &mut self.requests[usize::from(tag)];
            (request.sent, request.ticket) = (now, Some(ticket));
            self.drive.submit(tag, request.command, request.bytes);
        }
    }

    fn complete(&mut self, done: Completed, now: Nanos) {
        let request = &mut self.requests[usize::from(done.tag)];
        self.queue.complete(request.ticket.take().expect("it was dispatched"));
        let served =
            &mut self.posts[self.number].served()[usize::from(done.tag) / self.tags_of_a_flow];
        served.requests += 1;
        served.queued_nanos += u128::from((request.sent - request.arrived).0);
        served.drive_nanos += u128::from((now - request.sent).0);
        let (count, bytes) = match IoOpcode(request.command.opcode) {
            _ if !done.status.is_success() => return served.errors += 1,
            IoOpcode::READ => (&mut served.reads, &mut served.bytes_read),
            IoOpcode::WRITE => (&mut served.writes, &mut served.bytes_written),
            _ => return,
        };
        *count += 1;
        *bytes += request.bytes as u64;
    }
}

impl<D: Drive> Drive for Scheduled<D> {
    fn info(&self) -> Info {
        self.drive.info()
    }

    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        self.requests[usize::from(tag)] = Request { command, bytes, ..Request::default() };
        self.arrivals.push(tag);
    }

    fn poll(&mut self, now: Nanos, _: Nanos) -> Result<Nanos, Error> {
        let Post { event, is_woken, .. } = &self.posts[self.number];
        if is_woken.load(SeqCst) && rustix::io::read(event, &mut [0; 8]).is_ok() {
            is_woken.store(false, SeqCst);
        }
        for tag in self.arrivals.drain(..) {
            let request = &mut self.requests[usize::from(tag)];
            request.arrived = now;
            let work = match IoOpcode(request.command.opcode) {
                IoOpcode::READ | IoOpcode::COMPARE => Work::Read(request.bytes as u32),
                IoOpcode::WRITE => Work::Write(request.bytes as u32),
                _ => Work::Write(SMALL as u32),
            };
            self.queue.submit(usize::from(tag) / self.tags_of_a_flow, work, tag);
        }
        self.dispatch(now);
        // A queue that has failed must not hold back the others.
        self.drive.poll(now, now).inspect_err(|_| self.queue.retire())
    }

    fn prepare_to_sleep(&mut self) -> Result<Option<BorrowedFd<'_>>, Error> {
        let Some(descriptor) = self.drive.prepare_to_sleep()? else { return Ok(None) };
        if !std::mem::replace(&mut self.is_drive_watched, true) {
            self.watch.add(descriptor)?;
        }
        Ok(Some(self.watch.as_fd()))
    }

    fn reap(&mut self, now: Nanos) -> Result<Option<Completed>, Error> {
        let done = self.drive.reap(now).inspect_err(|_| self.queue.retire())?;
        if let Some(done) = done {
            self.complete(done, now);
            self.dispatch(now);
        }
        Ok(done)
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        self.drive.read_buffer(tag, into);
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        self.drive.write_buffer(tag, data);
    }
}

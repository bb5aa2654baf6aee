//! Plays a trace's requests on drives: each at its time, or with a fixed number in flight.

use std::collections::VecDeque;

use flashrig_drive::{Clock, Completed, Drive, Nanos};
use flashrig_nvme::Status;

use crate::replay_queue::{Extent, Queue};
use crate::report::{Finished, Kind};
use crate::trace::{MAX_SPAN, Op, Request};
use crate::{Error, Report};

/// Requests are parsed this far ahead, while the drive works.
const LOOKAHEAD: usize = 8;

/// When requests are issued.
#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// At the trace's times, divided by this speed. Latency counts from those times, also where a
    /// request has to wait for a tag.
    Open(f64),
    /// As soon as fewer than this many are in flight.
    Closed(u16),
}

/// How to replay. Start from [`Default`] and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Replay {
    /// When requests are issued.
    pub pace: Pace,
    /// The seed for the bytes that are written, or none if the drives ignore them.
    pub data_seed: Option<u64>,
    /// Whether the report gets a timeline.
    pub keeps_timeline: bool,
}

impl Default for Replay {
    fn default() -> Self {
        Self { pace: Pace::Open(1.0), data_seed: Some(0), keeps_timeline: false }
    }
}

/// What a replay did, beside its [`Report`]. All counts are of the trace's requests.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Replayed {
    /// Successful flushes, without those that are part of a write.
    pub flushes: u64,
    /// Successful trims and writes of zeroes.
    pub trims: u64,
    /// Those that reach past the drive's end, and were folded into it.
    pub folded: u64,
    /// Those that were widened to whole logical blocks.
    pub widened: u64,
    /// Those that took several commands, for their size or because they wrap.
    pub split: u64,
    /// Those that arrived while all tags of a drive were busy.
    pub waited: u64,
    /// The mean time from a request's arrival to its first command, in nanoseconds.
    pub mean_issue_delay: f64,
    /// The longest such time.
    pub max_issue_delay: Nanos,
    /// The last request's arrival, after the first's.
    pub last_arrival: Nanos,
}

/// A request that has arrived and not ended.
struct Active {
    request: Request,
    drive: usize,
    arrived: Nanos,
    /// What has no command yet.
    left: Extent,
    bytes: u64,
    /// Whether a flush is yet to be issued.
    must_flush: bool,
    commands: u32,
    in_flight: u32,
    status: Status,
}

struct Run<'a, D, I> {
    drives: &'a mut [D],
    queues: Vec<Queue>,
    pace: Pace,
    requests: I,
    coming: VecDeque<Request>,
    /// No more than there are tags, and one: a request that waits is still in the trace.
    active: Vec<Active>,
    free: Vec<usize>,
    /// The active requests with commands to issue.
    ready: VecDeque<usize>,
    /// When a request last waited for a tag.
    stalled_until: Option<Nanos>,
    is_stalled: bool,
    issue_delays: u128,
    report: Report,
    replayed: Replayed,
}

impl<D: Drive, I: Iterator<Item = Result<Request, Error>>> Run<'_, D, I> {
    #[inline]
    fn read_ahead(&mut self) -> Result<(), Error> {
        while self.coming.len() < LOOKAHEAD
            && let Some(mut request) = self.requests.next().transpose()?
        {
            if let Pace::Open(speed) = self.pace {
                if speed != 1.0 {
                    request.time = Nanos((request.time.0 as f64 / speed).ceil() as u64);
                }
                if request.time > MAX_SPAN {
                    let message = "the replay would last over 100 years; check --speed and --loops";
                    return Err(Error::Invalid(message.into()));
                }
            }
            let drive = request.device as usize % self.drives.len();
            self.drives[drive].anticipate(request.offset % self.queues[drive].capacity());
            self.coming.push_back(request);
        }
        Ok(())
    }

    /// Issues all that is due and has a tag. Returns when more is due without a completion.
    #[inline]
    fn issue(&mut self, now: Nanos) -> Result<Nanos, Error> {
        if std::mem::take(&mut self.is_stalled) {
            self.stalled_until = Some(now);
        }
        loop {
            while let Some(&index) = self.ready.front() {
                if !self.issue_commands(index, now) {
                    self.is_stalled = true;
                    return Ok(Nanos::NEVER);
                }
                self.ready.pop_front();
            }
            if self.coming.is_empty() {
                self.read_ahead()?;
            }
            let Some(&request) = self.coming.front().filter(|_| !self.report.is_hopeless()) else {
                return Ok(Nanos::NEVER);
            };
            let arrival = match self.pace {
                Pace::Open(_) => self.report.started + request.time,
                Pace::Closed(depth) if self.active.len() - self.free.len() < depth.into() => now,
                Pace::Closed(_) => Nanos::NEVER,
            };
            if arrival > now {
                return Ok(arrival);
            }
            self.coming.pop_front();
            self.admit(request, arrival);
        }
    }

    #[inline]
    fn admit(&mut self, request: Request, arrived: Nanos) {
        let drive = request.device as usize % self.drives.len();
        let (left, bytes) = self.queues[drive].place(&request, &mut self.replayed);
        let active = Active {
            request,
            drive,
            arrived,
            left,
            bytes,
            must_flush: request.flushes_first || request.op == Op::Flush,
            commands: 0,
            in_flight: 0,
            status: Status::SUCCESS,
        };
        let index = self.free.pop().unwrap_or(self.active.len());
        match self.active.get_mut(index) {
            Some(slot) => *slot = active,
            None => self.active.push(active),
        }
        self.ready.push_back(index);
        self.report.submitted += 1;
        self.replayed.last_arrival = arrived - self.report.started;
    }

    /// Returns false if the tags ran out.
    #[inline]
    fn issue_commands(&mut self, index: usize, now: Nanos) -> bool {
        let active = &mut self.active[index];
        let (queue, drive) = (&mut self.queues[active.drive], &mut self.drives[active.drive]);
        while active.must_flush || !active.left.is_empty() {
            let Some(tag) = queue.take_tag(index) else { return false };
            if active.commands == 0 && now > active.arrived {
                let (delay, replayed) = (now - active.arrived, &mut self.replayed);
                self.issue_delays += u128::from(delay.0);
                replayed.max_issue_delay = replayed.max_issue_delay.max(delay);
                replayed.waited += u64::from(self.stalled_until > Some(active.arrived));
            }
            (active.commands, active.in_flight) = (active.commands + 1, active.in_flight + 1);
            if std::mem::take(&mut active.must_flush) {
                // The rest follows when the flush has ended.
                Queue::flush(drive, tag);
                break;
            }
            queue.submit(drive, tag, &active.request, &mut active.left);
        }
        true
    }

    #[inline]
    fn complete(&mut self, drive: usize, done: Completed, now: Nanos) {
        let index = self.queues[drive].release(done.tag);
        let active = &mut self.active[index];
        active.in_flight -= 1;
        if active.status.is_success() {
            active.status = done.status;
        }
        let Active { request, arrived, bytes, status, commands, .. } = *active;
        if request.flushes_first && commands == 1 {
            self.ready.push_back(index);
        } else if active.in_flight == 0 && active.left.is_empty() {
            let succeeded = u64::from(status.is_success());
            let kind = match request.op {
                Op::Read => Kind::Read,
                Op::Write => Kind::Write,
                Op::Flush => {
                    self.replayed.flushes += succeeded;
                    Kind::Other
                }
                Op::Trim | Op::Zeroes => {
                    self.replayed.trims += succeeded;
                    Kind::Other
                }
            };
            self.replayed.split += u64::from(commands > 1 + u32::from(request.flushes_first));
            self.report.account(Finished { kind, began: arrived, ended: now, bytes, status });
            self.free.push(index);
        }
    }
}

impl Replay {
    /// Plays `requests`, of which device `d` goes to drive `d` modulo their number. A request that
    /// fails is counted, and the replay goes on.
    pub fn run(
        &self,
        requests: impl Iterator<Item = Result<Request, Error>>,
        drives: &mut [impl Drive],
        clock: &mut impl Clock,
    ) -> Result<(Report, Replayed), Error> {
        let is_valid = match self.pace {
            Pace::Open(speed) => speed > 0.0,
            Pace::Closed(depth) => depth > 0,
        };
        if !is_valid || drives.is_empty() {
            return Err(Error::Invalid(
                "a replay needs a drive, and a speed or depth over 0".into(),
            ));
        }
        let queues = drives.iter().map(|drive| Queue::new(drive.info(), self.data_seed));
        let mut run = Run {
            queues: queues.collect::<Result<_, _>>()?,
            drives,
            pace: self.pace,
            requests: requests.fuse(),
            coming: VecDeque::new(),
            active: Vec::new(),
            free: Vec::new(),
            ready: VecDeque::new(),
            stalled_until: None,
            is_stalled: false,
            issue_delays: 0,
            report: Report::new(Nanos::ZERO, self.keeps_timeline),
            replayed: Replayed::default(),
        };
        run.read_ahead()?;
        run.report.started = clock.now();
        loop {
            let now = clock.now();
            let due = run.issue(now)?;
            if due == Nanos::NEVER && run.report.completed == run.report.submitted {
                break;
            }
            // One drive's completion can lead to a command for another, which is promised nothing.
            let quiet_until = if run.drives.len() == 1 { due } else { now };
            let mut next = due;
            for drive in &mut *run.drives {
                next = next.min(drive.poll(now, quiet_until)?);
            }
            assert_ne!(next, Nanos::NEVER, "a drive has lost a command");
            clock.wait_until(next);
            for drive in 0..run.drives.len() {
                while let Some(done) = run.drives[drive].reap(next)? {
                    // Read after the reap, so that no latency comes out too short.
                    run.complete(drive, done, clock.now());
                }
            }
            run.read_ahead()?;
        }
        run.report.settle();
        run.replayed.mean_issue_delay =
            run.issue_delays as f64 / run.report.submitted.max(1) as f64;
        Ok((run.report, run.replayed))
    }
}

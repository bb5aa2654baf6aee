//! One thread's loop over its drives: it polls while hosts are active, and sleeps otherwise.

use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use flashrig_firmware::Firmware;
use flashrig_flash::Nanos;
use hdrhistogram::Histogram;

use crate::clock::Clock;
use crate::inbox::{Call, Inbox, Message};
use crate::runner::Runner;

/// Polling goes on for this long after a command or a completion, since waking costs a trapped
/// doorbell and two thread switches.
const LINGER: Duration = Duration::from_millis(2);
/// A guest under KVM answers a completion many times sooner than an emulated one.
const LINGER_FOR_KVM: Duration = Duration::from_micros(500);
/// It also goes on from this long before a deadline that a host waits for. A sleep may overrun,
/// and has the host's next doorbell trapped: either would make long latencies longer still.
const MARGIN: Duration = Duration::from_millis(20);
/// A page fault takes less than this.
const SPARE: Duration = Duration::from_micros(3);
/// Background work is caught up with at this interval, which costs no modelled time.
const SHORTEST_REST: Duration = Duration::from_millis(2);
/// The clock cannot tell a sleep from a stop, so it errs by this much at most.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

/// A thread's drives. It is passed by reference, or a debugger's backtrace would print them whole.
pub(crate) struct Share<'a>(pub(crate) &'a mut [Firmware]);

/// Aligned, so that no two threads write to one cache line.
#[repr(align(128))]
pub(crate) struct Worker {
    first_drive: usize,
    pub(crate) inbox: Inbox,
    pub(crate) clock: Clock,
    /// The modelled times of the completions of one turn.
    posted: Vec<Nanos>,
    pub(crate) lateness: Histogram<u64>,
    pub(crate) early: u64,
    /// Whether each drive's lack of memory has been logged.
    starved: Vec<bool>,
    spare_turn: usize,
    pub(crate) serves_kvm: bool,
}

impl Worker {
    pub(crate) fn new(drives: Range<usize>, clock: Clock) -> io::Result<Self> {
        Ok(Self {
            first_drive: drives.start,
            inbox: Inbox::new()?,
            clock,
            posted: Vec::new(),
            lateness: Histogram::new_with_max(1 << 40, 2).expect("the bounds are valid"),
            early: 0,
            spare_turn: 0,
            serves_kvm: false,
            starved: vec![false; drives.len()],
        })
    }

    pub(crate) fn drives(&self) -> usize {
        self.starved.len()
    }

    /// Serves until it is told to stop, or is given a call that needs all drives.
    pub(crate) fn run(&mut self, share: &mut Share) -> Option<Call<Runner>> {
        // The default lets every sleep overrun by 50 µs.
        let _ = rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(1));
        share.0.iter_mut().for_each(Firmware::use_spare_time);
        let linger = if self.serves_kvm { LINGER_FOR_KVM } else { LINGER };
        let mut last_active = self.turn(share).0;
        loop {
            let mut is_active = true;
            match self.inbox.take() {
                Some(Message::WriteRegister { drive, port, offset, value }) => {
                    share.0[drive - self.first_drive].write_register(port, offset, value);
                }
                Some(Message::Wake) => {}
                Some(Message::WithDrive(drive, call)) => {
                    call(&mut share.0[drive - self.first_drive])
                }
                Some(Message::Call(call)) => return Some(call),
                Some(Message::Stop) => return None,
                None => is_active = false,
            }
            let (now, has_worked) = self.turn(share);
            if is_active || has_worked {
                last_active = now;
            } else if self.clock.on_host(now - last_active) > linger {
                self.rest(share, now);
            } else {
                self.linger(share, now);
            }
        }
    }

    /// Serves every drive once. Returns the time, and whether a command came or went.
    fn turn(&mut self, share: &mut Share) -> (Nanos, bool) {
        let has_fetched = share.0.iter_mut().fold(false, |any, drive| drive.fetch() | any);
        let mut now = self.clock.at(Instant::now(), Duration::ZERO);
        self.posted.clear();
        for drive in &mut *share.0 {
            self.posted.extend_from_slice(drive.advance(now));
        }
        if !self.posted.is_empty() {
            self.early += self.posted.iter().filter(|&&due| due > now).count() as u64;
            now = self.clock.at(Instant::now(), Duration::ZERO);
            for due in &self.posted {
                self.lateness.saturating_record(now.0.saturating_sub(due.0));
            }
            self.log_starvation(share);
        }
        if share.0.iter_mut().fold(false, |any, drive| drive.signal(now) | any) && !self.serves_kvm
        {
            // Without KVM, a thread of QEMU's passes the interrupt on, and may need this core.
            std::thread::yield_now();
        }
        (now, has_fetched || !self.posted.is_empty())
    }

    /// One moment of polling, in which the drives take turns to use what time there is to spare.
    fn linger(&mut self, share: &mut Share, now: Nanos) {
        let deadline = share.0.iter().map(Firmware::next_deadline).fold(Nanos::NEVER, Nanos::min);
        self.spare_turn = if self.spare_turn + 1 < share.0.len() { self.spare_turn + 1 } else { 0 };
        if self.clock.on_host(deadline.max(now) - now) >= SPARE
            && let Some(drive) = share.0.get_mut(self.spare_turn)
        {
            drive.use_spare_time();
        }
        std::hint::spin_loop();
    }

    /// Sleeps, unless a deadline is near or a command has slipped in.
    fn rest(&mut self, share: &mut Share, now: Nanos) {
        let wait = |drive: &Firmware| {
            let left = self.clock.on_host(drive.next_deadline().max(now) - now);
            match drive.is_busy() {
                true => left.saturating_sub(MARGIN),
                false if left.is_zero() => left,
                false => left.max(SHORTEST_REST),
            }
        };
        let wait = share.0.iter().map(wait).fold(LONGEST_SLEEP, Duration::min);
        if !wait.is_zero() && share.0.iter_mut().all(Firmware::prepare_to_sleep) {
            self.inbox.wait(wait);
            self.clock.at(Instant::now(), wait);
        }
    }

    pub(crate) fn log_starvation(&mut self, share: &Share) {
        for (number, drive) in share.0.iter().enumerate() {
            if let Some(error) = drive.out_of_memory()
                && !std::mem::replace(&mut self.starved[number], true)
            {
                log::error!("drive {} is failing writes: {error}", self.first_drive + number);
            }
        }
    }
}

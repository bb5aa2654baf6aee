//! The loop that drives the firmware: it polls while hosts are active, and sleeps otherwise.

use std::io;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::time::{Duration, Instant};

use flashrig_firmware::Firmware;
use flashrig_flash::Nanos;
use hdrhistogram::Histogram;

use crate::clock::Clock;
use crate::inbox::{Inbox, Message, Remote};
use crate::socket::{SocketError, SocketFile};
use crate::{debug, vfio_user};

/// Polling goes on for this long after a command or a completion, since waking costs a trapped
/// doorbell and two thread switches.
const LINGER: Duration = Duration::from_millis(2);
/// It also goes on from this long before a deadline that a host waits for. A sleep may overrun,
/// and has the host's next doorbell trapped: either would make long latencies longer still.
const MARGIN: Duration = Duration::from_millis(20);
/// Background work is caught up with at this interval, which costs no modelled time.
const SHORTEST_REST: Duration = Duration::from_millis(2);
/// The clock cannot tell a sleep from a stop, so it errs by this much at most.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

/// How well the runner has kept to the model's times. All of it is in the drive's time.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Timeliness {
    /// The median of how long after its modelled time a completion was posted.
    pub median: Nanos,
    /// The 99th percentile of that.
    pub p99: Nanos,
    /// Its maximum.
    pub worst: Nanos,
    /// Completions posted before their time. Anything but zero is a bug.
    pub early: u64,
    /// How often the process stood still for over 250 ms, as it does at a breakpoint.
    pub stops: u64,
    /// The host's time spent so, which the drive's clock has left out.
    pub stopped: Duration,
}

/// Runs drives on the host's clock.
pub struct Runner {
    drives: Vec<Firmware>,
    inbox: Inbox,
    clock: Clock,
    sockets: Vec<SocketFile>,
    /// The modelled times of the completions of one turn.
    posted: Vec<Nanos>,
    lateness: Histogram<u64>,
    early: u64,
    /// Whether each drive's lack of memory has been logged.
    starved: Vec<bool>,
}

impl Runner {
    /// Starts the drives' clock, which runs `slowdown` times slower than the host's.
    pub fn new(drives: Vec<Firmware>, slowdown: u32) -> io::Result<Self> {
        Ok(Self {
            starved: vec![false; drives.len()],
            drives,
            inbox: Inbox::new()?,
            clock: Clock::new(Instant::now(), slowdown.max(1)),
            sockets: Vec::new(),
            posted: Vec::new(),
            lateness: Histogram::new_with_max(1 << 40, 2).expect("the bounds are valid"),
            early: 0,
        })
    }

    /// Offers a drive as a PCIe controller at a new socket, which only this user can open. It
    /// serves one client after another, and is removed when the runner is dropped.
    pub fn serve_vfio_user(&mut self, drive: usize, path: &Path) -> Result<(), SocketError> {
        let listener = self.listen(path)?;
        vfio_user::spawn(listener, drive, &mut self.drives[drive], self.inbox.remote())
            .map_err(|cause| SocketError::Io { path: path.into(), cause })
    }

    /// Makes a socket that only this user can open, and that is removed with the runner.
    pub fn listen(&mut self, path: &Path) -> Result<UnixListener, SocketError> {
        let (listener, file) = SocketFile::bind(path)?;
        self.sockets.push(file);
        Ok(listener)
    }

    /// A handle for other threads.
    pub fn remote(&self) -> Remote {
        self.inbox.remote()
    }

    /// The drives.
    pub fn drives(&mut self) -> &mut [Firmware] {
        &mut self.drives
    }

    /// How well it has kept time, over all drives.
    pub fn timeliness(&self) -> Timeliness {
        Timeliness {
            median: Nanos(self.lateness.value_at_quantile(0.5)),
            p99: Nanos(self.lateness.value_at_quantile(0.99)),
            worst: Nanos(self.lateness.max()),
            early: self.early,
            stops: self.clock.stops,
            stopped: self.clock.stopped,
        }
    }

    /// Serves until [`Remote::stop`].
    pub fn run(&mut self) {
        // The default lets every sleep overrun by 50 µs.
        let _ = rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(1));
        let _visible = debug::expose(&self.drives);
        let mut last_active = Nanos::ZERO;
        loop {
            let mut is_active = true;
            match self.inbox.take() {
                Some(Message::WriteRegister { drive, port, offset, value }) => {
                    self.drives[drive].write_register(port, offset, value);
                }
                Some(Message::Wake) => {}
                Some(Message::Call(call)) => call(self),
                Some(Message::Stop) => return,
                None => is_active = false,
            }
            let (now, has_worked) = self.turn();
            if is_active || has_worked {
                last_active = now;
            } else if self.clock.on_host(now - last_active) > LINGER {
                self.rest(now);
            } else {
                std::hint::spin_loop();
            }
        }
    }

    /// Serves every drive once. Returns the time, and whether a command came or went.
    fn turn(&mut self) -> (Nanos, bool) {
        let has_fetched = self.drives.iter_mut().fold(false, |any, drive| drive.fetch() | any);
        let mut now = self.clock.at(Instant::now(), Duration::ZERO);
        self.posted.clear();
        for drive in &mut self.drives {
            self.posted.extend_from_slice(drive.advance(now));
        }
        if !self.posted.is_empty() {
            self.early += self.posted.iter().filter(|&&due| due > now).count() as u64;
            now = self.clock.at(Instant::now(), Duration::ZERO);
            for due in &self.posted {
                self.lateness.saturating_record(now.0.saturating_sub(due.0));
            }
            self.log_starvation();
        }
        if self.drives.iter_mut().fold(false, |any, drive| drive.signal(now) | any) {
            // Without KVM, a thread of QEMU's passes the interrupt on, and may need this core.
            std::thread::yield_now();
        }
        (now, has_fetched || !self.posted.is_empty())
    }

    /// Sleeps, unless a deadline is near or a command has slipped in.
    fn rest(&mut self, now: Nanos) {
        let wait = |drive: &Firmware| {
            let left = self.clock.on_host(drive.next_deadline().max(now) - now);
            match drive.is_busy() {
                true => left.saturating_sub(MARGIN),
                false if left.is_zero() => left,
                false => left.max(SHORTEST_REST),
            }
        };
        let wait = self.drives.iter().map(wait).fold(LONGEST_SLEEP, Duration::min);
        if !wait.is_zero() && self.drives.iter_mut().all(Firmware::prepare_to_sleep) {
            self.inbox.wait(wait);
            self.clock.at(Instant::now(), wait);
        }
    }

    fn log_starvation(&mut self) {
        for (number, drive) in self.drives.iter().enumerate() {
            if let Some(error) = drive.out_of_memory()
                && !std::mem::replace(&mut self.starved[number], true)
            {
                log::error!("drive {number} is failing writes: {error}");
            }
        }
    }
}

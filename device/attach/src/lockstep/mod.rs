//! Runs the drives by a guest's clock. A shim in QEMU passes on each access to their registers with
//! its time, asks again at their next deadline, and raises their interrupts. The guest stands still
//! until it has its answer, so nothing is ever late.

mod channel;

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use flashrig_firmware::{Firmware, Port};
use flashrig_flash::Nanos;

use self::channel::{Access, Channel, Reply, Request};
use crate::inbox::{Call, Message};
use crate::runner::Runner;
use crate::vfio_user;
use crate::worker::{Share, Worker};

/// Polling goes on for this long after a request. Waking takes the guest's thread much longer.
const LINGER: Duration = Duration::from_micros(300);
const LONGEST_SLEEP: Duration = Duration::from_secs(10);
const RETRY: Nanos = Nanos(1000);

pub(crate) struct Lockstep {
    channel: Channel,
    /// The ticks of QEMU's clock in a nanosecond of the guest's and the drives' time.
    speed: u64,
    now: Nanos,
    /// Each drive's PCIe controller.
    pub(crate) ports: Vec<Option<Port>>,
    interrupts: Vec<(u16, u16)>,
}

impl Lockstep {
    pub(crate) fn new(path: &Path, speed: u32, drives: usize) -> io::Result<Self> {
        Ok(Self {
            channel: Channel::create(path)?,
            speed: speed.max(1).into(),
            now: Nanos::ZERO,
            ports: vec![None; drives],
            interrupts: Vec::new(),
        })
    }

    /// Serves until it is told to stop, or is given a call that needs the whole runner.
    pub(crate) fn run(&mut self, worker: &mut Worker, share: &mut Share) -> Option<Call<Runner>> {
        // The clock is first read some turns after a request, as the next often comes sooner.
        let mut idle_since = None;
        for turn in 0u64.. {
            match worker.inbox.take() {
                Some(Message::WithDrive(drive, call)) => call(&mut share.0[drive]),
                Some(Message::Call(call)) => return Some(call),
                Some(Message::Stop) => return None,
                Some(Message::WriteRegister { .. }) => {
                    // The write has no time, so every figure after it would be wrong.
                    log::error!("a register was written past the shim that keeps virtual time");
                    std::process::exit(1);
                }
                Some(Message::Wake) | None => {}
            }
            if self.channel.has_request() {
                self.answer(share);
                worker.log_starvation(share);
                idle_since = None;
            } else if turn % 128 != 0 {
                std::hint::spin_loop();
            } else if idle_since.get_or_insert_with(Instant::now).elapsed() >= LINGER {
                self.channel.await_request(|bell| worker.inbox.wait_or(Some(bell), LONGEST_SLEEP));
            }
        }
        None
    }

    fn answer(&mut self, share: &mut Share) {
        let Request { access, now, quiet_until } = self.channel.request();
        // A clock that far on is not QEMU's, and would overflow the drives' arithmetic.
        let [now, quiet_until] = [now, quiet_until].map(|ticks| ticks.min(1 << 62));
        self.interrupts.clear();
        self.now = self.now.max(Nanos(now / self.speed));
        let value = access.map_or(0, |access| self.access(share, access));
        let mut deadline = self.turn(share);
        let (mut reached, limit) = (now, Nanos(quiet_until / self.speed));
        while self.interrupts.is_empty() && deadline <= limit {
            self.now = deadline;
            reached = deadline.0 * self.speed;
            deadline = self.turn(share);
        }
        self.channel.answer(&Reply {
            reached,
            deadline: deadline.0.saturating_mul(self.speed),
            value,
            is_busy: share.0.iter().any(Firmware::is_busy),
            interrupts: &self.interrupts,
        });
    }

    fn access(&mut self, share: &mut Share, access: Access) -> u32 {
        let (Access::Read { drive, .. } | Access::Write { drive, .. }) = access;
        let Some(&Some(port)) = self.ports.get(drive) else { return u32::MAX };
        let drive = &mut share.0[drive];
        // The drive has been left alone since its last turn.
        drive.advance(self.now);
        while drive.flash().next_deadline() <= self.now {
            drive.advance(self.now);
        }
        match access {
            Access::Read { offset, .. } => return drive.read_register(port, offset),
            Access::Write { offset, value, .. } => drive.write_register(port, offset, value),
        }
        0
    }

    /// Does all that is due now, and returns when the guest could next notice anything.
    fn turn(&mut self, share: &mut Share) -> Nanos {
        let mut deadline = Nanos::NEVER;
        for (number, (drive, port)) in (0..).zip(share.0.iter_mut().zip(&self.ports)) {
            Self::catch_up(drive, self.now);
            // The guest is to ring for its next command, which gives that its time. If one is
            // waiting that the drive cannot take yet, the drive must look again by itself.
            if !drive.prepare_to_sleep() {
                deadline = deadline.min(self.now + RETRY);
            }
            deadline = deadline.min(drive.next_visible_deadline());
            if let &Some(port) = port {
                let raised = vfio_user::take_interrupts(drive, port);
                self.interrupts.extend(raised.map(|vector| (number, vector)));
            }
        }
        deadline
    }

    fn catch_up(drive: &mut Firmware, now: Nanos) {
        loop {
            let has_fetched = drive.fetch();
            // A completion makes room for a command that waits in its queue.
            let has_posted = !drive.advance(now).is_empty();
            drive.signal(now);
            if !has_fetched && !has_posted && drive.next_deadline() > now {
                return;
            }
        }
    }
}

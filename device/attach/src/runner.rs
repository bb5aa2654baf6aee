//! Owns the drives and their sockets, and shares the drives out among its threads.

use std::os::unix::net::UnixListener;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{io, thread};

use flashrig_firmware::Firmware;
use flashrig_flash::Nanos;

use crate::clock::Clock;
use crate::inbox::{Call, Door, Message, Remote};
use crate::lockstep::Lockstep;
use crate::socket::{SocketError, SocketFile};
use crate::worker::{Share, Worker};
use crate::{debug, vfio_user};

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

/// Runs drives on the host's clock, or on a guest's.
pub struct Runner {
    drives: Vec<Firmware>,
    workers: Vec<Worker>,
    remote: Remote,
    sockets: Vec<SocketFile>,
    lockstep: Option<Lockstep>,
}

/// Stops the other threads when dropped, which a panic of the first does too.
struct Stopper<'a>(&'a [Door]);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.iter().for_each(|door| door.send(Message::Stop));
    }
}

impl Runner {
    /// Starts the drives' clock, which runs `slowdown` times slower than the host's.
    pub fn new(drives: Vec<Firmware>, slowdown: u32) -> io::Result<Self> {
        Self::with_threads(drives, slowdown, 1)
    }

    /// Likewise, with the drives shared out in their order among up to so many threads.
    pub fn with_threads(drives: Vec<Firmware>, slowdown: u32, threads: usize) -> io::Result<Self> {
        flashrig_flash::watch_host_memory();
        let (clock, threads) =
            (Clock::new(Instant::now(), slowdown.max(1)), threads.min(drives.len()).max(1));
        let share = |thread| thread * drives.len() / threads..(thread + 1) * drives.len() / threads;
        let workers = (0..threads).map(|thread| Worker::new(share(thread), clock.clone()));
        let workers = workers.collect::<io::Result<Vec<_>>>()?;
        let remote = Remote {
            doors: workers.iter().map(|worker| worker.inbox.door.clone()).collect(),
            threads: (0..threads).flat_map(|thread| share(thread).map(move |_| thread)).collect(),
        };
        Ok(Self { drives, workers, remote, sockets: Vec::new(), lockstep: None })
    }

    /// Runs the drives by the clock of a guest that executes `speed` instructions in a nanosecond.
    /// Its QEMU follows them through a new file at `channel`, in a folder that the caller removes.
    /// Only [`Self::serve_vfio_user`] keeps step with it.
    pub fn in_lockstep(drives: Vec<Firmware>, speed: u32, channel: &Path) -> io::Result<Self> {
        let lockstep = Some(Lockstep::new(channel, speed, drives.len())?);
        Ok(Self { lockstep, ..Self::new(drives, 1)? })
    }

    /// Offers a drive as a PCIe controller at a new socket, which only this user can open. It
    /// serves one client after another, and is removed when the runner is dropped.
    pub fn serve_vfio_user(&mut self, drive: usize, path: &Path) -> Result<(), SocketError> {
        let listener = self.listen(path)?;
        let (firmware, remote) = (&mut self.drives[drive], self.remote.clone());
        let port = vfio_user::spawn(listener, drive, firmware, remote, self.lockstep.is_some())
            .map_err(|cause| SocketError::Io { path: path.into(), cause })?;
        if let Some(lockstep) = &mut self.lockstep {
            lockstep.ports[drive] = Some(port);
        }
        Ok(())
    }

    /// Makes a socket that only this user can open, and that is removed with the runner.
    pub fn listen(&mut self, path: &Path) -> Result<UnixListener, SocketError> {
        let (listener, file) = SocketFile::bind(path)?;
        self.sockets.push(file);
        Ok(listener)
    }

    /// Says that the hosts are guests under KVM, whose interrupts need no other thread. The
    /// firmware then keeps its core after raising one, and sleeps sooner when there is no work.
    pub fn expect_kvm(&mut self) {
        self.workers.iter_mut().for_each(|worker| worker.serves_kvm = true);
    }

    /// A handle for other threads.
    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    /// The drives.
    pub fn drives(&mut self) -> &mut [Firmware] {
        &mut self.drives
    }

    /// How well it has kept time, over all drives.
    pub fn timeliness(&self) -> Timeliness {
        let (mut lateness, clock) = (self.workers[0].lateness.clone(), &self.workers[0].clock);
        for worker in &self.workers[1..] {
            lateness.add(&worker.lateness).expect("their bounds are the same");
        }
        Timeliness {
            median: Nanos(lateness.value_at_quantile(0.5)),
            p99: Nanos(lateness.value_at_quantile(0.99)),
            worst: Nanos(lateness.max()),
            early: self.workers.iter().map(|worker| worker.early).sum(),
            stops: clock.stops,
            stopped: clock.stopped,
        }
    }

    /// Serves until [`Remote::stop`].
    pub fn run(&mut self) {
        let _visible = debug::expose(&self.drives);
        while let Some(call) = self.serve() {
            call(self);
        }
    }

    /// Runs the first worker on this thread and each other on a new one, until the first returns.
    fn serve(&mut self) -> Option<Call<Self>> {
        let (first, others) = self.workers.split_first_mut().expect("there is one");
        let (own, mut rest) = self.drives.split_at_mut(first.drives());
        let (own, mut others) = (&mut Share(own), others.iter_mut());
        if let Some(lockstep) = &mut self.lockstep {
            return lockstep.run(first, own);
        }
        // A long call counts as a stop, of which all threads must leave out the same.
        first.clock.at(Instant::now(), Duration::ZERO);
        thread::scope(|scope| {
            let _stopper = Stopper(&self.remote.doors[1..]);
            for worker in &mut others {
                let drives = rest.split_off_mut(..worker.drives()).expect("they were shared out");
                let mut share = Box::new(Share(drives));
                worker.clock = first.clock.clone();
                let serve = move || {
                    // Its hosts would wait for ever, and nobody would see why.
                    let ran = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                        worker.run(&mut share)
                    }));
                    ran.unwrap_or_else(|_| std::process::abort())
                };
                let thread = thread::Builder::new().name("firmware".into());
                thread.spawn_scoped(scope, serve).expect("a thread can be started");
            }
            first.run(own)
        })
    }
}

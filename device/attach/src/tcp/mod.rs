//! Drives as NVMe/TCP subsystems.
//!
//! A connection carries one queue. Its own thread reads it, answers what concerns the fabric and
//! lines the other commands up for the firmware. The runner sends completions itself as far as the
//! socket takes them at once, and leaves the rest to the connection's second thread.

mod access;
mod association;
mod capsule;
mod connect;
mod connection;
mod discovery;
mod features;
mod outbox;
mod properties;
mod queue;
mod watchdog;

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{fmt, io, thread};

use flashrig_firmware::{Firmware, Port};

pub use self::access::{TcpAccess, TcpError};
use crate::{Remote, Runner, descriptors, lent};

/// Enough for a host with an admin queue and 256 I/O queues on each of 16 drives, and 240 more.
const MAX_CONNECTIONS: usize = 4352;
/// Each of a connection's two threads has two stacks, each with a guard page. It also has buffers.
const MAPPINGS_OF_A_CONNECTION: usize = 10;
/// A queue holds this many bytes of data at most on their way in, beside those in capsules, and as
/// many in service and on their way out.
const BUDGET: usize = 4 << 20;
/// Peers can cause warnings at will, so only this many are logged.
const MAX_WARNINGS: usize = 20;

struct Subsystem {
    nqn: String,
    io_queues: u16,
    /// Its controllers, in use or not. They are made when first needed.
    ports: Mutex<Vec<Port>>,
}

/// What all connections share.
struct Target {
    access: TcpAccess,
    /// One for each drive.
    subsystems: Vec<Subsystem>,
    remote: Remote,
    warnings: AtomicUsize,
}

impl Runner {
    /// Offers each drive as a subsystem named [`Firmware::nqn`], beside a discovery controller.
    /// Returns the address, with the port that the system chose for port 0.
    pub fn serve_tcp(&mut self, access: TcpAccess) -> Result<SocketAddr, TcpError> {
        let wanted = access.address;
        let failed = |cause| TcpError::Listen { address: wanted, cause };
        let listener = TcpListener::bind(wanted).map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        let subsystem = |drive: &Firmware| Subsystem {
            nqn: drive.nqn(),
            io_queues: drive.profile().queues(),
            ports: Mutex::default(),
        };
        let subsystems = self.drives().iter().map(subsystem).collect();
        let target = Target { access, subsystems, remote: self.remote(), warnings: 0.into() };
        let accept = move || accept(&listener, &Arc::new(target));
        thread::Builder::new().name("tcp".into()).spawn(accept).map_err(failed)?;
        Ok(address)
    }
}

fn accept(listener: &TcpListener, target: &Arc<Target>) {
    // A quarter of the open files is left to the rest of the process.
    let most = MAX_CONNECTIONS.min(descriptors::raise_limit() / 4 * 3);
    let start = |(socket, peer): (TcpStream, SocketAddr)| {
        // Each connection's thread holds one reference, and this thread another.
        if Arc::strong_count(target) > most {
            let mend = if most < MAX_CONNECTIONS { "; raise `ulimit -Hn` for more" } else { "" };
            target.warn(peer, format_args!("{most} connections are open already{mend}"));
            return Ok(());
        }
        let (target, mappings) = (target.clone(), lent::Mappings::count(MAPPINGS_OF_A_CONNECTION)?);
        let serve = move || {
            connection::serve(&target, socket, peer);
            drop(mappings);
        };
        thread::Builder::new().name("tcp-in".into()).spawn(serve).map(drop)
    };
    loop {
        if let Err(cause) = listener.accept().and_then(start) {
            target.warn("a host", cause);
            // Descriptors or threads have run out, and may come back.
            thread::sleep(Duration::from_millis(100));
        }
    }
}

impl Target {
    fn warn(&self, peer: impl fmt::Display, why: impl fmt::Display) {
        let count = self.warnings.fetch_add(1, Ordering::Relaxed) + 1;
        if count <= MAX_WARNINGS {
            let last = if count == MAX_WARNINGS { " (further ones are not logged)" } else { "" };
            log::warn!("NVMe/TCP: turned {peer} away: {why}{last}");
        }
    }

    /// Runs `call` on the runner's thread. It fails once the runner is gone.
    fn with_drive<T: Send + 'static>(
        &self,
        drive: usize,
        call: impl FnOnce(&mut Firmware) -> T + Send + 'static,
    ) -> io::Result<T> {
        self.remote.with_drive(drive, call)
    }
}

/// A connection's thread that panics must not take the runner with it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

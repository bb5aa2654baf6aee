//! Serves a [`FileSystem`] to Linux.
//!
//! One thread takes the requests. It does not wait for an `fsync`, but keeps the reply, and between
//! requests it watches the drives and the kernel at once. So transactions are in flight together,
//! and none costs a switch to a second thread.

mod requests;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use fuser::{Config, MountOption, ReplyEmpty, Session, SessionACL};
use rustix::event::{PollFd, PollFlags, Timespec};

use self::requests::{Requests, answer};
use crate::error::{Error, Result};
use crate::fs::{FileSystem, Ticket};

/// Changes are committed after this long, if nobody asks.
const COMMIT_INTERVAL: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_millis(100);

struct Server {
    fs: FileSystem,
    /// A copy of the kernel's descriptor, to see whether a request waits.
    kernel: Option<OwnedFd>,
    syncing: Vec<(Ticket, ReplyEmpty)>,
    has_reported: bool,
}

#[derive(Clone)]
struct Shared(Arc<Mutex<Server>>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Server> {
        self.0.lock().expect("a panic ends the server")
    }
}

impl Server {
    /// Polls the drives, and answers each `fsync` that has ended.
    fn progress(&mut self) {
        if let Err(error) = self.fs.poll()
            && !std::mem::replace(&mut self.has_reported, true)
        {
            log::error!("riofs: {error}; unmount it and mount it again");
        }
        let ended = |(ticket, _): &mut (Ticket, _)| self.fs.is_durable(ticket) != Ok(false);
        for (_, reply) in self.syncing.extract_if(.., ended) {
            answer!(reply, self.fs.disk.health(), |()| ok());
        }
    }

    /// Goes on with transactions until there are none, or the kernel has another request.
    fn linger(&mut self) {
        while self.fs.disk.is_busy() || !self.syncing.is_empty() {
            self.progress();
            let Some(kernel) = self.kernel.as_ref().filter(|_| self.fs.disk.is_busy()) else {
                return;
            };
            let request = &mut [PollFd::new(kernel, PollFlags::IN)];
            if rustix::event::poll(request, Some(&Timespec::default())) != Ok(0) {
                return;
            }
            // The next turn reports a failure.
            let _ = self.fs.disk.idle(Some(kernel.as_fd()));
        }
    }
}

/// A file system that Linux has mounted. Programs that use it wait until it is served.
pub struct Mounted {
    session: Session<Requests>,
    server: Shared,
}

impl Mounted {
    /// Mounts it on `dir` for all users, with `source` as its name in the table of mounts.
    pub fn new(fs: FileSystem, source: &str, dir: &Path) -> io::Result<Self> {
        let server = Server { fs, kernel: None, syncing: Vec::new(), has_reported: false };
        let server = Shared(Arc::new(Mutex::new(server)));
        let mut config = Config::default();
        config.acl = SessionACL::All;
        config.mount_options = vec![
            MountOption::FSName(source.into()),
            // `Subtype` does not reach the kernel when root mounts.
            MountOption::CUSTOM("subtype=riofs".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ];
        let session = Session::new(Requests(server.clone()), dir, &config)?;
        server.lock().kernel = Some(session.as_fd().try_clone_to_owned()?);
        Ok(Self { session, server })
    }

    /// For another thread to unmount it with. Files that are open are served until they are closed.
    pub fn unmounter(&mut self) -> impl FnMut() -> io::Result<()> + Send + use<> {
        let mut unmounter = self.session.unmount_callable();
        move || unmounter.unmount()
    }

    /// Serves it until it is unmounted, and then makes everything durable.
    pub fn serve(self) -> Result<()> {
        let Self { session, server } = self;
        let served = thread::scope(|scope| {
            let (_running, ended) = channel::<()>();
            let server = &server;
            scope.spawn(move || {
                let mut committed = Instant::now();
                while ended.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                    let mut server = server.lock();
                    if committed.elapsed() > COMMIT_INTERVAL {
                        committed = Instant::now();
                        let _ = server.fs.sync();
                    }
                    // The other thread does not linger after a request that fuser answers itself.
                    server.progress();
                    server.linger();
                }
            });
            session.run()
        });
        let server = Arc::into_inner(server.0).expect("the session has ended");
        let unmounted = server.into_inner().expect("a panic ends the server").fs.unmount();
        served.map_err(|cause| Error::Failed(format!("FUSE failed: {cause}"))).and(unmounted)
    }
}

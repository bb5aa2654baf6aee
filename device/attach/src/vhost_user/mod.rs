//! A drive as a virtio disk, over vhost-user.
//!
//! Each connection has a thread, which answers its messages and passes on its kicks. The runner's
//! thread polls the rings, and turns each request into an NVMe command.
//!
//! This builds on the `vhost` crate's message handler. The `vhost-user-backend` daemon on top of
//! that refuses an inflight buffer, without which requests that end out of order cannot be resumed.

mod bridge;
mod chain;
mod disk;
mod ledger;
mod memory;
mod request;
mod ring;
mod session;

use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;
use std::{io, thread};

use flashrig_firmware::{Firmware, Port};

use self::bridge::Bridge;
use crate::inbox::Remote;
use crate::runner::Runner;
use crate::socket::SocketError;

/// One more ends the oldest that does not hold the disk, so that stalled peers keep nobody out.
const MAX_CONNECTIONS: usize = 8;
/// A QEMU that has just ended may hold the disk until its thread notices.
const HANDOVER: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(10);

impl Runner {
    /// Offers a drive as a virtio disk at a new socket, which only this user can open. It serves
    /// one front end after another, and is removed when the runner is dropped.
    pub fn serve_vhost_user(&mut self, drive: usize, path: &Path) -> Result<(), SocketError> {
        let (listener, remote) = (self.listen(path)?, self.remote());
        let firmware = &mut self.drives()[drive];
        let port = firmware.attach(Bridge::new(firmware));
        let device = Arc::new(Device { remote, drive, port, holder: Mutex::default() });
        let thread = thread::Builder::new().name(format!("vhost-user-{drive}"));
        let spawned = thread.spawn(move || accept(&listener, &device));
        spawned.map(drop).map_err(|cause| SocketError::Io { path: path.into(), cause })
    }
}

/// The disk, as the connections' threads reach it.
struct Device {
    remote: Remote,
    drive: usize,
    port: Port,
    holder: Mutex<Weak<UnixStream>>,
}

impl Device {
    fn with_firmware<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Firmware, Port) -> T + Send + 'static,
    ) -> io::Result<T> {
        let port = self.port;
        self.remote.with_drive(self.drive, move |firmware| call(firmware, port))
    }

    fn with_bridge<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Bridge) -> T + Send + 'static,
    ) -> io::Result<T> {
        self.with_firmware(|firmware, port| call(firmware.transport(port)))
    }

    fn is_held_by(&self, peer: &Weak<UnixStream>) -> bool {
        self.holder.lock().expect("no thread panics with it").ptr_eq(peer)
    }

    /// Gives the disk to `peer` for as long as that lives.
    fn claim(&self, peer: &Arc<UnixStream>) -> io::Result<()> {
        for _ in 0..HANDOVER.div_duration_f32(RETRY) as u32 {
            let mut holder = self.holder.lock().expect("no thread panics with it");
            if holder.upgrade().is_none_or(|holder| Arc::ptr_eq(&holder, peer)) {
                *holder = Arc::downgrade(peer);
                return Ok(());
            }
            drop(holder);
            thread::sleep(RETRY);
        }
        log::warn!("drive {} refused a second vhost-user client; end the first", self.drive);
        Err(io::Error::other("another front end has the disk"))
    }

    /// Forgets the guest, and lets go of its memory. The drive keeps its data for the next.
    fn unplug(&self) -> io::Result<()> {
        self.with_firmware(|firmware, port| {
            firmware.transport::<Bridge>(port).unplug();
            firmware.reset(port);
        })
    }
}

fn accept(listener: &UnixListener, device: &Arc<Device>) {
    let mut peers: Vec<Weak<UnixStream>> = Vec::new();
    for stream in listener.incoming() {
        let Ok(stream) = stream.map(Arc::new) else {
            thread::sleep(RETRY);
            continue;
        };
        peers.retain(|peer| peer.strong_count() > 0);
        while peers.len() == MAX_CONNECTIONS {
            if let Some(oldest) = peers.iter().find(|peer| !device.is_held_by(peer)) {
                let _ = oldest.upgrade().map(|oldest| oldest.shutdown(Shutdown::Both));
            }
            thread::sleep(RETRY);
            peers.retain(|peer| peer.strong_count() > 0);
        }
        peers.push(Arc::downgrade(&stream));
        let (device, drive) = (device.clone(), device.drive);
        // Without a thread, the connection closes.
        let _ = thread::Builder::new().name(format!("vhost-user-{drive}")).spawn(move || {
            let Err(cause) = session::serve(device, stream);
            log::debug!("drive {drive} dropped a vhost-user client: {cause}");
        });
    }
}

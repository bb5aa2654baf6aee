//! One front end's connection: its messages, and its kicks.

use std::convert::Infallible;
use std::fs::File;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, thread};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::{Errno, retry_on_intr};
use vhost::VhostUserMemoryRegionBase as RegionBase;
use vhost::vhost_user::message::{
    VhostTransferStateDirection, VhostTransferStatePhase, VhostUserConfigFlags, VhostUserInflight,
    VhostUserLog, VhostUserMemoryRegion, VhostUserProtocolFeatures, VhostUserShMemConfig,
    VhostUserSharedMsg, VhostUserSingleMemoryRegion, VhostUserVirtioFeatures,
    VhostUserVringAddrFlags, VhostUserVringState,
};
use vhost::vhost_user::{
    BackendReqHandler, Error, GpuBackend, Result, VhostUserBackendReqHandlerMut,
};
use virtio_bindings::virtio_blk::VIRTIO_BLK_F_FLUSH;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;
use virtio_queue::{Queue, QueueState};

use super::Device;
use super::bridge::Bridge;
use super::disk::Disk;
use super::ledger::{self, Ledger};
use super::memory::{self, Table};
use super::ring::{MAX_ENTRIES, Ring};

const PROTOCOL_FEATURES: u64 = VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits();
/// How often a stopping ring is asked whether its requests have ended.
const DRAIN_TICK: Duration = Duration::from_micros(200);

/// Serves a connection until it ends or breaks the protocol.
pub(super) fn serve(device: Arc<Device>, peer: Arc<UnixStream>) -> Result<Infallible> {
    let disk = device.with_bridge(|bridge| bridge.disk.clone()).map_err(failed)?;
    let stream = peer.try_clone().map_err(failed)?;
    let session = Arc::new(Mutex::new(Session {
        rings: vec![Setup::default(); disk.queues.into()],
        device,
        peer,
        disk,
        features: 0,
        table: Table::default(),
        ledger: None,
    }));
    let mut handler = BackendReqHandler::from_stream(stream, session.clone());
    loop {
        session.lock().expect("only this thread has it").pass_kicks().map_err(failed)?;
        handler.handle_request()?;
    }
}

fn failed(cause: impl Into<io::Error>) -> Error {
    Error::ReqHandlerError(cause.into())
}

fn not_offered<T>() -> Result<T> {
    Err(Error::InvalidOperation("the feature was not offered"))
}

/// Neither the firmware nor the kicks of other rings may wait for an event file.
fn without_waiting(file: File) -> Result<Arc<File>> {
    crate::lent::prepare_event(&file).map(|()| Arc::new(file)).map_err(failed)
}

/// What the front end has said of a ring.
#[derive(Clone, Default)]
struct Setup {
    queue: QueueState,
    call: Option<Arc<File>>,
    /// A ring is started for as long as it has this.
    kick: Option<Arc<File>>,
    is_enabled: bool,
}

struct Session {
    device: Arc<Device>,
    peer: Arc<UnixStream>,
    disk: Disk,
    features: u64,
    table: Table,
    rings: Vec<Setup>,
    ledger: Option<Ledger>,
}

impl Session {
    /// Wakes the runner at each kick, until a message comes.
    fn pass_kicks(&self) -> io::Result<()> {
        let kicks = self.rings.iter().filter_map(|ring| ring.kick.as_ref());
        let mut files = vec![PollFd::new(&self.peer, PollFlags::IN)];
        files.extend(kicks.map(|kick| PollFd::new(kick, PollFlags::IN)));
        while files[0].revents().is_empty() {
            retry_on_intr(|| poll(&mut files, None))?;
            for kick in files[1..].iter().filter(|kick| !kick.revents().is_empty()) {
                let mut count = [0; 8];
                match rustix::io::read(kick, &mut count) {
                    Ok(8) if count != [0; 8] => self.device.remote.wake(),
                    Err(Errno::AGAIN) => self.device.remote.wake(),
                    _ => return Err(io::Error::other("a kick is no event file")),
                }
            }
        }
        Ok(())
    }

    /// Changes the disk, which takes it from other connections.
    fn change<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Bridge) -> T + Send + 'static,
    ) -> Result<T> {
        self.device.claim(&self.peer).and_then(|()| self.device.with_bridge(change)).map_err(failed)
    }

    fn publish_memory(&self) -> Result<()> {
        let memory = self.table.memory();
        // The old table comes back, so that the runner does not spend the time to unmap it.
        self.change(|bridge| std::mem::replace(&mut bridge.memory, memory)).map(drop)
    }

    fn setup(&mut self, index: impl Into<u32>) -> Result<&mut Setup> {
        self.rings.get_mut(index.into() as usize).ok_or(Error::InvalidParam)
    }

    fn is_enabled(&self, index: u8) -> bool {
        self.rings[usize::from(index)].is_enabled || self.features & PROTOCOL_FEATURES == 0
    }

    fn adopt(&mut self, ledger: Ledger) -> Result<Ledger> {
        if self.rings.iter().any(|ring| ring.kick.is_some()) {
            return Err(Error::InvalidOperation("rings are running"));
        }
        let (copy, is_first) = (ledger.clone(), self.ledger.replace(ledger.clone()).is_none());
        if self.change(|bridge| bridge.adopt(copy))? && is_first {
            log::warn!(
                "the guest of drive {} may have lost unflushed writes, so its writes fail until \
                 it restarts the device",
                self.device.drive
            );
        }
        Ok(ledger)
    }

    fn start(&mut self, index: u8) -> Result<()> {
        let ledger = match self.ledger.clone() {
            Some(ledger) => ledger,
            None => self.adopt(Ledger::create().map_err(failed)?.0)?,
        };
        let event_idx_enabled = self.features & 1 << VIRTIO_RING_F_EVENT_IDX != 0;
        let Setup { queue, call, .. } = self.setup(index)?.clone();
        let state = QueueState { max_size: MAX_ENTRIES, ready: true, event_idx_enabled, ..queue };
        let queue = Queue::try_from(state).map_err(|_| Error::InvalidParam)?;
        let mut ring = Ring::new(queue, ledger.heads(index), call);
        ring.is_enabled = self.is_enabled(index);
        self.change(move |bridge| bridge.start(index, ring))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if self.device.is_held_by(&Arc::downgrade(&self.peer)) {
            let _ = self.device.unplug();
        }
    }
}

impl VhostUserBackendReqHandlerMut for Session {
    fn set_owner(&mut self) -> Result<()> {
        self.change(|_| ())
    }

    /// Deprecated, and back ends are advised to ignore it.
    fn reset_owner(&mut self) -> Result<()> {
        Ok(())
    }

    fn get_features(&mut self) -> Result<u64> {
        Ok(self.disk.features() | PROTOCOL_FEATURES)
    }

    fn set_features(&mut self, features: u64) -> Result<()> {
        // QEMU passes on what a guest accepted from an earlier back end, which may have had a cache.
        let flush = 1 << VIRTIO_BLK_F_FLUSH;
        if features & !(self.get_features()? | flush) != 0 {
            return not_offered();
        }
        self.features = features;
        self.change(move |bridge| bridge.can_flush = features & flush != 0)
    }

    fn get_protocol_features(&mut self) -> Result<VhostUserProtocolFeatures> {
        use VhostUserProtocolFeatures as Features;
        Ok(Features::MQ
            | Features::CONFIG
            | Features::INFLIGHT_SHMFD
            | Features::CONFIGURE_MEM_SLOTS)
    }

    fn set_protocol_features(&mut self, _: u64) -> Result<()> {
        Ok(())
    }

    fn get_queue_num(&mut self) -> Result<u64> {
        Ok(self.disk.queues.into())
    }

    fn get_config(&mut self, offset: u32, size: u32, _: VhostUserConfigFlags) -> Result<Vec<u8>> {
        let read = move |bridge: &mut Bridge| bridge.disk.config(offset as usize, size as usize);
        self.device.with_bridge(read).map_err(failed)
    }

    fn set_mem_table(
        &mut self,
        regions: &[VhostUserMemoryRegion],
        files: Vec<File>,
        _: Option<bool>,
    ) -> Result<Option<Vec<RegionBase>>> {
        self.table = Table::new(regions, files).map_err(failed)?;
        self.publish_memory().map(|()| None)
    }

    fn get_max_mem_slots(&mut self) -> Result<u64> {
        Ok(memory::SLOTS as u64)
    }

    fn add_mem_region(
        &mut self,
        region: &VhostUserSingleMemoryRegion,
        file: File,
        _: Option<bool>,
    ) -> Result<Option<RegionBase>> {
        self.table.add(region, file).map_err(failed)?;
        self.publish_memory().map(|()| None)
    }

    fn remove_mem_region(&mut self, region: &VhostUserSingleMemoryRegion) -> Result<()> {
        self.table.remove(region).map_err(failed)?;
        self.publish_memory()
    }

    fn get_inflight_fd(&mut self, asked: &VhostUserInflight) -> Result<(VhostUserInflight, File)> {
        let (_, file) = Ledger::create().map_err(failed)?;
        Ok((VhostUserInflight::new(ledger::BYTES, 0, asked.num_queues, asked.queue_size), file))
    }

    fn set_inflight_fd(&mut self, inflight: &VhostUserInflight, file: File) -> Result<()> {
        self.adopt(Ledger::open(&file, inflight.mmap_offset).map_err(failed)?).map(drop)
    }

    fn set_vring_num(&mut self, index: u32, entries: u32) -> Result<()> {
        self.setup(index)?.queue.size = entries.try_into().map_err(|_| Error::InvalidParam)?;
        Ok(())
    }

    fn set_vring_addr(
        &mut self,
        index: u32,
        _: VhostUserVringAddrFlags,
        descriptors: u64,
        used: u64,
        available: u64,
        _: u64,
    ) -> Result<()> {
        let find = |address| self.table.to_guest(address).ok_or(Error::InvalidParam);
        let found = (find(descriptors)?.0, find(used)?.0, find(available)?.0);
        let queue = &mut self.setup(index)?.queue;
        (queue.desc_table, queue.used_ring, queue.avail_ring) = found;
        Ok(())
    }

    /// A ring resumes from its used index and the ledger, which are right after a crash too.
    fn set_vring_base(&mut self, index: u32, base: u32) -> Result<()> {
        self.setup(index)?.queue.next_avail = base as u16;
        Ok(())
    }

    fn get_vring_base(&mut self, index: u32) -> Result<VhostUserVringState> {
        while self.setup(index)?.kick.is_some() {
            let Some(base) = self.change(move |bridge| bridge.try_stop(index as u8))? else {
                thread::sleep(DRAIN_TICK);
                continue;
            };
            let setup = self.setup(index)?;
            (setup.kick, setup.queue.next_avail) = (None, base);
        }
        Ok(VhostUserVringState::new(index, self.setup(index)?.queue.next_avail.into()))
    }

    fn set_vring_kick(&mut self, index: u8, file: Option<File>) -> Result<()> {
        // Without one, the drive could never sleep.
        let kick = without_waiting(file.ok_or(Error::InvalidParam)?)?;
        if self.setup(index)?.kick.is_none() {
            self.start(index)?;
        }
        self.setup(index)?.kick = Some(kick);
        Ok(())
    }

    fn set_vring_call(&mut self, index: u8, file: Option<File>) -> Result<()> {
        let call = file.map(without_waiting).transpose()?;
        self.setup(index)?.call.clone_from(&call);
        self.change(move |bridge| _ = bridge.ring(index).map(|ring| ring.set_call(call)))
    }

    fn set_vring_err(&mut self, index: u8, _: Option<File>) -> Result<()> {
        self.setup(index).map(drop)
    }

    fn set_vring_enable(&mut self, index: u32, enable: bool) -> Result<()> {
        self.setup(index)?.is_enabled = enable;
        self.change(move |bridge| _ = bridge.ring(index as u8).map(|ring| ring.is_enabled = enable))
    }

    fn reset_device(&mut self) -> Result<()> {
        not_offered()
    }

    fn set_config(&mut self, _: u32, _: &[u8], _: VhostUserConfigFlags) -> Result<()> {
        not_offered()
    }

    fn set_gpu_socket(&mut self, _: GpuBackend) -> Result<()> {
        not_offered()
    }

    fn get_shared_object(&mut self, _: VhostUserSharedMsg) -> Result<File> {
        not_offered()
    }

    fn set_device_state_fd(
        &mut self,
        _: VhostTransferStateDirection,
        _: VhostTransferStatePhase,
        _: File,
    ) -> Result<Option<File>> {
        not_offered()
    }

    fn check_device_state(&mut self) -> Result<()> {
        not_offered()
    }

    fn get_shmem_config(&mut self) -> Result<VhostUserShMemConfig> {
        not_offered()
    }

    fn set_log_base(&mut self, _: &VhostUserLog, _: File) -> Result<()> {
        not_offered()
    }
}

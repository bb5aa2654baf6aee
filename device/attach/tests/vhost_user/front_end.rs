//! A front end and a driver in one, with one ring.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{Ordering, fence};

use rustix::fs::{MemfdFlags, memfd_create};
use vhost::vhost_user::message::{VhostUserHeaderFlag, VhostUserInflight};
use vhost::vhost_user::{Frontend, VhostUserFrontend};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use vm_memory::{Bytes, FileOffset, GuestAddress, GuestMemoryMmap};
use vmm_sys_util::eventfd::{EFD_NONBLOCK, EventFd};

use crate::{Server, eventually};

pub(crate) const MEMORY: u64 = 16 << 20;
pub(crate) const ENTRIES: u16 = 64;
pub(crate) const AVAIL: u64 = 0x1000;
pub(crate) const USED: u64 = 0x2000;
pub(crate) const USED_EVENT: u64 = AVAIL + 4 + 2 * ENTRIES as u64;
const AVAIL_EVENT: u64 = USED + 4 + 8 * ENTRIES as u64;
/// Each head has 32 bytes here, for its header and its status.
pub(crate) const HEADERS: u64 = 0x3000;
pub(crate) const DATA: u64 = 0x10000;
/// Where the front end claims to have the memory.
const OWN_ADDRESS: u64 = 0x7000_0000;

pub(crate) const READ: u32 = 0;
pub(crate) const WRITE: u32 = 1;
pub(crate) const FLUSH: u32 = 4;
pub(crate) const DISCARD: u32 = 11;
pub(crate) const WRITE_ZEROES: u32 = 13;

pub(crate) const NEXT: u16 = 1;
pub(crate) const WRITABLE: u16 = 2;
pub(crate) const INDIRECT: u16 = 4;

pub(crate) const CAN_FLUSH: u64 = 1 << 9;
pub(crate) const EVENT_IDX: u64 = 1 << 29;

pub(crate) struct Guest {
    pub(crate) socket: Frontend,
    pub(crate) file: File,
    memory: GuestMemoryMmap,
    inflight: Option<(VhostUserInflight, File)>,
    kick: EventFd,
    pub(crate) call: EventFd,
    pub(crate) features: u64,
    made: u16,
    seen: u16,
}

impl Guest {
    /// Accepts every feature but those `declined`.
    pub(crate) fn boot(server: &Server, declined: u64) -> Self {
        let file = File::from(memfd_create("guest", MemfdFlags::CLOEXEC).unwrap());
        file.set_len(MEMORY).unwrap();
        let backing = Some(FileOffset::new(file.try_clone().unwrap(), 0));
        let ranges = [(GuestAddress(0), MEMORY as usize, backing)];
        let memory = GuestMemoryMmap::from_ranges_with_files(ranges).unwrap();
        let socket = connect(server);
        let features = socket.get_features().unwrap() & !declined;
        let [kick, call] = [(); 2].map(|()| EventFd::new(EFD_NONBLOCK).unwrap());
        let mut guest =
            Self { socket, file, memory, inflight: None, kick, call, features, made: 0, seen: 0 };
        guest.start();
        guest
    }

    pub(crate) fn region(&self, bytes: u64) -> VhostUserMemoryRegionInfo {
        VhostUserMemoryRegionInfo {
            memory_size: bytes,
            userspace_addr: OWN_ADDRESS,
            mmap_handle: self.file.as_raw_fd(),
            ..Default::default()
        }
    }

    /// In QEMU's order.
    pub(crate) fn start(&mut self) {
        let (region, base) = (self.region(MEMORY), self.load(USED + 2));
        let socket = &mut self.socket;
        socket.set_features(self.features).unwrap();
        let (inflight, file) = self.inflight.get_or_insert_with(|| {
            socket.get_inflight_fd(&VhostUserInflight::new(0, 0, 1, ENTRIES)).unwrap()
        });
        socket.set_inflight_fd(inflight, file.as_raw_fd()).unwrap();
        socket.set_mem_table(&[region]).unwrap();
        socket.set_vring_num(0, ENTRIES).unwrap();
        socket.set_vring_base(0, base).unwrap();
        let addresses = VringConfigData {
            queue_max_size: ENTRIES,
            queue_size: ENTRIES,
            desc_table_addr: OWN_ADDRESS,
            used_ring_addr: OWN_ADDRESS + USED,
            avail_ring_addr: OWN_ADDRESS + AVAIL,
            ..Default::default()
        };
        socket.set_vring_addr(0, &addresses).unwrap();
        socket.set_vring_kick(0, &self.kick).unwrap();
        socket.set_vring_call(0, &self.call).unwrap();
        socket.set_vring_enable(0, true).unwrap();
    }

    pub(crate) fn stop(&mut self) -> u32 {
        self.socket.get_vring_base(0).unwrap()
    }

    /// What a driver does to mend a device.
    pub(crate) fn restart_device(&mut self) {
        self.stop();
        self.file.write_all_at(&[0; DATA as usize], 0).unwrap();
        (self.inflight, self.made, self.seen) = (None, 0, 0);
        self.start();
    }

    /// Drops the connection without a word, and goes on with `server`.
    pub(crate) fn reconnect(&mut self, server: &Server) {
        self.socket = Frontend::connect(server.socket(), 1).unwrap();
        negotiate(&mut self.socket);
        self.start();
    }

    pub(crate) fn put(&self, address: u64, data: &[u8]) {
        self.memory.write_slice(data, GuestAddress(address)).unwrap();
    }

    pub(crate) fn get(&self, address: u64, bytes: usize) -> Vec<u8> {
        let mut data = vec![0; bytes];
        self.memory.read_slice(&mut data, GuestAddress(address)).unwrap();
        data
    }

    pub(crate) fn load(&self, address: u64) -> u16 {
        self.memory.load(GuestAddress(address), Ordering::Acquire).unwrap()
    }

    pub(crate) fn store(&self, address: u64, value: u16) {
        self.memory.store(value, GuestAddress(address), Ordering::Release).unwrap();
    }

    /// Writes a descriptor: `(address, length, flags, next)`. The ring's table is at 0.
    pub(crate) fn describe(&self, index: u16, (address, bytes, flags, next): (u64, u32, u16, u16)) {
        let rest = u64::from(bytes) | u64::from(flags) << 32 | u64::from(next) << 48;
        self.put(16 * u64::from(index), [address, rest].map(u64::to_le_bytes).as_flattened());
    }

    /// Lays a request out in descriptors `head` to `head + 2`.
    pub(crate) fn prepare(&self, head: u16, kind: u32, sector: u64, address: u64, bytes: u32) {
        let header = HEADERS + 32 * u64::from(head);
        self.put(header, [kind.into(), sector, 0xaa].map(u64::to_le_bytes).as_flattened());
        let direction = if matches!(kind, READ | 8) { WRITABLE } else { 0 };
        self.describe(head, (header, 16, NEXT, head + 1));
        self.describe(head + 1, (address, bytes, direction | NEXT, head + 2));
        self.describe(head + 2, (header + 16, 1, WRITABLE, 0));
    }

    /// Kicks only if the device has asked for it.
    pub(crate) fn offer(&mut self, head: u16) {
        self.store(AVAIL + 4 + 2 * u64::from(self.made % ENTRIES), head);
        self.store(AVAIL + 2, self.made.wrapping_add(1));
        fence(Ordering::SeqCst);
        let is_wanted = match self.features & EVENT_IDX {
            0 => self.load(USED) & 1 == 0,
            _ => self.load(AVAIL_EVENT) == self.made,
        };
        if is_wanted {
            self.kick();
        }
        self.made = self.made.wrapping_add(1);
    }

    pub(crate) fn kick(&self) {
        self.kick.write(1).unwrap();
    }

    /// The next head that has ended, and its status.
    pub(crate) fn reap(&mut self) -> Option<(u16, u8)> {
        (self.load(USED + 2) != self.seen).then_some(())?;
        let head = self.load(USED + 4 + 8 * u64::from(self.seen % ENTRIES));
        self.seen = self.seen.wrapping_add(1);
        Some((head, self.get(HEADERS + 32 * u64::from(head) + 16, 1)[0]))
    }

    /// Offers head 0, and waits for its status.
    #[track_caller]
    pub(crate) fn run_prepared(&mut self) -> u8 {
        self.offer(0);
        let (head, status) = eventually(|| self.reap());
        assert_eq!(head, 0);
        status
    }

    #[track_caller]
    pub(crate) fn send(&mut self, kind: u32, sector: u64, data: &[u8]) -> u8 {
        self.put(DATA, data);
        self.prepare(0, kind, sector, DATA, data.len() as u32);
        self.run_prepared()
    }

    #[track_caller]
    pub(crate) fn read(&mut self, sector: u64, bytes: usize) -> Vec<u8> {
        assert_eq!(self.send(READ, sector, &vec![0xee; bytes]), 0);
        self.get(DATA, bytes)
    }
}

fn connect(server: &Server) -> Frontend {
    let mut socket = Frontend::connect(server.socket(), 1).unwrap();
    negotiate(&mut socket);
    socket
}

fn negotiate(socket: &mut Frontend) {
    socket.get_features().unwrap();
    let features = socket.get_protocol_features().unwrap();
    socket.set_protocol_features(features).unwrap();
    socket.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
    socket.set_owner().unwrap();
}

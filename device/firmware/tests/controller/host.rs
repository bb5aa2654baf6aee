//! A minimal host with 4 MiB of memory.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use flashrig_firmware::profile::Builder;
use flashrig_firmware::{Bus, Firmware, Pcie, Port, Profile, Unmapped};
use flashrig_flash::Nanos;

pub(crate) const MEMORY: u64 = 4 << 20;
pub(crate) const DATA: u64 = 1 << 20;
pub(crate) const SHADOW: u64 = 0xf_0000;
pub(crate) const EVENTS: u64 = 0xf_1000;
/// The drive's size in 512-byte blocks.
pub(crate) const BLOCKS: u64 = 131_072;

#[derive(Clone)]
pub(crate) struct Machine {
    memory: Arc<Mutex<Vec<u8>>>,
    interrupts: Arc<Mutex<Vec<u16>>>,
}

impl Bus for Machine {
    fn read(&self, address: u64, into: &mut [u8]) -> Result<(), Unmapped> {
        let memory = self.memory.lock().unwrap();
        let from = memory.get(address as usize..).and_then(|rest| rest.get(..into.len()));
        from.map(|from| into.copy_from_slice(from)).ok_or(Unmapped)
    }

    fn write(&self, address: u64, data: &[u8]) -> Result<(), Unmapped> {
        let mut memory = self.memory.lock().unwrap();
        let to = memory.get_mut(address as usize..).and_then(|rest| rest.get_mut(..data.len()));
        to.map(|to| to.copy_from_slice(data)).ok_or(Unmapped)
    }

    fn load(&self, address: u64) -> Result<u32, Unmapped> {
        let mut bytes = [0; 4];
        self.read(address, &mut bytes).map(|()| u32::from_le_bytes(bytes))
    }

    fn store(&self, address: u64, value: u32) -> Result<(), Unmapped> {
        self.write(address, &value.to_le_bytes())
    }

    fn interrupt(&mut self, vector: u16) {
        self.interrupts.lock().unwrap().push(vector);
    }
}

/// A command's sixteen dwords.
#[derive(Clone, Copy)]
pub(crate) struct Cmd(pub(crate) [u32; 16]);

impl Cmd {
    pub(crate) fn new(opcode: u32) -> Self {
        Self([0; 16]).dw(0, opcode).prp(DATA, 0)
    }

    /// An I/O command on blocks, for namespace 1.
    pub(crate) fn on(opcode: u32, lba: u64, blocks: u32) -> Self {
        Self::new(opcode).dw(1, 1).dw(10, lba as u32).dw(11, (lba >> 32) as u32).dw(12, blocks - 1)
    }

    pub(crate) fn dw(mut self, index: usize, value: u32) -> Self {
        self.0[index] = value;
        self
    }

    pub(crate) fn prp(self, first: u64, second: u64) -> Self {
        let with_first = self.dw(6, first as u32).dw(7, (first >> 32) as u32);
        with_first.dw(8, second as u32).dw(9, (second >> 32) as u32)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Done {
    pub(crate) result: u32,
    pub(crate) sq_head: u16,
    pub(crate) sq: u16,
    pub(crate) cid: u16,
    /// Type and code, without Do Not Retry.
    pub(crate) status: u16,
}

#[derive(Default)]
pub(crate) struct Ring {
    pub(crate) entries: u32,
    /// How many entries the host has written or taken.
    pub(crate) count: u32,
}

pub(crate) struct Host {
    pub(crate) firmware: Firmware,
    pub(crate) port: Port,
    pub(crate) machine: Machine,
    pub(crate) now: Nanos,
    pub(crate) sqs: HashMap<u16, Ring>,
    pub(crate) cqs: HashMap<u16, Ring>,
    next_cid: u16,
}

pub(crate) fn sq_address(id: u16) -> u64 {
    0x1_0000 + u64::from(id) * 0x2000
}

pub(crate) fn cq_address(id: u16) -> u64 {
    sq_address(id) + 0x1000
}

/// The default profile at 64 MiB, with these settings.
pub(crate) fn profile(settings: &[(&str, &str)]) -> Profile {
    let small = Builder::load("default").unwrap().set("capacity", "64MiB").unwrap();
    settings.iter().fold(small, |b, (key, value)| b.set(key, value).unwrap()).build().unwrap()
}

impl Host {
    /// An enabled controller with admin queues alone.
    pub(crate) fn bare(settings: &[(&str, &str)]) -> Self {
        Self::of_profile(&profile(settings))
    }

    pub(crate) fn of_profile(profile: &Profile) -> Self {
        Self::of(Firmware::new(profile, "test", true).unwrap())
    }

    pub(crate) fn of(mut firmware: Firmware) -> Self {
        let memory = Arc::new(Mutex::new(vec![0; MEMORY as usize]));
        let machine = Machine { memory, interrupts: Arc::default() };
        let port = firmware.attach(Pcie::new(machine.clone(), &firmware));
        let (sqs, cqs) = Default::default();
        let mut host = Self { firmware, port, machine, now: Nanos::ZERO, sqs, cqs, next_cid: 0 };
        host.enable();
        host
    }

    /// The same with I/O queue pair 1.
    pub(crate) fn new(settings: &[(&str, &str)]) -> Self {
        let mut host = Self::bare(settings);
        host.add_queue(1, 64, 64);
        host
    }

    pub(crate) fn enable(&mut self) {
        self.enable_with(0x0046_0001);
    }

    pub(crate) fn enable_with(&mut self, configuration: u32) {
        self.put(0x1_0000, &[0; 0x2_0000]);
        self.sqs = [(0, Ring { entries: 16, count: 0 })].into();
        self.cqs = [(0, Ring { entries: 16, count: 0 })].into();
        self.set(0x24, 0x000f_000f);
        self.set(0x28, sq_address(0) as u32);
        self.set(0x30, cq_address(0) as u32);
        self.set(0x14, configuration);
    }

    pub(crate) fn add_queue(&mut self, id: u16, sq_entries: u32, cq_entries: u32) {
        let number = u32::from(id);
        let cq = Cmd::new(0x05).prp(cq_address(id), 0).dw(10, (cq_entries - 1) << 16 | number);
        let sq = Cmd::new(0x01).prp(sq_address(id), 0).dw(10, (sq_entries - 1) << 16 | number);
        assert_eq!(self.admin(cq.dw(11, number << 16 | 3)).status, 0);
        assert_eq!(self.admin(sq.dw(11, number << 16 | 1)).status, 0);
        self.sqs.insert(id, Ring { entries: sq_entries, count: 0 });
        self.cqs.insert(id, Ring { entries: cq_entries, count: 0 });
    }

    pub(crate) fn get(&self, register: u64) -> u32 {
        self.firmware.read_register(self.port, register)
    }

    pub(crate) fn set(&mut self, register: u64, value: u32) {
        self.firmware.write_register(self.port, register, value);
    }

    pub(crate) fn put(&self, address: u64, data: &[u8]) {
        self.machine.write(address, data).unwrap();
    }

    pub(crate) fn put_words(&self, address: u64, words: &[u64]) {
        self.put(address, &words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>());
    }

    pub(crate) fn bytes(&self, address: u64, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.machine.read(address, &mut bytes).unwrap();
        bytes
    }

    /// A little-endian number of up to eight bytes.
    pub(crate) fn number(&self, address: u64, count: usize) -> u64 {
        self.bytes(address, count).iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
    }

    pub(crate) fn take_interrupts(&self) -> Vec<u16> {
        std::mem::take(&mut self.machine.interrupts.lock().unwrap())
    }

    /// Writes a command without ringing, and returns its ID and the new tail.
    pub(crate) fn stage(&mut self, queue: u16, command: Cmd) -> (u16, u32) {
        self.next_cid = self.next_cid.wrapping_add(1);
        let dwords = command.dw(0, command.0[0] & 0xffff | u32::from(self.next_cid) << 16).0;
        let ring = self.sqs.get_mut(&queue).unwrap();
        let address = sq_address(queue) + u64::from(ring.count % ring.entries) * 64;
        ring.count += 1;
        let tail = ring.count % ring.entries;
        self.put(address, dwords.map(u32::to_le_bytes).as_flattened());
        (self.next_cid, tail)
    }

    pub(crate) fn submit(&mut self, queue: u16, command: Cmd) -> u16 {
        let (cid, tail) = self.stage(queue, command);
        self.set(0x1000 + 8 * u64::from(queue), tail);
        cid
    }

    /// Takes a completion without ringing.
    pub(crate) fn peek(&mut self, queue: u16) -> Option<Done> {
        let Ring { entries, count } = self.cqs[&queue];
        let address = cq_address(queue) + u64::from(count % entries) * 16;
        let half = |offset| self.number(address + offset, 2) as u16;
        if u32::from(half(14) & 1) == count / entries % 2 {
            return None;
        }
        let (result, status) = (self.number(address, 4) as u32, half(14) >> 1 & 0x7ff);
        let done = Done { result, sq_head: half(8), sq: half(10), cid: half(12), status };
        self.cqs.get_mut(&queue).unwrap().count += 1;
        Some(done)
    }

    pub(crate) fn reap(&mut self, queue: u16) -> Option<Done> {
        let done = self.peek(queue)?;
        let Ring { entries, count } = self.cqs[&queue];
        self.set(0x1004 + 8 * u64::from(queue), count % entries);
        Some(done)
    }

    /// One turn of the firmware, at the present time.
    pub(crate) fn turn(&mut self) -> bool {
        let has_fetched = self.firmware.fetch();
        let has_posted = !self.firmware.advance(self.now).is_empty();
        self.firmware.signal(self.now);
        has_fetched || has_posted
    }

    /// One turn, at the next time that has work. False if there is none.
    pub(crate) fn step(&mut self) -> bool {
        if self.turn() {
            return true;
        }
        let next = self.firmware.next_deadline();
        if next != Nanos::NEVER {
            self.now = self.now.max(next);
            self.turn();
        }
        next != Nanos::NEVER
    }

    pub(crate) fn settle(&mut self) {
        while self.step() {}
    }

    pub(crate) fn wait(&mut self, queue: u16) -> Done {
        let mut has_work = true;
        loop {
            if let Some(done) = self.reap(queue) {
                return done;
            }
            assert!(has_work, "no completion is coming on queue {queue}");
            has_work = self.step();
        }
    }

    fn run(&mut self, queue: u16, command: Cmd) -> Done {
        let cid = self.submit(queue, command);
        let done = self.wait(queue);
        assert_eq!((done.sq, done.cid), (queue, cid));
        done
    }

    pub(crate) fn admin(&mut self, command: Cmd) -> Done {
        self.run(0, command)
    }

    /// Runs a command on queue 1, and returns its status.
    pub(crate) fn io(&mut self, command: Cmd) -> u16 {
        self.run(1, command).status
    }

    pub(crate) fn fill_block(&mut self, lba: u64, byte: u8) {
        self.put(DATA, &[byte; 512]);
        assert_eq!(self.io(Cmd::on(0x01, lba, 1)), 0);
    }

    /// The one byte that fills a block.
    pub(crate) fn block(&mut self, lba: u64) -> u8 {
        self.put(DATA, &[0xee; 512]);
        assert_eq!(self.io(Cmd::on(0x02, lba, 1)), 0);
        let bytes = self.bytes(DATA, 512);
        assert_eq!(bytes, [bytes[0]; 512]);
        bytes[0]
    }

    pub(crate) fn log(&mut self, page: u32, bytes: u32) -> u16 {
        self.admin(Cmd::new(0x02).dw(1, u32::MAX).dw(10, (bytes / 4 - 1) << 16 | page)).status
    }

    pub(crate) fn set_feature(&mut self, feature: u32, value: u32) -> Done {
        self.admin(Cmd::new(0x09).dw(10, feature).dw(11, value))
    }

    pub(crate) fn get_feature(&mut self, feature: u32, argument: u32) -> Done {
        self.admin(Cmd::new(0x0a).dw(10, feature).dw(11, argument))
    }
}

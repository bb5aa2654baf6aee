//! What the configuration space and the MSI-X table let the function do.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use flashrig_flash::Nanos;

use crate::client::*;

const COMMAND: u64 = 4;
const POWER_STATE: u64 = 0x44;
const MESSAGE_CONTROL: u64 = 0x52;
const DEVICE_CONTROL: u64 = 0x68;
const MSI_X: u32 = 4;
const PENDING_BITS: u64 = 0x2000;

/// Writes that take the bus from the function, each with the write that gives it back.
const LOSSES_OF_THE_BUS: [(u64, u8, u8); 2] = [(COMMAND, 2, 6), (POWER_STATE, 3, 0)];

/// An enabled controller with no command yet, and with an event file for vector 0.
struct Host {
    client: Client,
    memory: File,
    event: File,
    server: Server,
}

impl Host {
    fn start(settings: &[(&str, &str)]) -> Self {
        let server = Server::with(settings);
        let (mut client, memory, event) = (server.connect(), memory("pci"), event());
        memory.set_len(0x6000).unwrap();
        client.call(MAP, &map(0, 0x6000), &[memory.as_fd()]).unwrap();
        client.call(SET_IRQS, &set_irqs(0, 1), &[event.as_fd()]).unwrap();
        let mut host = Self { client, memory, event, server };
        host.enable();
        host
    }

    fn enable(&mut self) {
        START[..4].iter().for_each(|&(at, value)| self.put(REGISTERS, at, &value.to_le_bytes()));
    }

    fn put(&mut self, region: u32, offset: u64, data: &[u8]) {
        self.client.call(WRITE, &write(region, offset, data), &[]).unwrap();
    }

    fn get(&mut self, region: u32, offset: u64) -> u32 {
        let reply = self.client.call(READ, &read(region, offset, 4), &[]).unwrap();
        u32::from_le_bytes(reply[16..].try_into().unwrap())
    }

    fn ring(&mut self, doorbell: u64, tail: u32) {
        self.put(REGISTERS, doorbell, &tail.to_le_bytes());
    }

    fn bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0; 0x6000];
        self.memory.read_exact_at(&mut bytes, 0).unwrap();
        bytes
    }

    /// The interrupts since the last call, once the drive has done all that it can.
    fn interrupts(&mut self) -> u64 {
        self.server.run_ahead(Nanos::micros(1_000_000_000));
        let mut count = [0; 8];
        self.event.read(&mut count).map_or(0, |_| u64::from_ne_bytes(count))
    }

    /// Makes I/O queues at 0x3000 and 0x4000 that share vector 0, and submits one command to them
    /// with a buffer at 0x5000.
    fn submit_io(&mut self, opcode: u32) {
        let command = |opcode, nsid, prp, cdw10, cdw11| {
            words(&[opcode, nsid, 0, 0, 0, 0, prp, 0, 0, 0, cdw10, cdw11, 0, 0, 0, 0])
        };
        let create =
            [command(5, 0, 0x4000, 0x3_0001, 3), command(1, 0, 0x3000, 0x3_0001, 0x1_0001)];
        self.memory.write_all_at(&create.concat(), 0).unwrap();
        self.memory.write_all_at(&command(opcode, 1, 0x5000, 0, 0), 0x3000).unwrap();
        self.memory.write_all_at(&[0xee; 512], 0x5000).unwrap();
        self.ring(0x1000, 2);
        assert!(self.interrupts() > 0);
        self.ring(0x1008, 1);
        self.server.run_ahead(Nanos::micros(1000));
    }
}

#[test]
fn without_the_bus_no_command_is_fetched() {
    let mut host = Host::start(&[]);
    let before = host.bytes();
    host.put(CONFIG, COMMAND, &[2]);
    host.ring(0x1000, 1);
    assert!(host.interrupts() == 0 && host.bytes() == before);
    assert_eq!(host.get(REGISTERS, 0x1c), 1);
    host.put(CONFIG, COMMAND, &[6]);
    assert_eq!(host.interrupts(), 1);
    assert_eq!(&host.bytes()[0x2004..][..4], b"test");
}

#[test]
fn without_the_bus_a_command_in_service_moves_no_data_and_its_completion_waits() {
    const WRITE: u32 = 1;
    const READ: u32 = 2;
    // The first has its data by the time the bus is taken, and the others have not.
    let cases = [
        (WRITE, ("nand.program", "10s"), 0x0001),
        (WRITE, ("faults.rules", "delay=100s"), 0x0009),
        (READ, ("faults.rules", "delay=100s"), 0x0009),
    ];
    for (opcode, slow, status) in cases {
        for (register, off, on) in LOSSES_OF_THE_BUS {
            let mut host = Host::start(&[slow, ("cache.size", "0")]);
            host.submit_io(opcode);
            host.put(CONFIG, register, &[off]);
            let before = host.bytes();
            assert!(host.interrupts() == 0 && host.bytes() == before, "{slow:?}, {register}");
            host.put(CONFIG, register, &[on]);
            assert_eq!(host.interrupts(), 1);
            let after = host.bytes();
            assert_eq!(u16::from_le_bytes([after[0x400e], after[0x400f]]) & 0xfff, status);
            assert!(after[0x5000..] == before[0x5000..]);
        }
    }
}

#[test]
fn a_reset_takes_the_bus_and_drops_what_waited_for_it() {
    let resets: [fn(&mut Host); 2] = [
        |host| host.put(CONFIG, DEVICE_CONTROL, &[0, 0x80]),
        |host| _ = host.client.call(13, &[], &[]).unwrap(),
    ];
    for reset in resets {
        let mut host = Host::start(&[("faults.rules", "delay=100s")]);
        host.submit_io(2);
        host.put(CONFIG, COMMAND, &[2]);
        assert_eq!(host.interrupts(), 0);
        reset(&mut host);
        assert_eq!(host.get(CONFIG, COMMAND) & 0xffff, 0);
        let before = host.bytes();
        host.put(CONFIG, COMMAND, &[2]);
        host.enable();
        host.ring(0x1000, 1);
        assert!(host.interrupts() == 0 && host.bytes() == before);
        host.put(REGISTERS, 0x14, &[0; 4]);
        host.put(CONFIG, COMMAND, &[6]);
        assert!(host.interrupts() == 0 && host.bytes() == before);
    }
}

#[test]
fn no_bar_answers_without_memory_space_or_in_d3() {
    for (register, off, on) in [(COMMAND, 4, 6), (POWER_STATE, 3, 0)] {
        let mut host = Host::start(&[]);
        let places = [(REGISTERS, 0x24), (PMR, 0), (MSI_X, 0)];
        host.put(CONFIG, register, &[off]);
        for (region, offset) in places {
            host.put(region, offset, &[7; 4]);
            assert_eq!(host.get(region, offset), u32::MAX);
        }
        host.put(CONFIG, register, &[on]);
        assert_eq!(places.map(|(region, offset)| host.get(region, offset)), [0x3f_003f, 0, 0]);
    }
}

#[test]
fn d1_and_d2_are_not_entered() {
    let mut host = Host::start(&[]);
    for (state, reads) in [(1, 8), (2, 8), (3, 11), (2, 11), (0, 8)] {
        host.put(CONFIG, POWER_STATE, &[state]);
        assert_eq!(host.get(CONFIG, POWER_STATE), reads);
    }
}

#[test]
fn a_masked_vector_is_pending_and_is_sent_once_when_unmasked() {
    let masks: [fn(&mut Host, bool); 3] = [
        |host, on| host.put(MSI_X, 12, &[on.into(), 0, 0, 0]),
        |host, on| host.put(CONFIG, MESSAGE_CONTROL, &[0, if on { 0xc0 } else { 0x80 }]),
        |host, on| {
            let action = words(&[20, if on { 0x09 } else { 0x11 }, 2, 0, 1]);
            host.client.call(SET_IRQS, &action, &[]).unwrap();
        },
    ];
    for mask in masks {
        let mut host = Host::start(&[]);
        mask(&mut host, true);
        host.ring(0x1000, 2);
        assert_eq!((host.interrupts(), host.get(MSI_X, PENDING_BITS)), (0, 1));
        host.put(MSI_X, PENDING_BITS, &[0xfe; 4]);
        // Unmasking is not enough without the bus.
        host.put(CONFIG, COMMAND, &[2]);
        mask(&mut host, false);
        assert_eq!((host.interrupts(), host.get(MSI_X, PENDING_BITS)), (0, 1));
        host.put(CONFIG, COMMAND, &[6]);
        assert_eq!((host.interrupts(), host.get(MSI_X, PENDING_BITS)), (1, 0));

        // A controller reset removes the cause.
        mask(&mut host, true);
        host.ring(0x1000, 3);
        assert_eq!((host.interrupts(), host.get(MSI_X, PENDING_BITS)), (0, 1));
        host.put(REGISTERS, 0x14, &[0; 4]);
        mask(&mut host, false);
        assert_eq!((host.interrupts(), host.get(MSI_X, PENDING_BITS)), (0, 0));
    }
}

#[test]
fn a_vector_is_masked_and_pending_until_it_has_its_event_file() {
    let mut host = Host::start(&[]);
    host.client.call(SET_IRQS, &set_irqs(0, 0), &[]).unwrap();
    host.put(CONFIG, MESSAGE_CONTROL, &[0, 0x80]);
    host.put(MSI_X, 0, &words(&[0xfee0_0000, 0, 0x41]));
    host.ring(0x1000, 1);
    assert_eq!(host.interrupts(), 0);
    assert_eq!([0, 8, 12, PENDING_BITS].map(|at| host.get(MSI_X, at)), [0xfee0_0000, 0x41, 1, 1]);
    host.client.call(SET_IRQS, &set_irqs(0, 1), &[host.event.as_fd()]).unwrap();
    assert_eq!((host.interrupts(), host.get(MSI_X, 12)), (1, 0));
}

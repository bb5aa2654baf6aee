//! Well-formed requests.

use vhost::VhostBackend;
use vhost::vhost_user::VhostUserFrontend;
use vhost::vhost_user::message::VhostUserConfigFlags;

use crate::front_end::*;
use crate::{Server, eventually, pattern};

fn segment(sector: u64, sectors: u32, flags: u32) -> Vec<u8> {
    [&sector.to_le_bytes()[..], &sectors.to_le_bytes(), &flags.to_le_bytes()].concat()
}

#[test]
fn the_disk_describes_its_drive() {
    let server = Server::start("default", &[("controller.queues", "5")]);
    let mut guest = Guest::boot(&server, 0);
    let flags = VhostUserConfigFlags::empty();
    let (_, config) = guest.socket.get_config(0, 96, flags, &[0; 96]).unwrap();
    assert_eq!(config[..8], 131_072u64.to_le_bytes());
    assert_eq!(config[20..25], [0, 2, 0, 0, 3]);
    assert_eq!(config[34..36], [5, 0]);
    assert_eq!(guest.send(8, 0, &[0xee; 20]), 0);
    assert_eq!(guest.get(DATA, 20), b"serial-0\0\0\0\0\0\0\0\0\0\0\0\0");
    assert_eq!(guest.send(99, 0, &[]), 2);

    for (protected, flush) in [("false", CAN_FLUSH), ("true", 0)] {
        let server = Server::start("default", &[("cache.protected", protected)]);
        assert_eq!(Guest::boot(&server, 0).socket.get_features().unwrap() & CAN_FLUSH, flush);
    }
}

#[test]
fn a_long_transfer_is_split_even_if_one_command_is_served_at_a_time() {
    for commands in ["1", "256"] {
        let server = Server::start("ram", &[("controller.commands", commands)]);
        let mut guest = Guest::boot(&server, 0);
        let data = pattern(1, (3 << 20) + 512);
        assert_eq!(guest.send(WRITE, 7, &data), 0);
        assert!(guest.read(7, data.len()) == data);
        assert!(guest.read(7 + 4096, 512) == data[2 << 20..][..512]);
        assert_eq!((server.stats().writes, server.stats().reads), (4, 5));

        // One that ends past the disk writes nothing.
        assert_eq!(guest.send(WRITE, 131_072 - 4096, &data), 1);
        assert_eq!(server.stats().writes, 4);
    }
}

#[test]
fn header_data_and_status_may_be_cut_anywhere() {
    let server = Server::start("ram", &[]);
    let mut guest = Guest::boot(&server, 0);
    let data = pattern(2, 1024);
    guest.put(DATA, &[[1u64, 3].map(u64::to_le_bytes).as_flattened(), &data].concat());
    guest.describe(0, (16 * 100, 64, INDIRECT, 0));
    guest.describe(100, (DATA, 5, NEXT, 2));
    guest.describe(102, (DATA + 5, 700, NEXT, 1));
    guest.describe(101, (DATA + 705, 335, NEXT, 3));
    guest.describe(103, (HEADERS + 16, 1, WRITABLE, 0));
    assert_eq!(guest.run_prepared(), 0);
    assert!(guest.read(3, 1024) == data);
}

#[test]
fn discard_and_write_zeroes_clear_their_ranges_alone() {
    for (block_size, unaligned) in [("512", 0), ("4096", 1)] {
        let server = Server::start("default", &[("namespace.block_size", block_size)]);
        let mut guest = Guest::boot(&server, 0);
        let mut data = pattern(3, 64 << 10);
        assert_eq!(guest.send(WRITE, 0, &data), 0);
        assert_eq!(guest.send(DISCARD, 0, &[segment(8, 8, 0), segment(32, 16, 0)].concat()), 0);
        assert_eq!(guest.send(WRITE_ZEROES, 0, &segment(64, 8, 1)), 0);
        assert_eq!(guest.send(DISCARD, 0, &segment(0, 8, 1)), 2);
        assert_eq!(guest.send(WRITE_ZEROES, 0, &segment(0, 8, 2)), 2);
        assert_eq!(guest.send(DISCARD, 0, &[segment(0, 8, 0), segment(131_072, 8, 0)].concat()), 1);
        assert_eq!(guest.send(WRITE_ZEROES, 0, &segment(65, 1, 0)), unaligned);
        assert_eq!(guest.send(FLUSH, 0, &[]), 0);
        for sectors in [8..16, 32..48, 64..72] {
            data[sectors.start * 512..sectors.end * 512].fill(0);
        }
        assert!(guest.read(0, data.len()) == data);
    }
}

#[test]
fn a_sleeping_drive_is_kicked_and_a_suppressed_interrupt_is_not_counted() {
    for declined in [0, EVENT_IDX] {
        let server = Server::start("ram", &[]);
        let mut guest = Guest::boot(&server, declined);
        guest.call.read().unwrap();
        for (round, is_wanted) in (0..).zip([true, false, false, true]) {
            guest.store(AVAIL, u16::from(!is_wanted && declined != 0));
            guest.store(USED_EVENT, if is_wanted || declined != 0 { round } else { 999 });
            // Long enough for the firmware to fall asleep.
            std::thread::sleep(std::time::Duration::from_millis(10));
            let before = server.stats().interrupts;
            std::thread::sleep(std::time::Duration::from_millis(10));
            guest.read(0, 512);
            assert_eq!(server.stats().interrupts - before, u64::from(is_wanted));
            assert_eq!(guest.call.read().is_ok(), is_wanted);
        }
    }
}

#[test]
fn the_indexes_wrap() {
    let server = Server::start("ram", &[]);
    let mut guest = Guest::boot(&server, 0);
    let heads = || (0..ENTRIES / 3).map(|slot| 3 * slot);
    heads().for_each(|head| guest.prepare(head, READ, 0, DATA, 512));
    for _ in 0..3200 {
        heads().for_each(|head| guest.offer(head));
        heads().for_each(|_| assert_eq!(eventually(|| guest.reap()).1, 0));
    }
    assert_eq!((guest.stop(), server.stats().reads), (67_200 - 65_536, 67_200));
}

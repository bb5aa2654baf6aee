//! Stops, reconnections and power cuts, with requests in service.

use vhost::vhost_user::{Frontend, VhostUserFrontend};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo};

use crate::front_end::*;
use crate::{Server, eventually, pattern};

const SLOW_WRITES: &[(&str, &str)] = &[("cache.size", "0"), ("nand.program", "300ms")];

/// Leaves writes 0 and 6 in service, behind which read 3 has ended.
fn overtake(guest: &mut Guest) {
    guest.put(DATA + (1 << 20), &pattern(1, 8192));
    guest.prepare(0, WRITE, 0, DATA + (1 << 20), 4096);
    guest.prepare(6, WRITE, 8, DATA + (1 << 20) + 4096, 4096);
    guest.prepare(3, READ, 800, DATA, 512);
    [0, 6, 3].into_iter().for_each(|head| guest.offer(head));
    assert_eq!(eventually(|| guest.reap()), (3, 0));
}

/// Both writes end once, and nothing else does.
fn expect_the_writes(guest: &mut Guest) {
    let mut ended = [(); 2].map(|()| eventually(|| guest.reap()));
    ended.sort_unstable();
    assert_eq!(ended, [(0, 0), (6, 0)]);
    assert!(guest.read(0, 8192) == pattern(1, 8192));
    assert_eq!((guest.stop(), guest.reap()), (4, None));
}

#[test]
fn a_stop_waits_for_the_requests_in_service_and_takes_no_more() {
    let server = Server::start("default", SLOW_WRITES);
    let mut guest = Guest::boot(&server, 0);
    overtake(&mut guest);
    assert_eq!((guest.stop(), guest.load(USED + 2)), (3, 3));
    guest.start();
    expect_the_writes(&mut guest);

    guest.offer(3);
    guest.kick();
    assert_eq!((server.stats().reads, guest.reap()), (2, None));
    guest.start();
    assert_eq!(eventually(|| guest.reap()), (3, 0));
    assert_eq!((server.stats().reads, server.stats().writes), (3, 2));
}

#[test]
fn a_reconnection_redoes_only_what_had_not_ended() {
    for is_new_process in [false, true] {
        let mut server = Server::start("default", SLOW_WRITES);
        let mut guest = Guest::boot(&server, 0);
        overtake(&mut guest);
        if is_new_process {
            drop(server);
            server = Server::start("default", SLOW_WRITES);
        }
        guest.reconnect(&server);
        expect_the_writes(&mut guest);
    }
}

#[test]
fn a_power_cut_redoes_the_requests_in_service() {
    let server = Server::start("default", SLOW_WRITES);
    let mut guest = Guest::boot(&server, 0);
    overtake(&mut guest);
    server.cut_power();
    expect_the_writes(&mut guest);
}

fn expect_failing_writes_until_a_restart(guest: &mut Guest) {
    assert_eq!((guest.send(WRITE, 0, &[1; 512]), guest.send(FLUSH, 0, &[])), (1, 1));
    guest.read(0, 512);
    // A pause of the VM mends nothing.
    guest.stop();
    guest.start();
    assert_eq!(guest.send(WRITE, 0, &[1; 512]), 1);
    guest.restart_device();
    assert_eq!((guest.send(WRITE, 0, &[1; 512]), guest.send(FLUSH, 0, &[])), (0, 0));
}

#[test]
fn writes_fail_once_a_power_cut_has_lost_some() {
    let server = Server::start("default", &[("nand.program", "300ms")]);
    let mut guest = Guest::boot(&server, 0);
    assert_eq!((guest.send(WRITE, 0, &[7; 512]), guest.send(FLUSH, 0, &[])), (0, 0));
    server.cut_power();
    assert_eq!(guest.send(WRITE, 8, &pattern(2, 1 << 20)), 0);
    server.cut_power();
    assert_eq!(guest.read(0, 512), [7; 512]);
    expect_failing_writes_until_a_restart(&mut guest);
}

#[test]
fn a_driver_that_cannot_flush_loses_no_write() {
    let server = Server::start("default", &[("nand.program", "100ms")]);
    let mut guest = Guest::boot(&server, CAN_FLUSH);
    assert_eq!(guest.send(WRITE, 0, &[7; 512]), 0);
    server.cut_power();
    assert_eq!(guest.read(0, 512), [7; 512]);
    assert_eq!(guest.send(WRITE, 0, &[8; 512]), 0);
}

#[test]
fn writes_fail_if_unflushed_ones_ended_with_their_process() {
    let servers = [(); 3].map(|()| Server::start("default", &[]));
    let mut guest = Guest::boot(&servers[0], 0);
    assert_eq!(guest.send(WRITE, 0, &[7; 512]), 0);
    guest.reconnect(&servers[0]);
    assert_eq!(guest.send(FLUSH, 0, &[]), 0);
    guest.reconnect(&servers[1]);
    assert_eq!(guest.send(WRITE, 0, &[7; 512]), 0);
    guest.reconnect(&servers[2]);
    expect_failing_writes_until_a_restart(&mut guest);
}

#[test]
fn one_front_end_has_the_disk_at_a_time() {
    let server = Server::start("ram", &[]);
    let mut first = Guest::boot(&server, 0);
    let second = Frontend::connect(server.socket(), 1).unwrap();
    second.set_owner().unwrap();
    assert!(second.get_features().is_err());
    assert_eq!(first.send(WRITE, 0, &[7; 512]), 0);
    drop(first);
    assert_eq!(Guest::boot(&server, 0).read(0, 512), [7; 512]);
}

#[test]
fn memory_regions_come_and_go_one_by_one_up_to_the_announced_number() {
    let server = Server::start("ram", &[]);
    let mut guest = Guest::boot(&server, 0);
    assert_eq!(guest.send(WRITE, 0, &[7; 512]), 0);
    assert_eq!(guest.socket.get_max_mem_slots().unwrap(), 512);
    // Each is another view of the page at DATA.
    let page = VhostUserMemoryRegionInfo { mmap_offset: DATA, ..guest.region(4096) };
    let slot = |number: u64| {
        let address = number << 32;
        VhostUserMemoryRegionInfo { guest_phys_addr: address, userspace_addr: address, ..page }
    };
    (1..512).for_each(|number| _ = guest.socket.add_mem_region(&slot(number)).unwrap());
    let read_into = |guest: &mut Guest, number: u64| {
        guest.put(DATA, &[0; 512]);
        guest.prepare(0, READ, 0, number << 32, 512);
        (guest.run_prepared(), guest.get(DATA, 1)[0])
    };
    assert_eq!(read_into(&mut guest, 511), (0, 7));
    guest.socket.remove_mem_region(&slot(511)).unwrap();
    assert_eq!([511, 510].map(|number| read_into(&mut guest, number)), [(1, 0), (0, 7)]);
    guest.socket.add_mem_region(&slot(512)).unwrap();
    assert!(guest.socket.add_mem_region(&slot(513)).is_err());
}

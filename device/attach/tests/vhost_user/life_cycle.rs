//! Stops, reconnections and power cuts, with requests in service.

use vhost::VhostBackend;
use vhost::vhost_user::Frontend;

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

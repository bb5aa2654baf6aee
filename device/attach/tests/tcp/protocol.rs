//! Hosts that keep to the protocol.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::host::*;

const KEEP_ALIVE: [u8; 64] = {
    let mut command = [0; 64];
    command[0] = 0x18;
    command
};

#[test]
fn a_read_does_not_overtake_a_write_that_waits_for_its_data() {
    let server = Server::start(1);
    let (_admin, mut queue) = server.queues(true);
    queue.send(4, &io(WRITE, BY_TRANSPORT, 1024), &[]);
    queue.send(4, &io(READ, BY_TRANSPORT, 1024), &[]);
    let request = fields::<16>(&[(0, &[7]), (9, &[4])]);
    assert_eq!(queue.receive().unwrap(), queue.pdu(9, &request, &[]));
    sleep(Duration::from_millis(20));
    queue.send(6, &fields::<16>(&[(0, &[7]), (9, &[2])]), &[1; 512]);
    queue.send(6, &fields::<16>(&[(0, &[7]), (5, &[2]), (9, &[2])]), &[2; 512]);
    let data = std::iter::from_fn(|| queue.receive()).find(|pdu| pdu[0] == 7).unwrap();
    assert_eq!(data[28..1052], [[1; 512], [2; 512]].concat());
}

#[test]
fn a_wrong_command_fails_alone() {
    let server = Server::start(1);
    let (mut admin, mut queue) = server.queues(true);
    let mut damaged = queue.pdu(4, &io(WRITE, IN_CAPSULE, 512), &[1; 512]);
    damaged[100] ^= 1;
    std::io::Write::write_all(&mut queue.socket, &damaged).unwrap();
    assert_eq!(queue.completion().0, 0x22);
    assert_eq!(queue.run(&io(WRITE, IN_CAPSULE, 1024), &[1; 512]).0, 0x400f);
    assert_eq!(queue.run(&io(WRITE, BY_TRANSPORT, u32::MAX), &[]).0, 0x4002);
    assert_eq!(queue.run(&io(READ, 0x20, 512), &[]).0, 0x4011);
    queue.send(4, &io(READ, BY_TRANSPORT, 512), &[]);
    assert_eq!(queue.data(), [0; 512]);
    for pcie_only in [0x00, 0x01, 0x04, 0x05, 0x7c] {
        assert_eq!(admin.run(&fields(&[(0, &[pcie_only])]), &[]).0, 0x4001);
    }
}

#[test]
fn connect_names_the_wrong_field() {
    let server = Server::start(1);
    let ((mut admin, id), mut wire) = (server.admin(0), server.initialized(false));
    assert_eq!(wire.run(&KEEP_ALIVE, &[]).0, 0x400c);
    assert_eq!(wire.connect("nqn.other", 0, 0xffff, 0), (0x4182, 0x1_0100));
    assert_eq!(wire.connect(&server.nqn, 1, id + 1, 0), (0x4182, 0x1_0010));
    assert_eq!(wire.connect(&server.nqn, 65, id, 0), (0x4182, 42));
    assert_eq!(wire.connect(&server.nqn, 64, id, 0), (0, id.into()));
    assert_eq!(server.initialized(false).connect(&server.nqn, 64, id, 0).0, 0x400c);
    assert_eq!(wire.connect(&server.nqn, 2, id, 0).0, 0x400c);

    // A reset takes the I/O queues, and leaves the admin queue.
    admin.configure(0);
    assert_eq!(wire.receive(), None);
    assert_eq!(admin.run(&KEEP_ALIVE, &[]).0, 0x400c);
    assert_eq!(server.initialized(false).connect(&server.nqn, 1, id, 0), (0x4182, 42));
}

#[test]
fn an_io_queue_repeats_its_hosts_name_and_may_leave_out_its_id() {
    let server = Server::start(1);
    let ((_admin, id), mut wire) = (server.admin(0), server.initialized(false));
    let (command, data) = connect(&server.nqn, 1, id, 0);
    let cases = [(512..513, 1, (0x4182, 0x1_0200)), (0..1, 1, (0x4182, 0x1_0000))];
    for (field, byte, answer) in cases.into_iter().chain([(0..16, 0, (0, id.into()))]) {
        let mut data = data;
        data[field].fill(byte);
        assert_eq!(wire.run(&command, &data), answer);
    }
}

#[test]
fn controllers_are_limited_and_reused() {
    let server = Server::start(1);
    let mut admins: Vec<_> = (0..32).map(|_| server.admin(0)).collect();
    let mut late = server.initialized(false);
    assert_eq!(late.connect(&server.nqn, 0, 0xffff, 0).0, 0x181);
    let (mut admin, id) = admins.swap_remove(9);
    admin.send(2, &[0; 16], &[]);
    assert_eq!(admin.receive(), None);
    assert_eq!(late.connect(&server.nqn, 0, 0xffff, 0), (0, id.into()));
}

#[test]
fn silence_ends_an_association_by_the_drives_clock() {
    let (server, slowed) = (Server::start(1), Server::start(500));
    let (mut patient, _) = slowed.admin(100);
    let ((mut admin, id), mut queue) = (server.admin(1000), server.initialized(false));
    assert_eq!(queue.connect(&server.nqn, 1, id, 0).0, 0);

    // To the clock, this is a breakpoint.
    server.remote.call(|_| sleep(Duration::from_secs(3)));
    let start = Instant::now();
    assert_eq!(admin.run(&KEEP_ALIVE, &[]).0, 0);
    assert_eq!((queue.receive(), admin.receive()), (None, None));
    assert!(start.elapsed() > Duration::from_secs(1));
    assert_eq!(patient.run(&KEEP_ALIVE, &[]).0, 0);
}

#[test]
fn a_power_cut_ends_the_association_and_keeps_flushed_data() {
    let server = Server::start(1);
    let (mut admin, mut queue) = server.queues(false);
    assert_eq!(queue.run(&io(WRITE, IN_CAPSULE, 512), &[5; 512]).0, 0);
    assert_eq!(queue.run(&fields(&[(4, &[1])]), &[]).0, 0);
    server.remote.call(|runner| runner.drives()[0].power_cut(0).unwrap()).unwrap();
    assert_eq!((queue.receive(), admin.receive()), (None, None));

    let (_admin, mut queue) = server.queues(false);
    queue.send(4, &io(READ, BY_TRANSPORT, 512), &[]);
    assert_eq!(queue.data(), [5; 512]);
}

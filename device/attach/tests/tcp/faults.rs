//! Hosts that break the protocol, stall or vanish, each beside one that must not notice.

use std::io::Write;

use crate::host::*;

#[test]
fn a_malformed_pdu_ends_its_connection_with_the_reason() {
    let server = Server::start(1);
    let (_admin, mut bystander) = server.queues(false);
    let data = |ttag, offset: u8| fields::<16>(&[(0, &[7, 0, ttag]), (4, &[offset]), (9, &[2])]);
    let wrong_digest = [&[4, 1, 72, 0, 76, 0, 0, 0][..], &[0; 64], &[9; 4]].concat();
    let cases = [
        (vec![8, 1, 24, 0, 28, 0, 0, 0], (1, 0)),
        (vec![4, 0, 72, 0, 72, 0, 0, 0], (1, 1)),
        (vec![4, 1, 71, 0, 76, 0, 0, 0], (1, 2)),
        (vec![4, 3, 72, 8, 99, 0, 0, 0], (1, 3)),
        (vec![4, 1, 72, 0, 0, 0, 0, 0], (1, 4)),
        (vec![4, 3, 72, 76, 255, 255, 255, 255], (5, 0)),
        (wrong_digest, (3, 9)),
        (bystander.pdu(0, &[0; 120], &[]), (2, 0)),
    ];
    for (bytes, reason) in cases {
        let (_admin, mut queue) = server.queues(true);
        queue.socket.write_all(&bytes).unwrap();
        assert_eq!(queue.termination(), reason, "{bytes:?}");
    }
    for (header, reason) in [(data(1, 0), (1, 10)), (data(0, 4), (4, 0))] {
        let (_admin, mut queue) = server.queues(true);
        queue.send(4, &io(WRITE, BY_TRANSPORT, 512), &[]);
        assert_eq!(queue.receive().unwrap()[0], 9);
        queue.send(6, &header, &[0; 512]);
        assert_eq!(queue.termination(), reason);
    }
    bystander.assert_works();
}

#[test]
fn a_stalled_host_holds_little_and_can_go_on() {
    let server = Server::start(1);
    let (_admin, mut bystander) = server.queues(false);
    let ((_a, mut reader), (_b, mut writer)) = (server.queues(false), server.queues(false));
    for _ in 0..120 {
        reader.send(4, &io(READ, BY_TRANSPORT, 1 << 20), &[]);
        writer.send(4, &io(WRITE, BY_TRANSPORT, 1 << 20), &[]);
    }
    (0..500).for_each(|_| bystander.assert_works());
    // The sockets' own buffers hold some more than the target's 4 MiB.
    let served = server.remote.call(|runner| runner.drives()[0].stats().reads).unwrap() - 500;
    assert!(served < 48, "{served} MiB were read for a host that takes none");
    (0..120).for_each(|_| assert_eq!(reader.data().len(), 1 << 20));

    // The writer has been asked for 4 MiB, and now overfills its queue.
    (0..9).for_each(|_| writer.send(4, &io(WRITE, BY_TRANSPORT, 512), &[]));
    (0..4).for_each(|_| assert_eq!(writer.receive().unwrap()[0], 9));
    assert_eq!(writer.termination(), (2, 0));
}

#[test]
fn a_connection_must_finish_its_handshake() {
    let server = Server::start(1);
    let (_admin, mut bystander) = server.queues(false);
    let mut idle = [server.open(), server.initialized(false)];
    idle.iter_mut().for_each(|wire| assert_eq!(wire.receive(), None));
    bystander.assert_works();
    server.queues(false).1.assert_works();
}

/// Connects so many hosts with 64 I/O queues each, and has every queue carry data.
fn connect_hosts(server: &Server, hosts: usize) -> Vec<Wire> {
    let mut wires = Vec::new();
    for _ in 0..hosts {
        let (admin, id) = server.admin(0);
        wires.push(admin);
        for queue in 1..=64 {
            let mut wire = server.initialized(false);
            assert_eq!(wire.connect(&server.nqn, queue, id, 0).0, 0);
            wire.assert_works();
            wires.push(wire);
        }
    }
    wires
}

#[test]
fn five_hosts_have_all_their_queues() {
    let server = Server::start(1);
    connect_hosts(&server, 5)[1].assert_works();
}

mod long {
    use super::*;

    #[test]
    fn as_many_hosts_as_a_drive_takes_have_all_their_queues() {
        let server = Server::start(1);
        connect_hosts(&server, 32)[1].assert_works();
    }
}

//! What only a fabrics controller has, and what a discovery controller has.

use crate::host::*;

const IDENTIFY: u8 = 0x06;
const SET: u8 = 0x09;
const GET: u8 = 0x0a;

#[test]
fn identify_tells_of_the_fabric() {
    let server = Server::start(1);
    let (mut wire, id) = server.admin(0);
    wire.send(4, &admin(IDENTIFY, 1, 0, 4096), &[]);
    let identity = wire.data();
    let fields: [(_, _, &[u8]); 7] = [
        ("cmic, mdts and cntlid", 76, &[2, 8, id as u8, 0]),
        ("ctratt", 96, &[0x3d, 0, 0, 0]),
        ("oacs", 256, &[2, 0]),
        ("kas", 320, &[10, 0]),
        ("maxcmd", 514, &[0, 1]),
        ("sgls", 536, &[1, 0, 0x34, 0]),
        ("ioccsz to ofcs", 1792, &[4, 4, 0, 0, 1, 0, 0, 0, 0, 0, 0, 1, 0, 0]),
    ];
    for (name, offset, bytes) in fields {
        assert_eq!(&identity[offset..][..bytes.len()], bytes, "{name}");
    }
}

#[test]
fn the_host_identifier_is_that_of_connect() {
    let server = Server::start(1);
    let (mut wire, _) = server.admin(0);
    wire.send(4, &admin(GET, 0x81, 1, 16), &[]);
    assert_eq!(wire.data(), b"sixteen bytes id");
    let cases = [
        (admin(GET, 0x81, 0, 8), 0x4002),
        (admin(GET, 0x81, 1, 8), 0x400f),
        (admin(SET, 0x81, 0, 8), 0x4002),
        (admin(SET, 0x81, 1, 16), 0x400c),
    ];
    assert_eq!(cases.map(|case| wire.run(&case.0, &[]).0), cases.map(|case| case.1));
}

#[test]
fn the_keep_alive_timer_is_rounded_up_to_seconds() {
    let server = Server::start(1);
    let (mut wire, _) = server.admin(60_001);
    let mut in_namespace = admin(SET, 0x0f, 0, 0);
    in_namespace[4] = 1;
    let cases = [
        (admin(GET, 0x0f, 0, 0), (0, 61_000)),
        (admin(SET, 0x0f, 89_500, 0), (0, 0)),
        (in_namespace, (0x410f, 0)),
        (admin(SET, 0x8000_000f, 0, 0), (0x410d, 0)),
        (admin(GET, 0x0f, 0, 0), (0, 90_000)),
        (admin(GET, 0x10f, 0, 0), (0, 120_000)),
        (admin(GET, 0x30f, 0, 0), (0, 4)),
    ];
    assert_eq!(cases.map(|case| wire.run(&case.0, &[])), cases.map(|case| case.1));
}

#[test]
fn predictable_latency_needs_no_buffer() {
    let server = Server::start(1);
    let (mut wire, mut enable) = (server.admin(0).0, admin(SET, 0x13, 1, 0));
    enable[48] = 1;
    assert_eq!([enable, admin(GET, 0x13, 1, 0)].map(|it| wire.run(&it, &[])), [(0, 0), (0, 1)]);
}

#[test]
fn a_discovery_controller_can_be_kept_for_its_notices() {
    let server = Server::start(1);
    let mut wire = server.initialized(false);
    assert_eq!(wire.connect(DISCOVERY, 0, 0xffff, 60_000).0, 0);
    wire.configure(0x46_0001);
    wire.send(4, &admin(IDENTIFY, 1, 0, 4096), &[]);
    assert_eq!(wire.data()[92..96], [0, 0, 0, 0x80]);
    wire.send(4, &admin(0x0c, 0, 0, 0), &[]);
    let mut misaligned = admin(0x02, 0x70, 0, 4);
    misaligned[48] = 2;
    let cases = [
        (admin(SET, 0x0b, u32::MAX, 0), (0, 0)),
        (admin(GET, 0x0b, 0, 0), (0, 1 << 31)),
        (admin(GET, 0x81, 1, 16), (0x4002, 0)),
        (admin(0x0c, 0, 0, 0), (0x4105, 0)),
        (misaligned, (0x4002, 0)),
    ];
    assert_eq!(cases.map(|case| wire.run(&case.0, &[])), cases.map(|case| case.1));
}

//! A front end whose messages, and the files that come with them, may be anything.

use std::fs::File;
use std::io::Read;
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;

use flashrig_fuzz::{Rng, mutate, pick};
use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::{MemfdFlags, memfd_create};
use vhost::VhostBackend;
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use crate::Server;
use crate::front_end::*;
use crate::hostile::message;

/// The files of a case, by their place.
const GUEST: usize = 0;
const INFLIGHT: usize = 1;
const KICK: usize = 2;
const CALL: usize = 3;

/// A request, its body in 64-bit words, and its file.
type Step = (u32, &'static [u64], Option<usize>);

/// Sets a ring up in QEMU's order, with the first [`IN_ORDER`] of them.
const STEPS: [Step; 23] = [
    (1, &[], None),
    (16, &[0x9209], None),
    (3, &[], None),
    (2, &[1 << 32 | 1 << 30 | EVENT_IDX], None),
    (32, &[2 << 20, 0, 64 << 16 | 1], Some(INFLIGHT)),
    (5, &[1, 0, MEMORY, 0, 0], Some(GUEST)),
    (8, &[64 << 32], None),
    (10, &[0], None),
    (9, &[0, 0, USED, AVAIL, 0], None),
    (12, &[0], Some(KICK)),
    (13, &[0], Some(CALL)),
    (18, &[1 << 32], None),
    (11, &[0], None),
    (14, &[0], Some(CALL)),
    (13, &[0x100], None),
    (15, &[], None),
    (17, &[], None),
    (24, &[12 << 32, 0, 0], None),
    (31, &[0, 0, 64 << 16 | 1], None),
    (36, &[], None),
    (37, &[0, MEMORY, MEMORY, MEMORY, 0], Some(GUEST)),
    (38, &[0, MEMORY, MEMORY, MEMORY, 0], None),
    (38, &[0, 0, MEMORY, 0, 0], None),
];
const IN_ORDER: usize = 12;

/// A ring with one read on offer, an inflight buffer with any requests in service, and two events.
fn files(random: &mut Rng) -> [File; 4] {
    let [guest, inflight] = [(); 2].map(|()| {
        let file = File::from(memfd_create("lent", MemfdFlags::CLOEXEC).unwrap());
        file.set_len(MEMORY).map(|()| file).unwrap()
    });
    let chain = [HEADERS, 0x1_0001_0000_0010, DATA, 0x2_0000_0201];
    guest.write_all_at(chain.map(u64::to_le_bytes).as_flattened(), 0).unwrap();
    guest.write_all_at(&[0, 0, 1], AVAIL).unwrap();
    let mut ledger = [&b"FRL1"[..], &[0; 8188]].concat();
    for _ in 0..random.u8(..4) {
        let end = pick(random, &[64, 2400, 8192]);
        mutate(random, &mut ledger[..end]);
    }
    inflight.write_all_at(&ledger, 0).unwrap();
    let event = |count| File::from(eventfd(count, EventfdFlags::CLOEXEC).unwrap());
    [guest, inflight, event(1), event(0)]
}

fn send(peer: &UnixStream, random: &mut Rng, (request, body, file): Step, files: &[File]) {
    let mut body = Vec::from_iter(body.iter().flat_map(|word| word.to_le_bytes()));
    let (mut request, mut size, mut sent) = (request, body.len() as u32, Vec::from_iter(file));
    match random.u8(..80) {
        0 => request = random.u32(..45),
        1 => size = random.u32(..) >> random.u8(..32),
        2 => sent = vec![random.usize(..files.len()); pick(random, &[0, 1, 1, 2, 40])],
        3 => files[random.usize(..KICK)].set_len(pick(random, &[0, 4096, 1 << 50])).unwrap(),
        4..10 => mutate(random, &mut body),
        _ => {}
    }
    let sent = Vec::from_iter(sent.iter().map(|&place| files[place].as_raw_fd()));
    let _ = peer.send_with_fds(&[&message(request, size, &body)[..]], &sent);
}

#[test]
fn fuzz_vhost_user_messages() {
    let server = Server::start("ram", &[]);
    let mut guest = Guest::boot(&server, 0);
    assert_eq!(guest.send(WRITE, 0, &[7; 512]), 0);
    // Memory that its file does not have.
    assert!(guest.socket.set_mem_table(&[guest.region(2 * MEMORY)]).is_err());
    assert!(guest.socket.get_features().is_err());

    flashrig_fuzz::run(150, |random| {
        let (files, reads) = (files(random), server.stats().reads);
        let mut peer = UnixStream::connect(server.socket()).unwrap();
        for &step in &STEPS[..IN_ORDER] {
            if random.u8(..30) > 0 {
                send(&peer, random, step, &files);
            }
        }
        for _ in 0..random.u8(..12) {
            let step = pick(random, &STEPS);
            send(&peer, random, step, &files);
        }
        let _ = peer.shutdown(Shutdown::Write);
        let _ = peer.read_to_end(&mut Vec::new());
        server.stats().reads > reads
    });
    assert_eq!(Guest::boot(&server, 0).read(0, 512), [7; 512]);
}

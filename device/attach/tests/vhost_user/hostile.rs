//! Guests and front ends that break the rules.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use flashrig_fuzz::{mutate, number, pick};

use crate::front_end::*;
use crate::{Server, pattern};

pub(crate) fn message(request: u32, size: u32, body: &[u8]) -> Vec<u8> {
    [[request, 1, size].map(u32::to_le_bytes).as_flattened(), body].concat()
}

#[test]
fn a_bad_request_fails_alone() {
    let server = Server::start("ram", &[]);
    let mut guest = Guest::boot(&server, 0);
    let requests = [
        (READ, 0, DATA, 511),
        (READ, u64::MAX, DATA, 512),
        (READ, 0, MEMORY - 256, 512),
        (READ, 0, DATA, u32::MAX - 511),
        (WRITE, 0, u64::MAX - 100, 512),
        (WRITE, 0, MEMORY - (1 << 20), 2 << 20),
        (DISCARD, 0, DATA, 0),
        (DISCARD, 0, DATA, 257 * 16),
        (WRITE_ZEROES, 0, DATA, 32),
    ];
    for request @ (kind, sector, address, bytes) in requests {
        guest.prepare(0, kind, sector, address, bytes);
        assert_eq!(guest.run_prepared(), 1, "{request:?}");
    }
    // A short header, and a read into a buffer that is not writable.
    for (index, descriptor) in [(0, (HEADERS, 15, NEXT, 2)), (1, (DATA, 512, NEXT, 2))] {
        guest.prepare(0, READ, 0, DATA, 512);
        guest.describe(index, descriptor);
        assert_eq!(guest.run_prepared(), 1);
    }
    assert_eq!((guest.read(0, 512), server.stats().writes), (vec![0; 512], 0));
}

#[test]
fn a_chain_that_no_status_can_answer_stops_its_ring_until_a_restart() {
    let server = Server::start("ram", &[]);
    let mut guest = Guest::boot(&server, 0);
    let mistakes: [fn(&mut Guest); 9] = [
        |guest| guest.describe(1, (DATA, 512, NEXT, 0)),
        |guest| guest.describe(1, (DATA, 512, NEXT, ENTRIES)),
        |guest| guest.describe(1, (DATA, 512, 0, 0)),
        |guest| guest.describe(2, (MEMORY, 1, WRITABLE, 0)),
        |guest| guest.describe(0, (HEADERS, 16, WRITABLE | NEXT, 1)),
        |guest| guest.describe(0, (0, 16, INDIRECT, 0)),
        |guest| guest.describe(0, (u64::MAX - 3, 32, INDIRECT, 0)),
        |guest| guest.offer(ENTRIES),
        |guest| {
            guest.stop();
            (0..ENTRIES).for_each(|_| guest.offer(0));
        },
    ];
    for (number, mistake) in mistakes.into_iter().enumerate() {
        guest.prepare(0, WRITE, 0, DATA, 512);
        mistake(&mut guest);
        guest.offer(0);
        // The ring is looked at between these two calls, whatever the mistake did to it.
        guest.stop();
        guest.start();
        assert_eq!((server.stats().writes, guest.reap()), (0, None), "mistake {number}");
        guest.restart_device();
        guest.read(0, 512);
    }
}

#[test]
fn fuzz_virtqueue_chains() {
    const TABLE: u16 = 0x400;
    let server = Server::start("default", &[("controller.commands", "4")]);
    let mut guest = Guest::boot(&server, 0);
    flashrig_fuzz::run(300, |random| {
        let (writes, is_eager) = (server.stats().writes, random.bool());
        for head in (0..ENTRIES - 2).step_by(3) {
            let kind = pick(random, &[READ, WRITE, WRITE, FLUSH, 8, DISCARD, WRITE_ZEROES]);
            let bytes = pick(random, &[0, 16, 48, 512, 4096, 20_480]);
            guest.put(
                DATA,
                [random.u64(..999), number(random)].map(u64::to_le_bytes).as_flattened(),
            );
            guest.prepare(head, kind, random.u64(..140_000), DATA, bytes);
            // Its priority, with any hint.
            guest.store(HEADERS + 32 * u64::from(head) + 4, random.u16(..5) << 6);
            let mut chain = 16 * u64::from(head);
            if random.u8(..4) == 0 {
                // The same chain in an indirect table, whose links count from its start.
                let mut table = guest.get(chain, 48);
                (table[14], table[30], chain) = (1, 2, 16 * u64::from(TABLE + head));
                guest.put(chain, &table);
                guest.describe(head, (chain, 48, INDIRECT, 0));
            }
            // Also while the device works on it.
            for is_offered in [false, true] {
                if random.u8(..12) == 0 {
                    let header = HEADERS + 32 * u64::from(head);
                    let places =
                        [(chain, 48), (chain, 48), (header, 16), (AVAIL, 134), (USED, 518)];
                    let (place, bytes) = pick(random, &places);
                    let mut bytes = guest.get(place, bytes);
                    mutate(random, &mut bytes);
                    guest.put(place, &bytes);
                }
                if !is_offered && (is_eager || random.bool()) {
                    guest.offer(head);
                }
            }
        }
        match random.u8(..8) {
            0 => server.cut_power(),
            1 => guest.reconnect(&server),
            2 => guest.features ^= pick(random, &[CAN_FLUSH, EVENT_IDX]),
            _ => _ = server.stats(),
        }
        guest.restart_device();
        let (sector, data) = (random.u64(..999), pattern(random.u64(..), 1024));
        assert_eq!(guest.send(WRITE, sector, &data), 0);
        assert!(guest.read(sector, 1024) == data);
        server.stats().writes > writes + 1
    });
}

#[test]
fn stalled_peers_keep_nobody_out_and_are_bounded() {
    let server = Server::start("ram", &[]);
    let mut guest = Guest::boot(&server, 0);
    let stall = |number: usize| {
        let mut peer = UnixStream::connect(server.socket()).unwrap();
        peer.write_all(&message(2, 8, &[0; 8])[..number % 13]).unwrap();
        peer
    };
    let mut stalled: Vec<_> = (0..40).map(stall).collect();
    for peer in &mut stalled[..33] {
        peer.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        assert_eq!(peer.read(&mut [0]).map_err(|error| error.kind()), Ok(0));
    }
    assert_eq!(guest.send(WRITE, 0, &[7; 512]), 0);
    drop(guest);
    assert_eq!(Guest::boot(&server, 0).read(0, 512), [7; 512]);
}

#[test]
fn a_front_end_that_takes_its_memory_back_harms_only_itself() {
    let server = Server::start("ram", &[]);
    let mut guest = Guest::boot(&server, 0);
    assert_eq!(guest.send(WRITE, 0, &[7; 512]), 0);
    guest.file.set_len(0).unwrap();
    guest.kick();
    guest.stop();
    drop(guest);
    assert_eq!(Guest::boot(&server, 0).read(0, 512), [7; 512]);
}

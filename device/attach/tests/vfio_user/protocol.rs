//! What each message and each mistake is answered with.

use std::os::fd::AsFd;
use std::thread;
use std::time::Duration;

use crate::client::*;

const EEXIST: u32 = 17;
const EINVAL: u32 = 22;
const ENOMEM: u32 = 12;
const ENOTSUP: u32 = 95;

#[test]
fn the_function_describes_itself() {
    let server = Server::start();
    let mut client = server.connect();
    let version = client.call(VERSION, &[0, 0, 1, 0], &[]).unwrap();
    assert!(version.starts_with(b"\0\0\0\0{\"capabilities\":{") && version.ends_with(b"}\0"));
    assert!(String::from_utf8_lossy(&version).contains(r#""max_dma_maps":16384"#));
    let pmr = [64, 15, 2, 32, 2 << 20, 0, 0, 0, 0x1_0001, 0, 1, 0, 0, 0, 2 << 20, 0];
    let cases: [(u16, &[u32], &[u32]); 7] = [
        (4, &[16, 0, 0, 0], &[16, 3, 9, 5]),
        (5, &[32, 0, 0, 0, 0, 0, 0, 0], &[32, 3, 0, 0, 0x4000, 0, 0, 0]),
        (5, &[32, 0, 2, 0, 0, 0, 0, 0], &pmr[..8]),
        (5, &[64, 0, 2, 0, 0, 0, 0, 0], &pmr),
        (7, &[16, 0, 2, 0], &[16, 3, 2, 65]),
        (READ, &[0, 0, 7, 4], &[0, 0, 7, 4, 0x0f1a_1234]),
        (13, &[], &[]),
    ];
    for (command, request, reply) in cases {
        assert_eq!(client.call(command, &words(request), &[]), Ok(words(reply)), "{command}");
    }
}

#[test]
fn a_wrong_message_fails_alone() {
    let server = Server::start();
    let (mut client, memory, event) = (server.connect(), memory("wrong"), event());
    let own = client.0.try_clone().unwrap();
    client.call(MAP, &map(0, MEMORY), &[memory.as_fd()]).unwrap();
    let cases = [
        (VERSION, vec![1, 0, 0, 0], vec![], ENOTSUP),
        (99, vec![1; 40], vec![], ENOTSUP),
        (READ, vec![0; 15], vec![], EINVAL),
        (READ, read(REGISTERS, 0, u32::MAX), vec![], EINVAL),
        (READ, read(PMR, 0, (1 << 20) + 1), vec![], EINVAL),
        (READ, read(9, 0, 0), vec![], EINVAL),
        (WRITE, read(CONFIG, 0, 4), vec![], EINVAL),
        (WRITE, write(CONFIG, 4093, &[0; 4]), vec![], EINVAL),
        (MAP, map(4096, 4096), vec![memory.as_fd()], EEXIST),
        (MAP, map(MEMORY, 2 * MEMORY), vec![memory.as_fd()], EINVAL),
        (MAP, map(MEMORY, MEMORY), vec![memory.as_fd(); 2], EINVAL),
        (SET_IRQS, set_irqs(64, 2), vec![], EINVAL),
        (SET_IRQS, words(&[20, 0x09, 2, 64, 2]), vec![], EINVAL),
        (SET_IRQS, set_irqs(0, 17), vec![event.as_fd(); 17], EINVAL),
        // The server would keep the connection open after its client.
        (SET_IRQS, set_irqs(0, 1), vec![own.as_fd()], EINVAL),
    ];
    for (number, (command, body, files, error)) in cases.into_iter().enumerate() {
        assert_eq!(client.call(command, &body, &files), Err(error), "case {number}");
    }
    let data = write(PMR, 0, &vec![7; 1 << 20]);
    client.call(WRITE, &data, &[]).unwrap();
    assert!(client.call(READ, &data[..16], &[]) == Ok(data));
}

#[test]
fn a_message_that_wants_no_reply_gets_none() {
    let server = Server::start();
    let mut client = server.connect();
    for region in [99, PMR] {
        let mut posted = message(WRITE, &write(region, 0, b"sent"));
        posted[8] = 0x10;
        assert!(client.send(&posted, &[]));
    }
    assert_eq!(client.call(READ, &read(PMR, 0, 4), &[]), Ok(write(PMR, 0, b"sent")));
}

#[test]
fn an_impossible_size_ends_the_connection() {
    let server = Server::start();
    for size in [0, 15, (1 << 20) + 33, u32::MAX] {
        let mut client = server.connect();
        assert!(client.send(&words(&[1 << 16, size, 0, 0]), &[]));
        assert_eq!((client.receive(), client.receive()), (Some(Err(90)), None));
    }
}

#[test]
fn all_memory_is_unmapped_as_qemu_asks_for_it() {
    let server = Server::start();
    let (mut client, memory) = (server.connect(), memory("all"));
    for _ in 0..2 {
        client.call(MAP, &map(MEMORY, MEMORY), &[memory.as_fd()]).unwrap();
        assert_eq!(client.call(UNMAP, &unmap(2, 0, 0), &[]), Ok(unmap(2, 0, 0)));
    }
}

#[test]
fn a_client_cannot_take_the_address_space() {
    let server = Server::start();
    let (mut client, memory) = (server.connect(), memory("vast"));
    memory.set_len(1 << 50).unwrap();
    assert_eq!(client.call(MAP, &map(0, 33 << 40), &[memory.as_fd()]), Err(ENOMEM));
    // What it gives back does not count.
    for _ in 0..40 {
        client.call(MAP, &map(0, 1 << 40), &[memory.as_fd()]).unwrap();
        client.call(UNMAP, &unmap(0, 0, 1 << 40), &[]).unwrap();
    }
}

#[test]
fn a_stalled_client_gives_way_and_an_idle_one_does_not() {
    let asks = message(READ, &read(PMR, 0, 1 << 20));
    // It never speaks, stops within a message, or reads no replies.
    let stalls = [Vec::new(), [&message(13, &[]), &asks[..20]].concat(), asks.repeat(9)];
    thread::scope(|scope| {
        for stall in stalls {
            scope.spawn(move || {
                let server = Server::start();
                let stalled = server.connect();
                assert!(stalled.send(&stall, &[]));
                server.assert_works();
            });
        }
        let server = Server::start();
        let mut idle = server.connect();
        idle.call(13, &[], &[]).unwrap();
        let mut next = server.connect();
        assert!(next.send(&message(13, &[]), &[]));
        thread::sleep(Duration::from_millis(1500));
        idle.call(13, &[], &[]).unwrap();
        drop(idle);
        assert_eq!(next.receive(), Some(Ok(Vec::new())));
    });
}

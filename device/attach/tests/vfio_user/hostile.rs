//! Guests and clients that send anything.

use std::fs;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};

use flashrig_fuzz::{Rng, mutate, number, pick};
use rustix::event::{Timespec, epoll};

use crate::client::*;

/// A guest's accesses, of any size and alignment, as the `vfio_user` crate's client passes them on.
#[test]
fn fuzz_pci_regions() {
    let server = Server::start();
    let mut client = vfio_user::Client::new(&server.socket()).unwrap();
    flashrig_fuzz::run(50, |random| {
        for _ in 0..50 {
            let region = pick(random, &[REGISTERS, REGISTERS, PMR, 4, CONFIG, CONFIG]);
            let (size, bytes) = (client.region(region).unwrap().size, random.usize(..=8));
            let offsets = [random.u64(..0x80), random.u64(..0x10) * 4, number(random)];
            let offset = pick(random, &offsets).min(size - bytes as u64);
            let data = &mut number(random).to_le_bytes()[..bytes];
            match random.u8(..3) {
                0 => client.region_read(region, offset, data).unwrap(),
                _ => client.region_write(region, offset, data).unwrap(),
            }
        }
        let [mut identity, mut version] = [[0; 4]; 2];
        // Memory Space Enable and D0.
        client.region_write(CONFIG, 4, &[2]).unwrap();
        client.region_write(CONFIG, 0x44, &[0]).unwrap();
        client.region_read(CONFIG, 0, &mut identity).unwrap();
        client.region_read(REGISTERS, 8, &mut version).unwrap();
        assert_eq!((identity, version), ([0x34, 0x12, 0x1a, 0x0f], [0, 4, 1, 0]));
        client.reset().unwrap();
        client.region_write(CONFIG, 4, &[6]).unwrap();
        true
    });
}

fn sound(random: &mut Rng) -> (u16, Vec<u8>) {
    let (region, bytes) = (random.u32(..9), pick(random, &[1, 4, 4, 8, 4096]));
    match random.u8(..17) {
        0 => (VERSION, b"\0\0\x01\0{\"capabilities\":{\"max_msg_fds\":8}}\0".into()),
        1 | 2 => (MAP, map(random.u64(..3) * MEMORY, MEMORY)),
        3 => (UNMAP, unmap(random.u64(..3), random.u64(..3) * MEMORY, MEMORY)),
        4 => (4, words(&[16, 0, 0, 0])),
        5 => (5, words(&[pick(random, &[32, 64]), 0, region, 0, 0, 0, 0, 0])),
        6 => (7, words(&[16, 0, random.u32(..5), 0])),
        7 => (SET_IRQS, set_irqs(random.u32(..3), random.u32(..3))),
        8 | 9 => (READ, read(region, random.u64(..64), bytes)),
        10 => (WRITE, write(region, random.u64(..64), &vec![random.u8(..); bytes as usize])),
        11 => (pick(random, &[0, 6, 11, 12, 13, 13, 14, 15]), vec![0; random.usize(..3) * 16]),
        12 => (SET_IRQS, words(&[20, pick(random, &[0x09, 0x11]), 2, 0, random.u32(..3)])),
        13 | 14 => (WRITE, write(CONFIG, pick(random, &[4, 4, 0x44, 0x53]), &[random.u8(..)])),
        _ => (WRITE, write(REGISTERS, 0x1000, &random.u32(..64).to_le_bytes())),
    }
}

/// Starts the controller and goes on with anything, all with a few mistakes.
fn misuse(client: &Client, random: &mut Rng, [memory, event, pipe]: &[OwnedFd; 3]) {
    let start = START.map(|(at, value)| (WRITE, write(REGISTERS, at, &value.to_le_bytes())));
    let mut messages = vec![(MAP, map(0, MEMORY)), (SET_IRQS, set_irqs(0, 1))];
    messages.extend(start);
    messages.extend((0..random.u8(..40)).map(|_| sound(random)));
    for (command, body) in messages {
        let mut files = match command {
            MAP => vec![memory.as_fd()],
            SET_IRQS => vec![event.as_fd()],
            _ => Vec::new(),
        };
        let mut bytes = message(command, &body);
        match random.u8(..60) {
            0 => mutate(random, &mut bytes[..16]),
            1 => bytes.truncate(random.usize(..bytes.len())),
            2 => bytes = message(command, &body[..random.usize(..=body.len())]),
            3 => bytes[8] = pick(random, &[1, 0x10, 0x10, 0x20]),
            4..12 => mutate(random, &mut bytes[16..]),
            12..16 => {
                let file = [memory.as_fd(), event.as_fd(), pipe.as_fd(), client.0.as_fd()];
                files = vec![pick(random, &file); pick(random, &[0, 1, 1, 1, 2, 17, 40])];
            }
            16 => {
                // So that the server has most likely mapped it.
                std::thread::sleep(std::time::Duration::from_millis(10));
                rustix::fs::ftruncate(memory, pick(random, &[0, 4096, 1 << 50])).unwrap();
            }
            _ => {}
        }
        // The files may come with any part of the message.
        let (first, rest) = bytes.split_at(bytes.len().min(pick(random, &[0, 5, 16, 9999, 9999])));
        if !(first.is_empty() || client.send(first, &std::mem::take(&mut files)))
            || !client.send(rest, &files)
        {
            return;
        }
    }
}

/// Whether this process has the memory file of that name open or mapped.
fn holds(name: &str) -> bool {
    let links = fs::read_dir("/proc/self/fd").unwrap().flatten();
    let mut open = links.filter_map(|link| fs::read_link(link.path()).ok());
    open.any(|path| path.to_string_lossy().contains(name))
        || fs::read_to_string("/proc/self/maps").unwrap().contains(name)
}

#[test]
fn fuzz_vfio_user_messages() {
    let server = Server::start();
    flashrig_fuzz::run(60, |random| {
        let (mut client, name) = (server.connect(), format!("lent-{:x}", random.u64(..)));
        let (_reader, writer) = std::io::pipe().unwrap();
        let files = [memory(&name).into(), event().into(), writer.into()];
        // It reports a file for as long as anybody has that open.
        let watch = epoll::create(epoll::CreateFlags::CLOEXEC).unwrap();
        for file in &files[1..] {
            epoll::add(&watch, file, epoll::EventData::new_u64(0), epoll::EventFlags::OUT).unwrap();
        }
        let is_open = || {
            let mut events = [std::mem::MaybeUninit::uninit(); 2];
            !epoll::wait(&watch, &mut events, Some(&Timespec::default())).unwrap().0.is_empty()
        };
        // The server may be waiting for its replies to be read.
        client.0.set_nonblocking(true).unwrap();
        misuse(&client, random, &files);
        assert!(is_open() && holds(&name));
        drop(files);

        // Otherwise it vanishes with its messages unanswered.
        let mut served = 0;
        if random.bool() {
            client.0.set_nonblocking(false).unwrap();
            client.0.shutdown(Shutdown::Write).unwrap();
            served = std::iter::from_fn(|| client.receive()).flatten().count();
        }
        drop(client);
        server.assert_works();
        assert!(!is_open() && !holds(&name), "the server keeps a file of its last client");
        served > 8
    });
}

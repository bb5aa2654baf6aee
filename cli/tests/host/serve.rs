//! `serve`, with our own driver as its client.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command as Process;

use flashrig_drive::{Drive, Driver, Nanos, Shape};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;
use rustix::process::Signal;

use crate::common::*;

const BYTES: usize = 64 << 10;

/// Connects, runs one command on a buffer of `data`, and returns the buffer.
fn exchange(socket: &Path, opcode: IoOpcode, data: &[u8]) -> Vec<u8> {
    let mut drive = Driver::connect(socket, Shape::new(1, BYTES)).unwrap();
    drive.write_buffer(0, data);
    // Long enough for the firmware to fall asleep.
    std::thread::sleep(std::time::Duration::from_millis(20));
    drive.submit(0, Command::on_blocks(opcode, 5, BYTES as u32 / 512), BYTES);
    drive.poll(Nanos::ZERO, Nanos::ZERO).unwrap();
    assert!(eventually("a completion", || drive.reap(Nanos::ZERO).unwrap()).status.is_success());
    let mut buffer = vec![0; BYTES];
    drive.read_buffer(0, &mut buffer);
    buffer
}

/// A vfio-user message with any size in its header.
fn message(command: u16, size: u32, body: &[u8]) -> Vec<u8> {
    [&[0, 0][..], &command.to_le_bytes(), &size.to_le_bytes(), &[0; 8], body].concat()
}

#[test]
fn the_drive_outlives_its_clients_even_malformed_ones() {
    let dir = tempfile::tempdir().unwrap();
    let [socket, second, stats] = ["drive", "drive.1", "stats"].map(|name| dir.path().join(name));
    let server = serve(&socket, &format!("--drives 2 --stats {}", stats.display()));
    let data: Vec<u8> = (0..BYTES).map(|n| (n % 251) as u8).collect();
    exchange(&socket, IoOpcode::WRITE, &data);

    let access = |offset: u64, count: u32| {
        [&offset.to_le_bytes()[..], &[0; 4], &count.to_le_bytes()].concat()
    };
    let malformed = [
        message(1, 0, &[0; 4]),
        message(1, 24, b"\0\0\0\0junk"),
        message(9, 32, &access(u64::MAX, 8)),
        message(9, 32, &access(0, u32::MAX)),
        message(10, 32, &access(0x14, 4)),
        message(999, 16, &[]),
        vec![0xff; 7],
    ];
    for bytes in malformed {
        let mut client = UnixStream::connect(&socket).unwrap();
        client.write_all(&bytes).unwrap();
        client.shutdown(std::net::Shutdown::Write).unwrap();
        let _ = client.read_to_end(&mut Vec::new());
    }
    assert!(exchange(&socket, IoOpcode::READ, &[]) == data);
    assert!(exchange(&second, IoOpcode::READ, &data) == [0; BYTES]);

    server.signal(Signal::INT);
    server.wait().succeeded();
    assert!(!socket.exists() && !second.exists());
    let stats: serde_json::Value = serde_json::from_slice(&std::fs::read(stats).unwrap()).unwrap();
    assert_eq!([0, 1].map(|drive| number(&stats["drives"][drive]["writes"])), [1.0, 0.0]);
}

#[test]
fn the_printed_arguments_survive_a_shell() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("it's \"a\" $(false),b");
    let line = serve(&socket, "").written("stdout");
    let words = run(Process::new("sh").args(["-c", &format!("printf '%s\\n' {line}")])).succeeded();
    let device: serde_json::Value =
        serde_json::from_str(words.stdout.lines().last().unwrap()).unwrap();
    assert_eq!(device["socket"]["path"], socket.to_str().unwrap());
}

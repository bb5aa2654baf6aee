//! A server in this process, and a client that spells out its bytes.

use std::fs::File;
use std::io::{IoSlice, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use flashrig_attach::{Remote, Runner};
use flashrig_firmware::Firmware;
use flashrig_firmware::profile::Builder;
use flashrig_flash::Nanos;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use tempfile::TempDir;

pub(crate) const VERSION: u16 = 1;
pub(crate) const MAP: u16 = 2;
pub(crate) const UNMAP: u16 = 3;
pub(crate) const SET_IRQS: u16 = 8;
pub(crate) const READ: u16 = 9;
pub(crate) const WRITE: u16 = 10;

pub(crate) const REGISTERS: u32 = 0;
pub(crate) const PMR: u32 = 2;
pub(crate) const CONFIG: u32 = 7;

/// The admin submission queue, its completion queue and a buffer have a page each.
pub(crate) const MEMORY: u64 = 0x3000;
/// AQA, ASQ, ACQ, CC and the doorbell that submits one command.
pub(crate) const START: [(u64, u32); 5] =
    [(0x24, 0x3f_003f), (0x28, 0), (0x30, 0x1000), (0x14, 0x46_0001), (0x1000, 1)];

const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Server {
    remote: Remote,
    dir: TempDir,
}

impl Server {
    pub(crate) fn start() -> Self {
        Self::with(&[])
    }

    pub(crate) fn with(settings: &[(&str, &str)]) -> Self {
        let builder = Builder::load("default").unwrap();
        let builder = settings.iter().fold(builder, |b, (key, value)| b.set(key, value).unwrap());
        let drive = Firmware::new(&builder.build().unwrap(), "test", true).unwrap();
        let mut runner = Runner::new(vec![drive], 1).unwrap();
        let server = Self { remote: runner.remote(), dir: TempDir::new().unwrap() };
        runner.serve_vfio_user(0, &server.socket()).unwrap();
        thread::spawn(move || runner.run());
        server
    }

    pub(crate) fn socket(&self) -> PathBuf {
        self.dir.path().join("drive")
    }

    pub(crate) fn connect(&self) -> Client {
        let socket = UnixStream::connect(self.socket()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Client(socket)
    }

    /// Has the drive do what it has been given, without waiting for the time that it takes. It stops
    /// before a step that is `longest` or further away.
    pub(crate) fn run_ahead(&self, longest: Nanos) {
        let run_ahead = move |runner: &mut Runner| {
            let drive = &mut runner.drives()[0];
            let mut now = drive.advance_to_completion(Nanos::ZERO, Nanos::ZERO).0;
            drive.signal(now);
            while drive.is_busy() && drive.next_deadline() < now + longest {
                now = now.max(drive.next_deadline());
                drive.advance(now);
                drive.signal(now);
            }
        };
        // The runner takes a turn after each message.
        self.remote.wake();
        self.remote.call(run_ahead).unwrap();
    }

    /// A new client starts the controller, and is interrupted when Identify has ended.
    pub(crate) fn assert_works(&self) {
        let (mut client, memory, event) = (self.connect(), memory("sound"), event());
        client.call(VERSION, &[0, 0, 1, 0], &[]).unwrap();
        client.call(MAP, &map(0, MEMORY), &[memory.as_fd()]).unwrap();
        client.call(SET_IRQS, &set_irqs(0, 1), &[event.as_fd()]).unwrap();
        for (register, value) in START {
            client.call(WRITE, &write(REGISTERS, register, &value.to_le_bytes()), &[]).unwrap();
        }
        let limit = Timespec::try_from(PATIENCE).unwrap();
        assert_eq!(poll(&mut [PollFd::new(&event, PollFlags::IN)], Some(&limit)), Ok(1));
        let mut serial = [0; 5];
        memory.read_exact_at(&mut serial, 0x2004).unwrap();
        assert_eq!(&serial, b"test ");
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.remote.stop();
    }
}

/// Its submission queue is full of Identify commands.
pub(crate) fn memory(name: &str) -> File {
    let file = File::from(memfd_create(name, MemfdFlags::CLOEXEC).unwrap());
    file.set_len(MEMORY).unwrap();
    let identify = words(&[6, 0, 0, 0, 0, 0, 0x2000, 0, 0, 0, 1, 0, 0, 0, 0, 0]);
    file.write_all_at(&identify.repeat(64), 0).unwrap();
    file
}

pub(crate) fn event() -> File {
    eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).unwrap().into()
}

pub(crate) fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

pub(crate) fn message(command: u16, body: &[u8]) -> Vec<u8> {
    [&words(&[u32::from(command) << 16 | 7, 16 + body.len() as u32, 0, 0]), body].concat()
}

pub(crate) fn map(address: u64, bytes: u64) -> Vec<u8> {
    [3 << 32 | 32, 0, address, bytes].map(u64::to_le_bytes).concat()
}

pub(crate) fn unmap(flags: u64, address: u64, bytes: u64) -> Vec<u8> {
    [flags << 32 | 24, address, bytes].map(u64::to_le_bytes).concat()
}

/// Gives MSI-X vectors their event files.
pub(crate) fn set_irqs(first: u32, count: u32) -> Vec<u8> {
    words(&[20, 0x24, 2, first, count])
}

pub(crate) fn read(region: u32, offset: u64, bytes: u32) -> Vec<u8> {
    [offset.to_le_bytes().into(), words(&[region, bytes])].concat()
}

pub(crate) fn write(region: u32, offset: u64, data: &[u8]) -> Vec<u8> {
    [&read(region, offset, data.len() as u32), data].concat()
}

pub(crate) struct Client(pub(crate) UnixStream);

impl Client {
    /// Whether the socket took it all.
    pub(crate) fn send(&self, bytes: &[u8], files: &[BorrowedFd]) -> bool {
        let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(40))];
        let mut control = SendAncillaryBuffer::new(&mut room);
        assert!(files.is_empty() || control.push(SendAncillaryMessage::ScmRights(files)));
        sendmsg(&self.0, &[IoSlice::new(bytes)], &mut control, SendFlags::NOSIGNAL)
            == Ok(bytes.len())
    }

    /// A reply's body or its error number, or none if the server has closed the connection.
    pub(crate) fn receive(&mut self) -> Option<Result<Vec<u8>, u32>> {
        let mut header = [[0; 4]; 4];
        if let Err(error) = self.0.read_exact(header.as_flattened_mut()) {
            assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "the server is silent");
            return None;
        }
        let [_, size, flags, error] = header.map(u32::from_le_bytes);
        let mut body = vec![0; size as usize - 16];
        self.0.read_exact(&mut body).unwrap();
        assert!(flags == 1 || (flags, size) == (0x21, 16), "flags {flags:#x}");
        Some(if flags == 1 { Ok(body) } else { Err(error) })
    }

    pub(crate) fn call(
        &mut self,
        command: u16,
        body: &[u8],
        files: &[BorrowedFd],
    ) -> Result<Vec<u8>, u32> {
        assert!(self.send(&message(command, body), files));
        self.receive().unwrap()
    }
}

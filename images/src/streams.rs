//! Carries the command's standard streams between our descriptors and the guest's ports.

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::{Errno, retry_on_intr};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

const CHUNK: usize = 64 << 10;

/// The bytes with which the guest ends an output stream; random, so that no output contains them.
#[derive(Debug, Clone, Copy)]
pub(crate) struct EndMark([u8; 24]);

impl EndMark {
    pub(crate) fn random() -> Self {
        let mut bytes = std::array::from_fn(|_| fastrand::alphanumeric() as u8);
        // Output that ends like the start of a mark has to wait, and text never has this byte.
        bytes[0] = 0xf5;
        Self(bytes)
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// How many of `bytes` are surely output, and whether the whole mark follows them.
    fn scan(&self, bytes: &[u8]) -> (usize, bool) {
        let starts = (0..bytes.len()).filter(|&at| bytes[at] == self.0[0]);
        for at in starts {
            if bytes[at..].starts_with(&self.0) {
                return (at, true);
            }
            if self.0.starts_with(&bytes[at..]) {
                return (at, false);
            }
        }
        (bytes.len(), false)
    }
}

/// Hands a port's output to `deliver` up to the mark, and then acknowledges it. Returns once QEMU
/// has gone.
pub(crate) fn relay_output(mut port: UnixStream, mark: EndMark, mut deliver: impl FnMut(&[u8])) {
    let mut chunk = vec![0; CHUNK];
    let mut pending = Vec::new();
    while let Ok(count @ 1..) = retry_on_intr(|| rustix::io::read(&port, &mut chunk)) {
        pending.extend_from_slice(&chunk[..count]);
        let (length, ended) = mark.scan(&pending);
        deliver(&pending[..length]);
        if ended {
            // Whatever follows comes from processes that the command left behind.
            let _ = port.write_all(b"\n").and_then(|()| io::copy(&mut port, &mut io::sink()));
            return;
        }
        pending.drain(..length);
    }
    deliver(&pending);
}

/// Copies `input` to the guest's stdin, from when the command starts until either side ends.
pub(crate) fn relay_input(input: BorrowedFd<'_>, mut port: UnixStream) {
    let mut copy = || {
        port.read_exact(&mut [0])?;
        let mut chunk = vec![0; CHUNK];
        loop {
            // Watching the port keeps this thread from taking input once the VM has gone.
            let mut fds = [PollFd::new(&input, PollFlags::IN), PollFd::new(&port, PollFlags::IN)];
            retry_on_intr(|| poll(&mut fds, None))?;
            if !fds[1].revents().is_empty() {
                return io::Result::Ok(());
            }
            match rustix::io::read(input, &mut chunk) {
                Ok(0) => return Ok(()),
                Ok(count) => port.write_all(&chunk[..count])?,
                Err(Errno::INTR | Errno::AGAIN) => {}
                Err(error) => return Err(error.into()),
            }
        }
    };
    // To the command, input that cannot be read is input that has ended.
    let _ = copy();
    // Closing both directions would make QEMU drop what it has not yet read.
    let _ = port.shutdown(Shutdown::Write);
    let _ = io::copy(&mut port, &mut io::sink());
}

/// Writes all of `bytes` unbuffered, even if another program has made `fd` non-blocking.
pub(crate) fn write_all(fd: impl AsFd, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match rustix::io::write(&fd, bytes) {
            Ok(count) => bytes = &bytes[count..],
            Err(Errno::INTR) => {}
            Err(Errno::AGAIN) => {
                retry_on_intr(|| poll(&mut [PollFd::new(&fd, PollFlags::OUT)], None))?;
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const MARK: EndMark = EndMark(*b"\xf5abcdefghijklmnopqrstuvw");

    #[test]
    fn only_a_possible_mark_is_held_back() {
        assert_eq!(MARK.scan(b"text"), (4, false));
        assert_eq!(MARK.scan(b"text\xf5abc"), (4, false));
        assert_eq!(MARK.scan(b"text\xf5abX"), (8, false));
        assert_eq!(MARK.scan(b"\xf5a\xf5abcdefghijklmnopqrstuvwlate"), (2, true));
    }

    #[test]
    fn a_mark_split_between_reads_ends_the_output() {
        let (ours, mut guest) = UnixStream::pair().unwrap();
        let (sender, delivered) = std::sync::mpsc::channel();
        std::thread::spawn(move || relay_output(ours, MARK, |b| sender.send(b.to_vec()).unwrap()));
        guest.write_all(b"out\xf5abcde").unwrap();
        assert_eq!(delivered.recv().unwrap(), b"out");
        guest.write_all(b"fghijklmnopqrstuvwlate").unwrap();
        guest.read_exact(&mut [0]).unwrap();
        drop(guest);
        assert_eq!(delivered.iter().flatten().count(), 0);
    }
}

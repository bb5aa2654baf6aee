//! One client's socket: takes whole messages off it, and sends their replies.
//!
//! The `vfio_user` crate's server is not used, as it allocates whatever size a message claims.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use zerocopy::IntoBytes;

use super::wire::{Access, Header, MAX_DATA};

const MAX_FILES: usize = 16;
const HEADER: usize = size_of::<Header>();
const MAX_BODY: usize = size_of::<Access>() + MAX_DATA;
/// A client that stalls for so long gives way to the next.
const PATIENCE: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

/// A command, and room for its reply.
#[derive(Default)]
pub(super) struct Exchange {
    pub(super) header: Header,
    pub(super) body: Vec<u8>,
    pub(super) files: Vec<File>,
    pub(super) reply: Vec<u8>,
}

/// How a command went: the file that goes with its reply, or why it failed.
pub(super) type Outcome<'a> = io::Result<Option<BorrowedFd<'a>>>;

pub(super) struct Connection<'a> {
    socket: UnixStream,
    /// Where the next client waits.
    listener: &'a UnixListener,
    /// Whether the client is between two messages, where it may rest for as long as it likes.
    may_rest: bool,
    /// Whether a file of this message was dropped for lack of room.
    lacks_files: bool,
}

impl<'a> Connection<'a> {
    pub(super) fn accept(listener: &'a UnixListener) -> io::Result<Self> {
        Ok(Self { socket: listener.accept()?.0, listener, may_rest: false, lacks_files: false })
    }

    /// Waits for the next command that is whole. An error ends the connection.
    pub(super) fn receive(&mut self, exchange: &mut Exchange) -> io::Result<()> {
        loop {
            let Exchange { header, body, files, .. } = exchange;
            self.lacks_files = false;
            self.read(header.as_mut_bytes(), files)?;
            let bytes = (header.size as usize).checked_sub(HEADER);
            let Some(bytes) = bytes.filter(|&bytes| bytes <= MAX_BODY) else {
                self.answer(exchange, Err(Errno::MSGSIZE.into()))?;
                return Err(Errno::MSGSIZE.into());
            };
            body.resize(bytes, 0);
            self.read(body, files)?;
            self.may_rest = true;
            if header.flags & Header::TYPE == 0 && !self.lacks_files {
                return Ok(());
            }
            self.answer(exchange, Err(Errno::INVAL.into()))?;
        }
    }

    /// Ends an exchange. An error without a number is told as `EINVAL`.
    pub(super) fn answer(&self, exchange: &mut Exchange, outcome: Outcome) -> io::Result<()> {
        let Exchange { header, files, reply, .. } = exchange;
        files.clear();
        let (mut flags, mut error) = (Header::REPLY, 0);
        let file = outcome.unwrap_or_else(|cause| {
            log::debug!("vfio-user command {} failed: {cause}", header.command);
            flags |= Header::ERROR;
            error = Errno::from_io_error(&cause).unwrap_or(Errno::INVAL).raw_os_error() as u32;
            reply.clear();
            None
        });
        if header.flags & Header::NO_REPLY == 0 {
            let header = Header { size: (HEADER + reply.len()) as u32, flags, error, ..*header };
            self.write(&mut [IoSlice::new(header.as_bytes()), IoSlice::new(reply)], file)?;
        }
        reply.clear();
        Ok(())
    }

    /// Never reads past a message, so that files stay with the one that they came with.
    fn read(&mut self, mut into: &mut [u8], files: &mut Vec<File>) -> io::Result<()> {
        while !into.is_empty() {
            let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_FILES))];
            let mut control = RecvAncillaryBuffer::new(&mut room);
            let mut flags = RecvFlags::CMSG_CLOEXEC;
            flags.set(RecvFlags::DONTWAIT, !self.may_rest);
            let received = self.patiently(PollFlags::IN, || {
                recvmsg(&self.socket, &mut [IoSliceMut::new(into)], &mut control, flags)
            })?;
            for message in control.drain() {
                if let RecvAncillaryMessage::ScmRights(rights) = message {
                    files.extend(rights.map(File::from));
                }
            }
            self.lacks_files |=
                received.flags.contains(ReturnFlags::CTRUNC) || files.len() > MAX_FILES;
            files.truncate(MAX_FILES);
            if received.bytes == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            (into, self.may_rest) = (&mut into[received.bytes..], false);
        }
        Ok(())
    }

    fn write(&self, mut parts: &mut [IoSlice], file: Option<BorrowedFd>) -> io::Result<()> {
        let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut room);
        if file.is_some() {
            control.push(SendAncillaryMessage::ScmRights(file.as_slice()));
        }
        while !parts.is_empty() {
            let sent = self.patiently(PollFlags::OUT, || {
                sendmsg(
                    &self.socket,
                    parts,
                    &mut control,
                    SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
                )
            })?;
            IoSlice::advance_slices(&mut parts, sent);
            control.clear();
        }
        Ok(())
    }

    /// Repeats a call until the socket is `ready` for it, or its client has to give way.
    fn patiently<T>(
        &self,
        ready: PollFlags,
        mut call: impl FnMut() -> rustix::io::Result<T>,
    ) -> io::Result<T> {
        loop {
            match retry_on_intr(&mut call) {
                Err(Errno::AGAIN) => {}
                outcome => return Ok(outcome?),
            }
            let mut both = [(self.socket.as_fd(), ready), (self.listener.as_fd(), PollFlags::IN)]
                .map(|(socket, ready)| PollFd::from_borrowed_fd(socket, ready));
            if retry_on_intr(|| poll(&mut both[..1], Some(&PATIENCE)))? == 0 {
                retry_on_intr(|| poll(&mut both, None))?;
            }
            if both[0].revents().is_empty() {
                return Err(io::Error::other("it has stalled, and another is waiting"));
            }
        }
    }
}

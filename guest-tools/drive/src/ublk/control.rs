//! Commands to `/dev/ublk-control`.
#![allow(unsafe_code, reason = "the kernel uses a command's buffer")]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use io_uring::types::Fd;
use io_uring::{IoUring, cqueue, opcode, squeue};
use zerocopy::IntoBytes;

use super::abi::Control;

pub(super) const PATH: &str = "/dev/ublk-control";

/// Runs one command to its end, in which the kernel may read and write `buffer`.
pub(super) fn send(operation: u32, device: u32, buffer: &mut [u8], data: u64) -> io::Result<()> {
    let file = File::options().read(true).write(true).open(PATH)?;
    let mut ring = IoUring::<squeue::Entry128, cqueue::Entry>::builder().build(1)?;
    // It is a copy, so that it can be left to the kernel if the wait fails.
    let mut lent = buffer.to_vec();
    let (address, length) = (lent.as_mut_ptr() as u64, lent.len() as u16);
    let address = if length == 0 { 0 } else { address };
    let control = Control { device, queue: u16::MAX, length, address, data, reserved: 0 };
    let mut bytes = [0; 80];
    control.write_to_prefix(&mut bytes).expect("it fits");
    let entry = opcode::UringCmd80::new(Fd(file.as_raw_fd()), operation).cmd(bytes).build();
    // SAFETY: the entry names only the file and `lent`, which is not freed before it completes.
    unsafe { ring.submission().push(&entry) }.expect("the ring is empty");
    let result = loop {
        if let Some(entry) = ring.completion().next() {
            break entry.result();
        }
        match ring.submit_and_wait(1) {
            Err(cause) if cause.kind() != io::ErrorKind::Interrupted => {
                lent.leak();
                return Err(cause);
            }
            _ => {}
        }
    };
    buffer.copy_from_slice(&lent);
    if result < 0 { Err(io::Error::from_raw_os_error(-result)) } else { Ok(()) }
}

//! Any Linux block device, through io_uring and past the page cache.
#![allow(unsafe_code, reason = "the kernel uses the buffers while a request is in flight")]

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use flashrig_nvme::io::{BlocksCdw12, DatasetCdw10, DatasetRange, IoOpcode};
use flashrig_nvme::{Command, Status};
use io_uring::types::{Fd, FsyncFlags};
use io_uring::{cqueue, opcode, squeue};
use rustix::fs::{FallocateFlags, Mode, OFlags};
use rustix::io::{Errno, ReadWriteFlags};
use zerocopy::{FromBytes, IntoBytes};

use crate::ring::Ring;
use crate::{Completed, Drive, Error, Info, Nanos, Shape, Tag};

/// `BLOCK_URING_CMD_DISCARD`, since Linux 6.12.
const DISCARD: u32 = 0x1200;

/// A [`Drive`] that turns Read, Write, Flush, Write Zeroes and Dataset Management with one range
/// into Linux's requests. It is for the real clock, and [`Drive::poll`] sleeps while it may.
pub struct BlockDevice {
    ring: Ring<squeue::Entry, cqueue::Entry>,
    file: File,
    info: Info,
    /// For each tag in flight, the result that means success, or why its command was refused.
    expected: Vec<Result<i32, Status>>,
}

impl BlockDevice {
    /// Opens it for this process alone, so one that is mounted or otherwise claimed is refused.
    pub fn open(path: &Path, shape: Shape) -> Result<Self, Error> {
        shape.check()?;
        let refused =
            |why: &dyn std::fmt::Display| Error::Device(format!("{}: {why}", path.display()));
        let kind = fs::metadata(path).map_err(|cause| refused(&cause))?.file_type();
        if !kind.is_block_device() {
            return Err(refused(&"it is not a block device; give one such as /dev/nvme0n1"));
        }
        let flags = OFlags::RDWR | OFlags::DIRECT | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = match rustix::fs::open(path, flags, Mode::empty()) {
            Ok(file) => File::from(file),
            Err(Errno::BUSY) => {
                return Err(refused(&"it is mounted or in use, and writes would destroy its data"));
            }
            Err(cause) => return Err(refused(&cause)),
        };
        let block_size = rustix::fs::ioctl_blksszget(&file).map_err(|cause| refused(&cause))?;
        let capacity = file.seek(SeekFrom::End(0)).map_err(|cause| refused(&cause))?;
        if capacity < block_size.into() {
            return Err(refused(&"it has no blocks"));
        }
        let info = Info::of_layer(capacity, block_size, shape);
        Ok(Self { ring: Ring::new(shape)?, file, info, expected: vec![Ok(0); info.depth.into()] })
    }

    fn translate(
        &mut self,
        tag: Tag,
        command: Command,
        bytes: usize,
    ) -> Result<(squeue::Entry, i32), Status> {
        let fd = Fd(self.file.as_raw_fd());
        let buffer = self.ring.buffer_mut(tag, bytes).as_mut_ptr();
        let Info { capacity, block_size, .. } = self.info;
        let range = |slba: u64, blocks: u32| {
            let offset = slba.saturating_mul(block_size.into());
            let length = u64::from(blocks) * u64::from(block_size);
            let fits = offset.saturating_add(length) <= capacity;
            fits.then_some((offset, length)).ok_or(Status::LBA_OUT_OF_RANGE)
        };
        let transfer = || match range(command.slba(), command.blocks())? {
            (offset, length) if length == bytes as u64 => Ok(offset),
            _ => Err(Status::INVALID_FIELD),
        };
        Ok(match IoOpcode(command.opcode) {
            IoOpcode::READ => {
                let read = opcode::Read::new(fd, buffer, bytes as u32);
                (read.offset(transfer()?).build(), bytes as i32)
            }
            IoOpcode::WRITE => {
                let fua = BlocksCdw12::from(command.cdw12).fua();
                let flags = if fua { ReadWriteFlags::DSYNC.bits() } else { 0 };
                let write = opcode::Write::new(fd, buffer, bytes as u32).rw_flags(flags as _);
                (write.offset(transfer()?).build(), bytes as i32)
            }
            IoOpcode::FLUSH => (opcode::Fsync::new(fd).flags(FsyncFlags::DATASYNC).build(), 0),
            IoOpcode::WRITE_ZEROES => {
                let (offset, length) = range(command.slba(), command.blocks())?;
                let mode = (FallocateFlags::ZERO_RANGE | FallocateFlags::KEEP_SIZE).bits();
                (opcode::Fallocate::new(fd, length).offset(offset).mode(mode as i32).build(), 0)
            }
            IoOpcode::DATASET_MANAGEMENT if DatasetCdw10::from(command.cdw10).nr() == 0 => {
                let mut list = [0; size_of::<DatasetRange>()];
                self.read_buffer(tag, &mut list);
                let list = DatasetRange::read_from_bytes(&list).expect("the sizes are equal");
                let (offset, length) = range(list.slba, list.blocks)?;
                let mut words = [0; 16];
                words[..8].copy_from_slice(length.as_bytes());
                (opcode::UringCmd16::new(fd, DISCARD).addr(Some(offset)).cmd(words).build(), 0)
            }
            _ => return Err(Status::INVALID_OPCODE),
        })
    }
}

impl Drive for BlockDevice {
    fn info(&self) -> Info {
        self.info
    }

    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        let (entry, expected) = match self.translate(tag, command, bytes) {
            Ok((entry, result)) => (entry, Ok(result)),
            Err(status) => (opcode::Nop::new().build(), Err(status)),
        };
        self.expected[usize::from(tag)] = expected;
        // SAFETY: the entry names only the file and this tag's buffer.
        unsafe { self.ring.push(tag, &entry.user_data(tag.into())) };
    }

    fn poll(&mut self, now: Nanos, quiet_until: Nanos) -> Result<Nanos, Error> {
        self.ring.poll(now, quiet_until)
    }

    fn reap(&mut self, _: Nanos) -> Result<Option<Completed>, Error> {
        let Some((tag, entry)) = self.ring.pop() else { return Ok(None) };
        let status = match self.expected[usize::from(tag)] {
            Err(status) => status,
            Ok(result) if result == entry.result() => Status::SUCCESS,
            Ok(_) if -entry.result() == Errno::OPNOTSUPP.raw_os_error() => Status::INVALID_OPCODE,
            Ok(_) => Status::DATA_TRANSFER_ERROR,
        };
        Ok(Some(Completed { tag, status, result: 0 }))
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        into.copy_from_slice(self.ring.buffer(tag, into.len()));
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        self.ring.buffer_mut(tag, data.len()).copy_from_slice(data);
    }
}

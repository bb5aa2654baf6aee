//! An NVMe namespace under Linux's own driver, with every bit of its commands in reach.
#![allow(unsafe_code, reason = "the kernel takes commands that point to buffers")]

use std::fmt::Display;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;

use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::identify::{Cns, IdentifyNamespace};
use flashrig_nvme::{Command, MEMORY_PAGE, Status};
use io_uring::types::Fd;
use io_uring::{cqueue, opcode, squeue};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::ring::Ring;
use crate::{Completed, Drive, Error, Info, MappedPmr, Nanos, Pmr, Shape, Tag, nodes};

/// Linux's `nvme_passthru_cmd64`, which starts as its `nvme_uring_cmd` does. Both have the buffer's
/// address and length in the place of the data pointer.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Call {
    command: Command,
    timeout_ms: u64,
    result: u64,
}

impl Call {
    fn new(command: Command, data: &mut [u8]) -> Self {
        let prp1 = if data.is_empty() { 0 } else { data.as_mut_ptr() as u64 };
        let prp2 = (data.len() as u64) << 32;
        let command = Command { flags: 0, cid: 0, mptr: 0, prp1, prp2, ..command };
        Self { command, timeout_ms: 0, result: 0 }
    }
}

const NAMESPACE_ID: libc::Ioctl = libc::_IO(b'N' as u32, 0x40);
const ADMIN: libc::Ioctl = libc::_IOWR::<Call>(b'N' as u32, 0x47);
const URING_IO: u32 = libc::_IOWR::<[u8; 72]>(b'N' as u32, 0x80) as u32;

/// A [`Drive`] on a device such as `/dev/ng0n1`, through io_uring. It is for the real clock, and
/// [`Drive::poll`] sleeps while it may. Linux retries nothing: a command that a reset of the
/// controller cuts off ends with Command Abort Requested.
pub struct Passthrough {
    ring: Ring<squeue::Entry128, cqueue::Entry32>,
    /// The generic device, and the block device, which is only held.
    files: Arc<[File; 2]>,
    namespace: u32,
    info: Info,
    most_bytes: usize,
}

impl Passthrough {
    /// Opens a namespace by either of its names, `/dev/ng0n1` or `/dev/nvme0n1`, for this process
    /// alone. One that is mounted or otherwise claimed is refused.
    pub fn open(path: &Path, shape: Shape) -> Result<Self, Error> {
        let refused = |why: &dyn Display| Error::Device(format!("{}: {why}", path.display()));
        let folder = nodes::folder_of(&path.metadata().map_err(|cause| refused(&cause))?);
        let name = folder.as_ref().and_then(|dir| dir.file_name()?.to_str());
        let numbers = name.and_then(|name| name.strip_prefix("ng").or(name.strip_prefix("nvme")));
        let numbers = numbers.filter(|it| it.contains('n') && !it.contains('p'));
        let numbers = numbers
            .ok_or_else(|| refused(&"it is no NVMe namespace; give one such as /dev/ng0n1"))?;
        let open = |prefix, flags| {
            let flags = flags | OFlags::RDWR | OFlags::CLOEXEC;
            match rustix::fs::open(format!("/dev/{prefix}{numbers}"), flags, Mode::empty()) {
                Ok(file) => Ok(File::from(file)),
                Err(Errno::BUSY) => Err(refused(&"it is mounted or in use")),
                Err(cause) => Err(refused(&cause)),
            }
        };
        let files = Arc::new([open("ng", OFlags::empty())?, open("nvme", OFlags::EXCL)?]);

        // SAFETY: this call takes no argument.
        let namespace = unsafe { libc::ioctl(files[0].as_raw_fd(), NAMESPACE_ID) } as u32;
        let mut identity = IdentifyNamespace::default();
        let (opcode, cdw10) = (AdminOpcode::IDENTIFY.0, Cns::NAMESPACE.0.into());
        let identify = Command { opcode, nsid: namespace, cdw10, ..Command::default() };
        let answer = Self::admin_on(&files[0], identify, identity.as_mut_bytes());
        answer.map_err(|cause| refused(&cause))?.map_err(|it| refused(&format!("{it:?}")))?;

        let limits = format!("/sys/block/nvme{numbers}/queue");
        let limit = |name| nodes::attribute(limits.as_ref(), name).parse().unwrap_or(1usize << 20);
        let most_bytes =
            (limit("max_hw_sectors_kb") << 10).min(limit("max_segments") * MEMORY_PAGE);
        Self::with_ring(files, namespace, Info::new(&identity, shape)?, most_bytes)
    }

    /// Another queue to the same namespace, as each thread needs.
    pub fn another(&self, Shape { depth, buffer_bytes }: Shape) -> Result<Self, Error> {
        let info = Info { depth, buffer_bytes, ..self.info };
        Self::with_ring(self.files.clone(), self.namespace, info, self.most_bytes)
    }

    fn with_ring(
        files: Arc<[File; 2]>,
        namespace: u32,
        info: Info,
        most_bytes: usize,
    ) -> Result<Self, Error> {
        if info.buffer_bytes > most_bytes {
            let most = most_bytes >> 10;
            return Err(Error::Shape(format!("Linux passes on {most} KiB in a command at most")));
        }
        let ring = Ring::new(Shape::new(info.depth, info.buffer_bytes))?;
        Ok(Self { ring, files, namespace, info, most_bytes })
    }

    /// As [`Drive::admin`], on any open NVMe device of Linux.
    pub fn admin_on(
        device: &File,
        command: Command,
        data: &mut [u8],
    ) -> io::Result<Result<u64, Status>> {
        let mut call = Call::new(command, data);
        // SAFETY: the call has the kernel's layout and points to `data`, for which any bytes are
        // valid. Both outlive it.
        match unsafe { libc::ioctl(device.as_raw_fd(), ADMIN, &raw mut call) } {
            ..0 => Err(io::Error::last_os_error()),
            0 => Ok(Ok(call.result)),
            status => Ok(Err(Status(status as u16))),
        }
    }
}

impl Drive for Passthrough {
    fn info(&self) -> Info {
        self.info
    }

    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        let command = Command { nsid: self.namespace, ..command };
        let call = Call::new(command, self.ring.buffer_mut(tag, bytes));
        let entry = opcode::UringCmd80::new(Fd(self.files[0].as_raw_fd()), URING_IO);
        let entry = entry.cmd(zerocopy::transmute!(call)).build().user_data(tag.into());
        // SAFETY: the entry names only the file and this tag's buffer.
        unsafe { self.ring.push(tag, &entry) };
    }

    fn poll(&mut self, now: Nanos, quiet_until: Nanos) -> Result<Nanos, Error> {
        self.ring.poll(now, quiet_until)
    }

    fn prepare_to_sleep(&mut self) -> Result<Option<BorrowedFd<'_>>, Error> {
        Ok(Some(self.ring.descriptor()))
    }

    fn reap(&mut self, _: Nanos) -> Result<Option<Completed>, Error> {
        let Some((tag, entry)) = self.ring.pop() else { return Ok(None) };
        let status = match entry.result() {
            status @ 0.. => Status(status as u16),
            error if -error == libc::EINTR => Status::ABORT_REQUESTED,
            _ => Status::DATA_TRANSFER_ERROR,
        };
        Ok(Some(Completed { tag, status, result: entry.big_cqe()[0] }))
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        into.copy_from_slice(self.ring.buffer(tag, into.len()));
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        self.ring.buffer_mut(tag, data.len()).copy_from_slice(data);
    }

    fn admin(
        &mut self,
        _: Nanos,
        command: Command,
        data: &mut [u8],
    ) -> Result<Result<u64, Status>, Error> {
        Self::admin_on(&self.files[0], command, data)
            .map_err(|cause| Error::Connection(cause.to_string()))
    }

    fn pmr(&mut self) -> Result<Option<Box<dyn Pmr>>, Error> {
        let folder = self.files[1].metadata().ok().and_then(|node| nodes::folder_of(&node));
        match folder.and_then(|dir| nodes::nvme_function(&dir)) {
            Some(function) if MappedPmr::is_flashrig(&function) => {
                Ok(MappedPmr::of_controller(&function)?.map(|pmr| Box::new(pmr) as _))
            }
            _ => Ok(None),
        }
    }
}

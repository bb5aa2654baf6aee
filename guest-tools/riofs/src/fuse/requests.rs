//! FUSE's requests as calls of the file system.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    BsdFileFlags, FileAttr, FileHandle, Filesystem, Forget, Generation, INodeNo, IoctlFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, Request,
    TimeOrNow, WriteFlags,
};
use rustix::fs::{FallocateFlags, FileType};
use rustix::io::Errno;

use super::Shared;
use crate::error::{Error, Result};
use crate::format::{BLOCK, LARGEST_WRITE};
use crate::fs::{Change, FileSystem, Stat, nanos, now};
use crate::record::Attributes;
use crate::tree::LONGEST_NAME;

/// All changes go through the kernel, so what it has cached stays right.
const VALID: Duration = Duration::from_secs(3600);
const SEEK_DATA: i32 = 3;

/// Replies with a method of `reply` if the result is good, and else with its error.
macro_rules! answer {
    ($reply:ident, $result:expr, |$value:pat_param| $($method:tt)*) => {
        match $result {
            Ok($value) => $reply.$($method)*,
            Err(error) => $reply.error(error.into()),
        }
    };
}
pub(super) use answer;

impl From<Error> for fuser::Errno {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(errno) => Self::from_i32(errno.raw_os_error()),
            _ => Self::EIO,
        }
    }
}

fn kind(attributes: &Attributes) -> fuser::FileType {
    match attributes.kind() {
        FileType::Directory => fuser::FileType::Directory,
        FileType::Symlink => fuser::FileType::Symlink,
        FileType::Fifo => fuser::FileType::NamedPipe,
        FileType::Socket => fuser::FileType::Socket,
        FileType::CharacterDevice => fuser::FileType::CharDevice,
        FileType::BlockDevice => fuser::FileType::BlockDevice,
        FileType::RegularFile | FileType::Unknown => fuser::FileType::RegularFile,
    }
}

fn file_attr(Stat { attributes: it, links, blocks }: Stat) -> FileAttr {
    let time = |nanos: i64| match Duration::from_nanos(nanos.unsigned_abs()) {
        span if nanos < 0 => UNIX_EPOCH - span,
        span => UNIX_EPOCH + span,
    };
    FileAttr {
        ino: INodeNo(it.ino),
        size: it.size,
        blocks: blocks * (BLOCK as u64 / 512),
        atime: time(it.atime),
        mtime: time(it.mtime),
        ctime: time(it.ctime),
        crtime: UNIX_EPOCH,
        kind: kind(&it),
        perm: it.mode as u16 & 0o7777,
        nlink: links,
        uid: it.uid,
        gid: it.gid,
        rdev: it.rdev,
        blksize: BLOCK as u32,
        flags: 0,
    }
}

fn owned(mode: u32, Owner { uid, gid }: Owner) -> Attributes {
    Attributes { mode, uid, gid, ..Attributes::default() }
}

pub(super) struct Requests(pub(super) Shared);

/// Does a request's work unless the volume has failed, replies, and lingers.
macro_rules! serve {
    ($self:ident, $reply:ident, $work:expr, $($answer:tt)*) => {{
        let mut server = $self.0.lock();
        answer!($reply, server.run($work), $($answer)*);
        server.linger();
    }};
}

impl super::Server {
    fn run<'a, T>(&'a mut self, work: impl FnOnce(&'a mut FileSystem) -> Result<T>) -> Result<T> {
        self.fs.disk.health()?;
        work(&mut self.fs)
    }
}

impl Requests {
    /// The kernel holds an inode that it has been told of until it forgets it, which is after the
    /// last close. That is what keeps a file open after its unlink.
    fn entry(&self, reply: ReplyEntry, find: impl FnOnce(&mut FileSystem) -> Result<Stat>) {
        let held = |fs: &mut FileSystem| {
            let stat = find(fs)?;
            fs.hold(stat.attributes.ino).map(|()| stat)
        };
        serve!(self, reply, held, |stat| entry(&VALID, &file_attr(stat), Generation(0)));
    }

    /// The kernel then opens and closes without asking, and keeps its cache.
    fn decline(&self, reply: ReplyOpen) {
        reply.error(fuser::Errno::ENOSYS);
        self.0.lock().linger();
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let _ = config.set_max_write(LARGEST_WRITE as u32);
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, |fs| fs.lookup(dir.0, name.as_bytes()));
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        let mut server = self.0.lock();
        server.fs.release(ino.0, lookups);
        server.linger();
    }

    fn batch_forget(&self, _: &Request, inodes: &[Forget]) {
        let mut server = self.0.lock();
        inodes.iter().for_each(|it| server.fs.release(it.ino().0, it.nlookup()));
        server.linger();
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        serve!(self, reply, |fs| fs.stat(ino.0), |stat| attr(&VALID, &file_attr(stat)));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let [atime, mtime] = [atime, mtime].map(|time| match time? {
            TimeOrNow::SpecificTime(time) => Some(nanos(time)),
            TimeOrNow::Now => Some(now()),
        });
        let change = Change { size, atime, mtime, mode, uid, gid };
        serve!(self, reply, |fs| fs.change(ino.0, change), |stat| attr(&VALID, &file_attr(stat)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        serve!(self, reply, |fs| fs.read_link(ino.0), |target| data(target));
    }

    /// Regular files are made here too, as there is no `create`.
    fn mknod(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let like = Attributes { rdev, ..owned(mode, owner) };
        self.entry(reply, |fs| fs.create(dir.0, name.as_bytes(), like, &[]));
    }

    fn mkdir(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let like = owned(FileType::Directory.as_raw_mode() | mode, owner);
        self.entry(reply, |fs| fs.create(dir.0, name.as_bytes(), like, &[]));
    }

    fn symlink(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let like = owned(FileType::Symlink.as_raw_mode() | 0o777, owner);
        self.entry(reply, |fs| {
            fs.create(dir.0, name.as_bytes(), like, target.as_os_str().as_bytes())
        });
    }

    fn link(&self, _: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, |fs| fs.link(ino.0, dir.0, name.as_bytes()));
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        serve!(self, reply, |fs| fs.remove(dir.0, name.as_bytes(), false), |()| ok());
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        serve!(self, reply, |fs| fs.remove(dir.0, name.as_bytes(), true), |()| ok());
    }

    fn rename(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        // The kernel itself sees to it that nothing is replaced.
        let rename = |fs: &mut FileSystem| match RenameFlags::RENAME_NOREPLACE.contains(flags) {
            true => fs.rename((dir.0, name.as_bytes()), (new_dir.0, new_name.as_bytes())),
            false => Err(Errno::INVAL.into()),
        };
        serve!(self, reply, rename, |()| ok());
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.decline(reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.decline(reply);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        serve!(self, reply, |fs| fs.read(ino.0, offset, bytes as usize), |read| data(&read));
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        serve!(self, reply, |fs| fs.write(ino.0, offset, data), |bytes| written(bytes as u32));
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let mut server = self.0.lock();
        match server.run(|fs| fs.fsync(ino.0)) {
            Ok(ticket) => server.syncing.push((ticket, reply)),
            Err(error) => reply.error(error.into()),
        }
        server.linger();
    }

    fn fsyncdir(&self, by: &Request, ino: INodeNo, file: FileHandle, _: bool, reply: ReplyEmpty) {
        self.fsync(by, ino, file, false, reply);
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let fill = |fs: &mut FileSystem| {
            Ok(fs.list(ino.0, after)?.any(|(at, name, it)| {
                reply.add(INodeNo(it.ino), at, kind(&it), OsStr::from_bytes(name))
            }))
        };
        serve!(self, reply, fill, |_is_full| ok());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        serve!(self, reply, |fs| Ok(fs.usage()), |it| statfs(
            it.blocks,
            it.free_blocks,
            it.free_blocks,
            it.files + it.free_files,
            it.free_files,
            BLOCK as u32,
            LONGEST_NAME as u32,
            BLOCK as u32,
        ));
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let punches = (FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE).bits();
        let punch = |fs: &mut FileSystem| match mode as u32 == punches {
            true => fs.punch_hole(ino.0, offset..offset.saturating_add(bytes)),
            false => Err(Errno::OPNOTSUPP.into()),
        };
        serve!(self, reply, punch, |()| ok());
    }

    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(fuser::Errno::ENOTTY);
        self.0.lock().linger();
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        from: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let seek = |fs: &mut FileSystem| fs.seek(ino.0, from as u64, whence == SEEK_DATA);
        serve!(self, reply, seek, |found| offset(found as i64));
    }
}

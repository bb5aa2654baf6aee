//! A drive's files on disk. docs/state.md gives the format.
//!
//! The files are mapped, so they are the drive's memory, and a killed process loses none of it.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crc_fast::{CrcAlgorithm::Crc32Iscsi, Digest, crc32_iscsi};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::config::{Config, Geometry};
use crate::units::Bytes;

const MAGIC: [u8; 8] = *b"flashrig";
const VERSION: u32 = 1;
const HEADER: &str = "header";
const NAMES: [&str; 7] = ["owners", "handles", "blocks", "data", "journal", "pmr", "controller"];
/// The length of each is a multiple of this.
const UNITS: [u64; NAMES.len()] = [4, 4, 16, crate::PAGE as u64, 16, 1, 1];

/// One file of a [`Folder`]. The last two are for the flash's owner.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each is the file of that name")]
pub enum Area {
    Owners,
    Handles,
    Blocks,
    Data,
    Journal,
    Pmr,
    Controller,
}

/// Why a folder cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum StateError {
    #[error("{path} is {problem}; restore it from a copy, or use another --state folder")]
    Damaged { path: PathBuf, problem: String },

    #[error("{path} is of version {version}, and this flashrig reads {VERSION}; use a newer one")]
    Newer { path: PathBuf, version: u32 },

    #[error(
        "{path} holds a drive with {stored}, not {wanted}; leave out the options that change it"
    )]
    Mismatch { path: PathBuf, stored: String, wanted: String },

    #[error("cannot use {path}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: u32,
    /// 1 if the files were closed in order, and so have their checksums.
    closed: u32,
    shape: [u64; 7],
    lengths: [u64; NAMES.len()],
    checksums: [u32; NAMES.len()],
    checksum: u32,
}

impl Header {
    fn own_checksum(&self) -> u32 {
        crc32_iscsi(&self.as_bytes()[..size_of::<Self>() - 4])
    }
}

fn shape_of(config: &Config) -> [u64; 7] {
    let Geometry { channels, dies, planes, blocks, pages, page_size } = config.geometry;
    let [a, b, c, d, e, f] = [channels, dies, planes, blocks, pages, page_size].map(u64::from);
    [config.capacity, a, b, c, d, e, f]
}

fn describe([capacity, channels, dies, planes, blocks, pages, page_size]: [u64; 7]) -> String {
    let geometry = format!("{channels}x{dies}x{planes}x{blocks}x{pages}x{page_size}");
    format!("capacity {capacity} and geometry {geometry}")
}

/// The open files of one drive. The caller sees to it that no other process has them.
pub struct Folder {
    path: PathBuf,
    header_file: File,
    header: Mutex<Header>,
    files: Vec<File>,
}

impl Folder {
    /// Makes the files of an empty drive, in a new directory.
    pub fn create(path: &Path, config: &Config) -> Result<Self, StateError> {
        fs::create_dir(path).map_err(|cause| StateError::Io { path: path.into(), cause })?;
        let shape = shape_of(config);
        let header = Header { magic: MAGIC, version: VERSION, shape, ..Header::new_zeroed() };
        let folder = Self::open_files(path, header, true)?;
        folder.mark_in_use()?;
        Ok(folder)
    }

    /// Opens and checks a drive's files, and changes none of them.
    pub fn open(path: &Path, config: &Config) -> Result<Self, StateError> {
        let header = read_header(&path.join(HEADER))?;
        if header.shape != shape_of(config) {
            let (stored, wanted) = (describe(header.shape), describe(shape_of(config)));
            return Err(StateError::Mismatch { path: path.into(), stored, wanted });
        }
        let folder = Self::open_files(path, header, false)?;
        for (area, file) in folder.files.iter().enumerate() {
            let path = || path.join(NAMES[area]);
            let failed = |cause| StateError::Io { path: path(), cause };
            let (actual, expected) = (file.metadata().map_err(failed)?.len(), header.lengths[area]);
            let problem = if actual < expected {
                format!("truncated: it has {actual} of its {expected} bytes")
            } else if header.closed == 1
                && is_checked(area)
                && checksum(file, expected).map_err(failed)? != header.checksums[area]
            {
                "damaged: its checksum is wrong".into()
            } else if !expected.is_multiple_of(UNITS[area])
                || is_checked(area) && !is_blank(file, expected..actual).map_err(failed)?
            {
                // An area that grows would take in what lies past its end.
                format!("damaged: it does not end after {expected} bytes, as the header says")
            } else {
                continue;
            };
            return Err(StateError::Damaged { path: path(), problem });
        }
        Ok(folder)
    }

    /// Checks that a directory holds a drive of a version that can be read.
    pub fn check_version(path: &Path) -> Result<(), StateError> {
        read_header(&path.join(HEADER)).map(drop)
    }

    fn open_files(path: &Path, header: Header, create: bool) -> Result<Self, StateError> {
        let open = |name: &str| {
            let path = path.join(name);
            let file = OpenOptions::new().read(true).write(true).create_new(create).open(&path);
            file.map_err(|cause| unreadable(path, cause))
        };
        let files = NAMES.into_iter().map(open).collect::<Result<_, _>>()?;
        Ok(Self { path: path.into(), header_file: open(HEADER)?, header: header.into(), files })
    }

    /// An area's file.
    pub fn file(&self, area: Area) -> &File {
        &self.files[area as usize]
    }

    /// The bytes of it that may be used.
    pub fn len(&self, area: Area) -> u64 {
        self.header().lengths[area as usize]
    }

    /// Lengthens an area to at least `bytes`. The disk space is taken now, since a mapped file
    /// cannot report that there is none.
    pub fn grow(&self, area: Area, bytes: u64) -> io::Result<()> {
        let mut header = self.header();
        let old = header.lengths[area as usize];
        if bytes > old {
            take_space(self.file(area), old..bytes)?;
            header.lengths[area as usize] = bytes;
            self.write_header(&mut header)?;
        }
        Ok(())
    }

    /// Takes the disk space for all that is in use. A copy of a folder may have holes, or share its
    /// blocks with the original. Even reading a hole through a mapping can need space.
    pub(crate) fn fill_holes(&self) -> Result<(), StateError> {
        let lengths = self.header().lengths;
        for (area, file) in self.files.iter().enumerate().filter(|it| lengths[it.0] > 0) {
            let path = self.path.join(NAMES[area]);
            match take_space(file, 0..lengths[area]) {
                // Such a disk can hold a drive that does not grow.
                Ok(()) | Err(Errno::OPNOTSUPP) => {}
                Err(cause @ (Errno::NOSPC | Errno::DQUOT)) => {
                    let message = format!(
                        "it is a sparse copy, and its disk cannot hold all {}: {cause}; \
                         free some space there, or move the folder",
                        Bytes(lengths.iter().sum())
                    );
                    return Err(StateError::Io {
                        path,
                        cause: io::Error::new(cause.kind(), message),
                    });
                }
                Err(cause) => return Err(StateError::Io { path, cause: cause.into() }),
            }
        }
        Ok(())
    }

    /// Whether the last process closed it.
    pub fn was_closed(&self) -> bool {
        self.header().closed == 1
    }

    /// Writes everything to the disk, with checksums. Nothing may change afterwards.
    pub fn close(&self) -> Result<(), StateError> {
        let close = || {
            let mut header = self.header();
            for (area, file) in self.files.iter().enumerate() {
                if is_checked(area) {
                    header.checksums[area] = checksum(file, header.lengths[area])?;
                }
                file.sync_all()?;
            }
            header.closed = 1;
            self.write_header(&mut header)?;
            self.header_file.sync_all()
        };
        close().map_err(|cause| self.failed(cause))
    }

    /// Must come before the first change.
    pub(crate) fn mark_in_use(&self) -> Result<(), StateError> {
        let mut header = self.header();
        header.closed = 0;
        self.write_header(&mut header).map_err(|cause| self.failed(cause))
    }

    /// An error that names this folder.
    pub fn failed(&self, cause: io::Error) -> StateError {
        StateError::Io { path: self.path.clone(), cause }
    }

    /// An error that names an area whose content makes no sense.
    pub fn damaged(&self, area: Area) -> StateError {
        let problem = "damaged: it holds an impossible value".into();
        StateError::Damaged { path: self.path.join(NAMES[area as usize]), problem }
    }

    fn header(&self) -> MutexGuard<'_, Header> {
        self.header.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// One short write, which a signal cannot split.
    fn write_header(&self, header: &mut Header) -> io::Result<()> {
        header.checksum = header.own_checksum();
        self.header_file.write_all_at(header.as_bytes(), 0)
    }
}

/// Gives a range of a file blocks of its own.
fn take_space(file: &File, range: Range<u64>) -> Result<(), Errno> {
    let length = range.end - range.start;
    fallocate(file, FallocateFlags::empty(), range.start, length)?;
    // File systems that cannot share blocks, or cannot take that back, refuse this.
    match fallocate(file, FallocateFlags::UNSHARE_RANGE, range.start, length) {
        Err(Errno::OPNOTSUPP | Errno::INVAL) => Ok(()),
        outcome => outcome,
    }
}

/// A guest that outlives the firmware still has the PMR mapped, and may go on writing to it.
fn is_checked(area: usize) -> bool {
    area != Area::Pmr as usize
}

fn unreadable(path: PathBuf, cause: io::Error) -> StateError {
    match cause.kind() {
        io::ErrorKind::NotFound => StateError::Damaged { path, problem: "missing".into() },
        io::ErrorKind::UnexpectedEof => StateError::Damaged { path, problem: "truncated".into() },
        _ => StateError::Io { path, cause },
    }
}

fn read_header(path: &Path) -> Result<Header, StateError> {
    let mut header = Header::new_zeroed();
    let read = File::open(path).and_then(|file| file.read_exact_at(header.as_mut_bytes(), 0));
    // A later version may have another size and checksum.
    if header.magic == MAGIC && header.version > VERSION {
        return Err(StateError::Newer { path: path.into(), version: header.version });
    }
    read.map_err(|cause| unreadable(path.into(), cause))?;
    if header.magic != MAGIC || header.checksum != header.own_checksum() {
        let problem = "damaged: its checksum is wrong".into();
        return Err(StateError::Damaged { path: path.into(), problem });
    }
    Ok(header)
}

fn read_in_parts(file: &File, range: Range<u64>, mut take: impl FnMut(&[u8])) -> io::Result<()> {
    const PART: u64 = 1 << 18;
    let mut buffer = vec![0; PART.min(range.end - range.start) as usize];
    for offset in range.clone().step_by(PART as usize) {
        let part = &mut buffer[..PART.min(range.end - offset) as usize];
        file.read_exact_at(part, offset)?;
        take(part);
    }
    Ok(())
}

fn checksum(file: &File, bytes: u64) -> io::Result<u32> {
    let mut digest = Digest::new(Crc32Iscsi);
    read_in_parts(file, 0..bytes, |part| digest.update(part))?;
    Ok(digest.finalize() as u32)
}

fn is_blank(file: &File, range: Range<u64>) -> io::Result<bool> {
    let mut is_blank = true;
    read_in_parts(file, range, |part| is_blank &= part.iter().all(|&byte| byte == 0))?;
    Ok(is_blank)
}

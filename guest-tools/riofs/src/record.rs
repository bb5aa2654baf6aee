//! Metadata as it is stored, alike in journals and checkpoints. Each record sets a value, so the
//! latest one wins.

use rustix::fs::FileType;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::error::{Result, damaged};

/// An inode's number. None is used twice while the file system is mounted.
pub type Ino = u64;

/// The stored part of an inode. Times are in nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
#[allow(missing_docs, reason = "the fields are those of stat(2)")]
pub struct Attributes {
    pub ino: Ino,
    pub size: u64,
    pub atime: i64,
    pub mtime: i64,
    pub ctime: i64,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
}

impl Attributes {
    /// The type in `mode`.
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Record<'a> {
    Inode(Attributes),
    Delete(Ino),
    /// Where a symbolic link leads.
    Target(Ino, &'a [u8]),
    /// What a name in a directory stands for, if anything.
    Entry {
        dir: Ino,
        name: &'a [u8],
        ino: Option<Ino>,
    },
    /// Where `count` blocks of a file are, from its block `index` on. Nowhere is a hole.
    Extent {
        ino: Ino,
        index: u64,
        count: u64,
        start: Option<u64>,
    },
    /// This transaction is void without that one, which was in flight when it was made.
    After(u64),
}

const PADDING: u8 = 0;
const INODE: u8 = 1;
const DELETE: u8 = 2;
const TARGET: u8 = 3;
const ENTRY: u8 = 4;
const EXTENT: u8 = 5;
const AFTER: u8 = 6;

pub(crate) const INODE_BYTES: u64 = 1 + size_of::<Attributes>() as u64;
pub(crate) const EXTENT_BYTES: u64 = 33;

pub(crate) fn entry_bytes(name: &[u8]) -> u64 {
    19 + name.len() as u64
}

/// An inode's record, and that of its target if it has one.
pub(crate) fn inode_bytes(target: &[u8]) -> u64 {
    INODE_BYTES + if target.is_empty() { 0 } else { 11 + target.len() as u64 }
}

impl<'a> Record<'a> {
    pub(crate) fn write(self, out: &mut Vec<u8>) {
        let mut put = |tag: u8, fields: &[u8], text: Option<&[u8]>| {
            out.push(tag);
            out.extend_from_slice(fields);
            if let Some(text) = text {
                out.extend((text.len() as u16).to_le_bytes());
                out.extend_from_slice(text);
            }
        };
        match self {
            Self::Inode(attributes) => put(INODE, attributes.as_bytes(), None),
            Self::Delete(ino) => put(DELETE, ino.as_bytes(), None),
            Self::Target(ino, target) => put(TARGET, ino.as_bytes(), Some(target)),
            Self::Entry { dir, name, ino } => {
                put(ENTRY, [dir, ino.unwrap_or(0)].as_bytes(), Some(name));
            }
            Self::Extent { ino, index, count, start } => {
                put(EXTENT, [ino, index, count, start.unwrap_or(0)].as_bytes(), None);
            }
            Self::After(transaction) => put(AFTER, transaction.as_bytes(), None),
        }
    }

    pub(crate) fn parse_all(mut bytes: &'a [u8]) -> impl Iterator<Item = Result<Self>> {
        std::iter::from_fn(move || {
            bytes = &bytes[bytes.iter().position(|&byte| byte != PADDING)?..];
            let tag = *bytes.split_off_first()?;
            Some(Self::parse(tag, &mut bytes).map_or_else(
                || damaged(format!("a record of type {tag} is unknown or cut short")),
                Ok,
            ))
        })
    }

    fn parse(tag: u8, bytes: &mut &'a [u8]) -> Option<Self> {
        fn take<T: FromBytes>(bytes: &mut &[u8]) -> Option<T> {
            T::read_from_bytes(bytes.split_off(..size_of::<T>())?).ok()
        }
        fn text<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
            let length = take::<u16>(bytes)?;
            bytes.split_off(..usize::from(length))
        }
        let unless_zero = |number: u64| (number != 0).then_some(number);
        Some(match tag {
            INODE => Self::Inode(take(bytes)?),
            DELETE => Self::Delete(take(bytes)?),
            TARGET => Self::Target(take(bytes)?, text(bytes)?),
            ENTRY => {
                let [dir, ino] = take::<[u64; 2]>(bytes)?;
                Self::Entry { dir, name: text(bytes)?, ino: unless_zero(ino) }
            }
            EXTENT => {
                let [ino, index, count, start] = take::<[u64; 4]>(bytes)?;
                Self::Extent { ino, index, count, start: unless_zero(start) }
            }
            AFTER => Self::After(take(bytes)?),
            _ => return None,
        })
    }
}

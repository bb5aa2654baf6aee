//! All metadata, in memory: built from records, verified, and written out as a snapshot.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use rustix::fs::FileType;
use rustix::io::Errno;

use crate::error::{Result, damaged};
use crate::extents::{Extents, FreeBlocks, length};
use crate::format::blocks_for;
use crate::record::{Attributes, Ino, Record, entry_bytes, inode_bytes};

/// The inode of the top directory.
pub const ROOT: Ino = 1;
pub(crate) const LAST_INO: Ino = (1 << 63) - 1;
pub(crate) const LONGEST_NAME: usize = 255;
pub(crate) const LONGEST_TARGET: usize = 4095;
pub(crate) const LARGEST_FILE: u64 = i64::MAX as u64;

pub(crate) type Name = Arc<[u8]>;

#[derive(Default)]
pub(crate) struct Directory {
    /// Each name's inode, and its key in `listing`.
    entries: HashMap<Name, (Ino, u64)>,
    /// Names in the order of their making, so that a listing can go on after any change.
    pub(crate) listing: BTreeMap<u64, Name>,
    made: u64,
    pub(crate) parent: Ino,
    pub(crate) subdirectories: u32,
    /// The names that changed since their last commit, with each inode that had one meanwhile.
    pub(crate) changed: BTreeMap<Name, Vec<Ino>>,
}

impl Directory {
    pub(crate) fn get(&self, name: &[u8]) -> Option<Ino> {
        self.entries.get(name).map(|entry| entry.0)
    }
}

#[derive(Default)]
pub(crate) struct Inode {
    pub(crate) attributes: Attributes,
    /// How many names it has. That is not stored, so journals cannot disagree on it.
    pub(crate) names: u32,
    pub(crate) extents: Extents,
    pub(crate) directory: Option<Box<Directory>>,
    pub(crate) target: Box<[u8]>,
    /// References from outside, which keep its contents when it has no name.
    pub(crate) holds: u64,
    /// The last transaction that it was part of.
    pub(crate) transaction: u64,
}

#[derive(Default)]
pub(crate) struct Tree {
    pub(crate) inodes: FxHashMap<Ino, Inode>,
    /// What a snapshot takes, but for extents.
    pub(crate) name_bytes: u64,
}

pub(crate) fn check_name(name: &[u8]) -> Result<(), Errno> {
    match name {
        _ if name.len() > LONGEST_NAME => Err(Errno::NAMETOOLONG),
        b"" | b"." | b".." => Err(Errno::INVAL),
        _ if name.contains(&b'/') || name.contains(&0) => Err(Errno::INVAL),
        _ => Ok(()),
    }
}

impl Tree {
    pub(crate) fn get(&self, ino: Ino) -> Result<&Inode, Errno> {
        self.inodes.get(&ino).ok_or(Errno::NOENT)
    }

    /// For an inode that is known to exist.
    pub(crate) fn known(&mut self, ino: Ino) -> &mut Inode {
        self.inodes.get_mut(&ino).expect("the inode exists")
    }

    pub(crate) fn directory(&self, ino: Ino) -> Result<&Directory, Errno> {
        self.get(ino)?.directory.as_deref().ok_or(Errno::NOTDIR)
    }

    pub(crate) fn known_directory(&mut self, ino: Ino) -> &mut Directory {
        self.known(ino).directory.as_mut().expect("it is a directory")
    }

    /// Adds an inode, which has no name yet unless it is the root.
    pub(crate) fn add(&mut self, attributes: Attributes) -> &mut Inode {
        let is_directory = attributes.kind() == FileType::Directory;
        let directory =
            is_directory.then(|| Box::new(Directory { parent: ROOT, ..Directory::default() }));
        let names = (attributes.ino == ROOT).into();
        self.name_bytes += u64::from(names) * inode_bytes(&[]);
        let inode = Inode { attributes, names, directory, ..Inode::default() };
        self.inodes.entry(attributes.ino).or_insert(inode)
    }

    /// Gives a name in a directory to an inode or to none. Returns the inode that had it.
    pub(crate) fn set_entry(&mut self, dir: Ino, name: &Name, ino: Option<Ino>) -> Option<Ino> {
        let directory = self.known_directory(dir);
        let old = match ino {
            Some(ino) => {
                directory.made += 1;
                directory.listing.insert(directory.made, name.clone());
                directory.entries.insert(name.clone(), (ino, directory.made))
            }
            None => directory.entries.remove(name),
        };
        let old = old.map(|(old, key)| {
            directory.listing.remove(&key);
            old
        });
        for (ino, step) in [(ino, 1), (old, -1)] {
            let Some(ino) = ino else { continue };
            let inode = self.known(ino);
            let had_name = inode.names > 0;
            inode.names = inode.names.wrapping_add_signed(step);
            let own = if had_name && inode.names > 0 { 0 } else { inode_bytes(&inode.target) };
            if let Some(child) = &mut inode.directory {
                if step > 0 {
                    child.parent = dir;
                }
                let count = &mut self.known_directory(dir).subdirectories;
                *count = count.wrapping_add_signed(step);
            }
            let bytes = (own + entry_bytes(name)) as i64 * i64::from(step);
            self.name_bytes = self.name_bytes.wrapping_add_signed(bytes);
        }
        old
    }

    /// Replays stored records, which may be anything.
    pub(crate) fn apply(&mut self, records: &[u8]) -> Result<()> {
        Record::parse_all(records).try_for_each(|record| self.apply_one(record?))
    }

    fn apply_one(&mut self, record: Record) -> Result<()> {
        let is = |ino, kind| self.get(ino).is_ok_and(|inode| inode.attributes.kind() == kind);
        match record {
            Record::Inode(new @ Attributes { ino, size, .. }) => {
                let is_sound = (ROOT..=LAST_INO).contains(&ino)
                    && size <= LARGEST_FILE
                    && new.kind() != FileType::Unknown;
                match self.inodes.get_mut(&ino) {
                    Some(inode) if is_sound && inode.attributes.kind() == new.kind() => {
                        inode.attributes = new;
                    }
                    None if is_sound => _ = self.add(new),
                    _ => return damaged(format!("inode {ino} has a wrong number, type or size")),
                }
            }
            Record::Delete(ino) => {
                let is_in_use = |inode: Inode| {
                    inode.names > 0 || inode.directory.is_some_and(|it| !it.entries.is_empty())
                };
                if self.inodes.remove(&ino).is_some_and(is_in_use) {
                    return damaged(format!("inode {ino} is deleted, but has a name or entries"));
                }
            }
            Record::Target(ino, target) => {
                let fits = is(ino, FileType::Symlink) && target.len() <= LONGEST_TARGET;
                if !fits || self.known(ino).names > 0 {
                    return damaged(format!("inode {ino} cannot have its link target"));
                }
                self.known(ino).target = target.into();
            }
            // The directory came and went between two commits.
            Record::Entry { dir, ino: None, .. } if self.get(dir).is_err() => {}
            Record::Entry { dir, name, ino } => {
                let has_inode = ino.is_none_or(|ino| self.get(ino).is_ok());
                if !is(dir, FileType::Directory) || !has_inode || check_name(name).is_err() {
                    let name = name.escape_ascii();
                    return damaged(format!("the entry \"{name}\" of inode {dir} is invalid"));
                }
                self.set_entry(dir, &name.into(), ino);
            }
            Record::Extent { ino, index, count, start } => {
                let fits = |first: u64| first.saturating_add(count) <= blocks_for(LARGEST_FILE);
                let fits = count > 0 && fits(index) && start.is_none_or(fits);
                if !is(ino, FileType::RegularFile) || !fits {
                    return damaged(format!("inode {ino} has an invalid extent"));
                }
                let extents = &mut self.known(ino).extents;
                extents.remove(index..index + count, drop);
                start.inspect(|&start| extents.insert(index, start..start + count));
            }
            Record::After(_) => {}
        }
        Ok(())
    }

    /// Checks what no single record shows. Returns the blocks of `data` that are free.
    pub(crate) fn verify(&self, data: Range<u64>) -> Result<FreeBlocks> {
        let mut free = FreeBlocks::default();
        free.give(data);
        for (ino, inode) in &self.inodes {
            let size = inode.attributes.size;
            if inode.names == 0 || inode.directory.is_some() && inode.names > 1 {
                return damaged(format!("inode {ino} has {} names", inode.names));
            }
            let is_link = inode.attributes.kind() == FileType::Symlink;
            if is_link && (size == 0 || size != inode.target.len() as u64) {
                return damaged(format!("the symbolic link of inode {ino} lacks its target"));
            }
            for (index, run) in inode.extents.all() {
                if index + length(&run) > blocks_for(size) {
                    return damaged(format!("inode {ino} has blocks past its end"));
                }
                if !free.claim(run.clone()) {
                    return damaged(format!(
                        "blocks {run:?} of inode {ino} are used twice, or are not for data"
                    ));
                }
            }
        }
        if self.directory(ROOT).is_err() {
            return damaged("there is no root directory");
        }
        // No directory has two names, so this meets none twice.
        let mut reached = vec![ROOT];
        let mut unreached = self.directories().count();
        while let Some(directory) = reached.pop().and_then(|ino| self.directory(ino).ok()) {
            unreached -= 1;
            let children = directory.entries.values().map(|entry| entry.0);
            reached.extend(children.filter(|&ino| self.directory(ino).is_ok()));
        }
        if unreached > 0 {
            return damaged(format!("{unreached} directories cannot be reached from the root"));
        }
        Ok(free)
    }

    pub(crate) fn directories(&self) -> impl Iterator<Item = (Ino, &Directory)> {
        self.inodes.iter().filter_map(|(&ino, inode)| Some((ino, inode.directory.as_deref()?)))
    }

    /// The records that rebuild all that has a name.
    pub(crate) fn snapshot(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.name_bytes as usize);
        for (&ino, inode) in self.inodes.iter().filter(|(_, inode)| inode.names > 0) {
            Record::Inode(inode.attributes).write(&mut out);
            if !inode.target.is_empty() {
                Record::Target(ino, &inode.target).write(&mut out);
            }
            for (index, run) in inode.extents.all() {
                let (count, start) = (length(&run), Some(run.start));
                Record::Extent { ino, index, count, start }.write(&mut out);
            }
        }
        for (dir, directory) in self.directories() {
            for name in directory.listing.values() {
                Record::Entry { dir, name, ino: directory.get(name) }.write(&mut out);
            }
        }
        out
    }
}

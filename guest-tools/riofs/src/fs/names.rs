//! Operations on directories.

use std::ops::Bound;

use rustix::fs::{FileType, Mode};
use rustix::io::Errno;

use super::{FileSystem, Stat, now};
use crate::error::Result;
use crate::record::{Attributes, Ino, entry_bytes, inode_bytes};
use crate::tree::{LAST_INO, LONGEST_TARGET, Name, ROOT, check_name};

impl FileSystem {
    /// Finds a name in a directory.
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Stat> {
        self.stat(self.find(dir, name)?.ok_or(Errno::NOENT)?)
    }

    /// Lists a directory with `.` and `..`, each with a position to go on after. The first is
    /// after 0.
    pub fn list(
        &self,
        dir: Ino,
        after: u64,
    ) -> Result<impl Iterator<Item = (u64, &[u8], Attributes)>> {
        let directory = self.tree.directory(dir)?;
        let dots = [(1, &b"."[..], Some(dir)), (2, b"..", Some(directory.parent))];
        let names = directory.listing.range((Bound::Excluded(after.max(2) - 2), Bound::Unbounded));
        let names = names.map(|(key, name)| (key + 2, &name[..], directory.get(name)));
        let all = dots.into_iter().filter(move |dot| dot.0 > after).chain(names);
        Ok(all.filter_map(|(at, name, ino)| Some((at, name, self.tree.get(ino?).ok()?.attributes))))
    }

    /// Makes an inode of any type with the mode, owner and device number of `like`. Only a
    /// symbolic link has a `target`.
    pub fn create(
        &mut self,
        dir: Ino,
        name: &[u8],
        like: Attributes,
        target: &[u8],
    ) -> Result<Stat> {
        self.check_vacant(dir, name, inode_bytes(target))?;
        match like.kind() {
            _ if self.last_ino == LAST_INO => Err(Errno::NOSPC),
            FileType::Symlink if target.is_empty() => Err(Errno::NOENT),
            FileType::Symlink if target.len() > LONGEST_TARGET => Err(Errno::NAMETOOLONG),
            FileType::Symlink => Ok(()),
            kind if kind == FileType::Unknown || !target.is_empty() => Err(Errno::INVAL),
            _ => Ok(()),
        }?;
        self.last_ino += 1;
        let (ino, size, time) = (self.last_ino, target.len() as u64, now());
        let mut new = Attributes { ino, size, atime: time, mtime: time, ..like };
        let parent = self.tree.known(dir).attributes;
        if parent.mode & Mode::SGID.bits() != 0 {
            new.gid = parent.gid;
            if new.kind() == FileType::Directory {
                new.mode |= Mode::SGID.bits();
            }
        }
        self.tree.add(new).target = target.into();
        self.dirty.entry(ino).or_default().is_new = true;
        self.set_entry(dir, name, Some(ino));
        self.stat(ino)
    }

    /// Where a symbolic link leads.
    pub fn read_link(&self, ino: Ino) -> Result<&[u8]> {
        let target = &self.tree.get(ino)?.target;
        if target.is_empty() { Err(Errno::INVAL.into()) } else { Ok(target) }
    }

    /// Gives an inode another name.
    pub fn link(&mut self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Stat> {
        self.check_vacant(dir, name, 0)?;
        match self.tree.get(ino)? {
            inode if inode.directory.is_some() => Err(Errno::PERM),
            inode if inode.names == 0 => Err(Errno::NOENT),
            inode if inode.names == u32::MAX => Err(Errno::MLINK),
            _ => Ok(()),
        }?;
        self.set_entry(dir, name, Some(ino));
        self.stat(ino)
    }

    /// Removes a name: as `rmdir` does if `is_directory`, and else as `unlink`.
    pub fn remove(&mut self, dir: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        self.check_removable(self.find(dir, name)?.ok_or(Errno::NOENT)?, is_directory)?;
        self.set_entry(dir, name, None);
        Ok(())
    }

    /// Moves a name. A crash leaves all of that or none, and the file's data goes with it.
    pub fn rename(&mut self, from: (Ino, &[u8]), to: (Ino, &[u8])) -> Result<()> {
        let ino = self.find(from.0, from.1)?.ok_or(Errno::NOENT)?;
        let replaced = self.find(to.0, to.1)?;
        let is_directory = self.tree.directory(ino).is_ok();
        if is_directory && self.is_within(to.0, ino) {
            return Err(Errno::INVAL.into());
        }
        match replaced {
            Some(replaced) if replaced == ino => return Ok(()),
            Some(replaced) if self.is_within(from.0, replaced) => Err(Errno::NOTEMPTY),
            Some(replaced) => self.check_removable(replaced, is_directory),
            None if to.1.len().saturating_sub(from.1.len()) as u64 > self.room_for_names() => {
                Err(Errno::NOSPC)
            }
            None => Ok(()),
        }?;
        self.set_entry(to.0, to.1, Some(ino));
        self.set_entry(from.0, from.1, None);
        if is_directory {
            self.moved.insert(ino);
        }
        Ok(())
    }

    fn find(&self, dir: Ino, name: &[u8]) -> Result<Option<Ino>, Errno> {
        let directory = self.tree.directory(dir)?;
        check_name(name)?;
        if self.tree.get(dir)?.names == 0 { Err(Errno::NOENT) } else { Ok(directory.get(name)) }
    }

    /// Checks that a name is not taken, and that there is room for it and `more` bytes.
    fn check_vacant(&self, dir: Ino, name: &[u8], more: u64) -> Result<(), Errno> {
        match self.find(dir, name)? {
            Some(_) => Err(Errno::EXIST),
            None if entry_bytes(name) + more > self.room_for_names() => Err(Errno::NOSPC),
            None => Ok(()),
        }
    }

    fn check_removable(&self, ino: Ino, as_directory: bool) -> Result<(), Errno> {
        match (&self.tree.get(ino)?.directory, as_directory) {
            (Some(directory), true) if !directory.listing.is_empty() => Err(Errno::NOTEMPTY),
            (Some(_), false) => Err(Errno::ISDIR),
            (None, true) => Err(Errno::NOTDIR),
            _ => Ok(()),
        }
    }

    fn is_within(&self, dir: Ino, ancestor: Ino) -> bool {
        let parent =
            |&dir: &Ino| Some(self.tree.directory(dir).ok()?.parent).filter(|_| dir != ROOT);
        std::iter::successors(Some(dir), parent).any(|dir| dir == ancestor)
    }

    /// Changes an entry, and ties it to the inodes concerned: they are committed together.
    fn set_entry(&mut self, dir: Ino, name: &[u8], ino: Option<Ino>) {
        let name = Name::from(name);
        let old = self.tree.set_entry(dir, &name, ino);
        self.modify(dir);
        for ino in ino.into_iter().chain(old) {
            self.touch(ino);
            self.dirty.entry(ino).or_default().names.push((dir, name.clone()));
            self.tree.known_directory(dir).changed.entry(name.clone()).or_default().push(ino);
            self.empty_if_unused(ino);
        }
    }
}

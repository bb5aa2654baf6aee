//! The cache of built things. An entry is a directory that appears whole or not at all.

use crate::error::{Error, Result};
use crate::host::setting;
use rustix::fs::{FlockOperation, flock};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

/// Changes with the cache's layout. A changed recipe only changes an entry's name.
const LAYOUT: &str = "v1";

/// Holds a directory for each entry that was ever built: its lock, and the place of its scratch files.
const BUILDING: &str = "building";
const LOCK: &str = "lock";

/// Free space that a build needs at its peak.
pub(crate) const BUILD_MIB: u64 = 2048;

pub(crate) struct Cache {
    dir: PathBuf,
}

impl Cache {
    /// Finds the directory, and does not create it.
    pub(crate) fn locate() -> Result<Self> {
        let xdg = || setting("XDG_CACHE_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
        let home = || setting("HOME").map(|home| Path::new(&home).join(".cache"));
        let root = setting("FLASHRIG_CACHE")
            .map(PathBuf::from)
            .or_else(|| Some(xdg().or_else(home)?.join("flashrig")))
            .ok_or(Error::NoCacheDirectory)?;
        let root = std::path::absolute(&root).map_err(|cause| Error::Cache { dir: root, cause })?;
        Ok(Self { dir: root.join(LAYOUT) })
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    /// The entry, if it exists and nobody has since deleted one of its `files`.
    pub(crate) fn get(&self, name: &str, files: &[&str]) -> Option<PathBuf> {
        let entry = self.dir.join(name);
        files.iter().all(|file| entry.join(file).is_file()).then_some(entry)
    }

    /// The entry, made if need be by `build`, which gets an empty scratch directory and returns
    /// the directory in it that is to become the entry.
    pub(crate) fn get_or_build(
        &self,
        name: &str,
        files: &[&str],
        build: impl FnOnce(&Path) -> Result<PathBuf>,
    ) -> Result<PathBuf> {
        let unusable = |cause| Error::Cache { dir: self.dir.clone(), cause };
        // Each entry has a lock of its own, so that different ones can be built side by side.
        let place = self.dir.join(BUILDING).join(name);
        let lock = lock(&place).map_err(unusable)?;
        if let Some(entry) = self.get(name, files) {
            return Ok(entry);
        }

        empty(&place);
        self.remove_interrupted_builds();
        let scratch = tempfile::tempdir_in(&place).map_err(unusable)?;
        let product = build(scratch.path())?;

        let entry = self.dir.join(name);
        let publish = || {
            if entry.exists() {
                fs::rename(&entry, scratch.path().join("damaged"))?;
            }
            // The contents must reach the disk before the name does.
            rustix::fs::syncfs(&lock)?;
            fs::rename(&product, &entry)
        };
        publish().map_err(unusable)?;
        Ok(entry)
    }

    fn remove_interrupted_builds(&self) {
        for place in fs::read_dir(self.dir.join(BUILDING)).into_iter().flatten().flatten() {
            let place = place.path();
            // Taking the lock of an entry with no scratch files could make its builder wait.
            if fs::read_dir(&place).is_ok_and(|mut files| {
                files.any(|file| file.is_ok_and(|file| file.file_name() != LOCK))
            }) && let Ok(lock) = File::create(place.join(LOCK))
                && flock(&lock, FlockOperation::NonBlockingLockExclusive).is_ok()
            {
                empty(&place);
            }
        }
    }

    /// The free space in MiB, or the reason why this user could not build here.
    pub(crate) fn free_mib(&self) -> Result<u64> {
        let existing = self.dir.ancestors().find(|dir| dir.exists()).unwrap_or(&self.dir);
        // The dot makes a plain file in the directory's place an error.
        let space = rustix::fs::access(existing.join("."), rustix::fs::Access::WRITE_OK)
            .and_then(|()| rustix::fs::statvfs(existing))
            .map_err(|cause| Error::Cache { dir: self.dir.clone(), cause: cause.into() })?;
        Ok(space.f_bavail.saturating_mul(space.f_frsize) >> 20)
    }
}

fn lock(place: &Path) -> io::Result<File> {
    fs::create_dir_all(place)?;
    let lock = File::create(place.join(LOCK))?;
    if flock(&lock, FlockOperation::NonBlockingLockExclusive).is_err() {
        crate::recipe::progress("waiting for another flashrig to finish its build");
        rustix::io::retry_on_intr(|| flock(&lock, FlockOperation::LockExclusive))?;
    }
    Ok(lock)
}

/// Removes the scratch directories of an entry whose lock the caller holds.
fn empty(place: &Path) {
    for file in fs::read_dir(place).into_iter().flatten().flatten() {
        if file.file_name() != LOCK {
            let _ = fs::remove_dir_all(file.path());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::atomic::{AtomicU32, Ordering};

    fn write_product(scratch: &Path) -> Result<PathBuf> {
        let out = scratch.join("out");
        fs::create_dir(&out).unwrap();
        fs::write(out.join("file"), "whole").unwrap();
        Ok(out)
    }

    #[test]
    fn a_failed_build_leaves_no_entry() {
        let dir = tempfile::tempdir().unwrap();
        let cache = Cache { dir: dir.path().into() };
        let failing = |scratch: &Path| write_product(scratch).and(Err(Error::NoCacheDirectory));
        assert!(cache.get_or_build("entry", &["file"], failing).is_err());
        assert_eq!(cache.get("entry", &["file"]), None);
        assert_eq!(fs::read_dir(dir.path().join("building/entry")).unwrap().count(), 1);
    }

    #[test]
    fn a_build_removes_interrupted_ones_and_leaves_running_ones_alone() {
        let dir = tempfile::tempdir().unwrap();
        let cache = Cache { dir: dir.path().into() };
        let left = ["outer", "other"].map(|name| dir.path().join(format!("building/{name}/left")));
        left.iter().for_each(|path| fs::create_dir_all(path).unwrap());
        let outer = |scratch: &Path| {
            let product = write_product(scratch);
            cache.get_or_build("inner", &["file"], write_product).and(product)
        };
        cache.get_or_build("outer", &["file"], outer).unwrap();
        assert!(["outer", "inner"].iter().all(|name| cache.get(name, &["file"]).is_some()));
        assert!(!left.iter().any(|path| path.exists()));
    }

    #[test]
    fn concurrent_callers_build_once() {
        let dir = tempfile::tempdir().unwrap();
        let cache = Cache { dir: dir.path().into() };
        let builds = AtomicU32::new(0);
        let build = |scratch: &Path| {
            builds.fetch_add(1, Ordering::Relaxed);
            write_product(scratch)
        };
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| cache.get_or_build("entry", &["file"], build).unwrap());
            }
        });
        assert_eq!(builds.into_inner(), 1);
    }

    #[test]
    fn an_entry_that_lost_a_file_is_rebuilt() {
        let dir = tempfile::tempdir().unwrap();
        let cache = Cache { dir: dir.path().into() };
        fs::create_dir_all(dir.path().join("entry/other")).unwrap();
        let entry = cache.get_or_build("entry", &["file"], write_product).unwrap();
        assert_eq!(fs::read_to_string(entry.join("file")).unwrap(), "whole");
    }
}

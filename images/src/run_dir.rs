//! The private directory that holds one run's sockets and logs.

use crate::error::{Doing, Result};
use rustix::fs::{FlockOperation, Mode, OFlags, flock};
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

const PREFIX: &str = "flashrig-run-";
const RANDOM_CHARS: usize = 8;

/// A socket's whole path must fit in 108 bytes.
const MAX_PARENT_LEN: usize = 48;

/// A temporary directory that only this user can enter, short enough for socket paths.
///
/// It is removed on drop. One that a killed process left is removed when the next is made.
#[derive(Debug)]
pub struct RunDir {
    path: PathBuf,
    /// Held while the run lives; the kernel releases it however the process ends.
    _lock: File,
}

impl RunDir {
    /// Makes one under `TMPDIR`, or under `/tmp` if that path is too long.
    pub fn new() -> Result<Self> {
        let mut parent = std::env::temp_dir();
        if !parent.is_absolute() || parent.as_os_str().len() > MAX_PARENT_LEN {
            parent = "/tmp".into();
        }
        Self::under(&parent).doing(format!("make a directory in {}", parent.display()))
    }

    fn under(parent: &Path) -> io::Result<Self> {
        sweep(parent);
        loop {
            let path = tempfile::Builder::new()
                .prefix(PREFIX)
                .rand_bytes(RANDOM_CHARS)
                .permissions(Permissions::from_mode(0o700))
                .tempdir_in(parent)?
                .keep();
            // Another process's sweep can take the directory before it is locked.
            match lock(&path) {
                Ok(lock) if path.exists() => return Ok(Self { path, _lock: lock }),
                Ok(_) => {}
                Err(e)
                    if matches!(e.kind(), io::ErrorKind::NotFound | io::ErrorKind::WouldBlock) => {}
                Err(e) => return Err(e),
            }
        }
    }

    /// The directory.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The path of a file in it.
    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path.join(name)
    }
}

impl Drop for RunDir {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.path);
    }
}

fn lock(dir: &Path) -> io::Result<File> {
    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let dir = rustix::fs::open(dir, flags, Mode::empty())?;
    flock(&dir, FlockOperation::NonBlockingLockExclusive)?;
    Ok(dir.into())
}

/// Removes this user's run directories that no process holds.
fn sweep(parent: &Path) {
    let user = rustix::process::geteuid().as_raw();
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let suffix = name.to_str().and_then(|name| name.strip_prefix(PREFIX));
        if suffix.is_some_and(|suffix| suffix.len() == RANDOM_CHARS)
            && entry.metadata().is_ok_and(|m| m.uid() == user && m.mode() & 0o777 == 0o700)
            && let Ok(_lock) = lock(&entry.path())
        {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_private_and_goes_with_its_files() {
        let dir = RunDir::new().unwrap();
        let path = dir.path().to_owned();
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o700);
        fs::write(dir.join("log"), "text").unwrap();
        drop(dir);
        assert!(!path.exists());
    }

    #[test]
    fn only_abandoned_directories_are_swept() {
        let parent = tempfile::tempdir().unwrap();
        let live = RunDir::under(parent.path()).unwrap();
        let [stale, other] = ["flashrig-run-AbCd1234", "flashrig-run-notes"].map(|name| {
            let path = parent.path().join(name);
            fs::create_dir(&path).unwrap();
            fs::set_permissions(&path, Permissions::from_mode(0o700)).unwrap();
            path
        });
        let _next = RunDir::under(parent.path()).unwrap();
        assert!(live.path().exists() && other.exists());
        assert!(!stale.exists());
    }
}

//! Unix sockets that only their user can open. A peer is trusted with the drive's data.

use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::fs::Mode;
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

/// Linux takes one byte more, but most clients could not connect there.
const MAX_PATH: usize = 107;

/// Why a socket cannot be made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum SocketError {
    #[error("another process serves {0}; stop it or give another path")]
    InUse(PathBuf),

    #[error("{0} exists and is no socket; give another path")]
    NotASocket(PathBuf),

    #[error("the socket path {0} is longer than {MAX_PATH} bytes; give a shorter one")]
    TooLong(PathBuf),

    #[error("cannot listen at {path}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
}

/// Removes a socket's file when dropped.
pub(crate) struct SocketFile(PathBuf);

impl SocketFile {
    /// Listens at `path`, in place of a socket that a dead process left there.
    pub(crate) fn bind(path: &Path) -> Result<(UnixListener, Self), SocketError> {
        crate::descriptors::raise_limit();
        let failed = |cause: Errno| SocketError::Io { path: path.into(), cause: cause.into() };
        let new_socket = |flags| {
            let flags = flags | SocketFlags::CLOEXEC;
            net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None).map_err(failed)
        };
        let address = SocketAddrUnix::new(path).ok().filter(|_| path.as_os_str().len() <= MAX_PATH);
        let address = address.ok_or_else(|| SocketError::TooLong(path.into()))?;
        if let Ok(existing) = fs::symlink_metadata(path) {
            if !existing.file_type().is_socket() {
                return Err(SocketError::NotASocket(path.into()));
            }
            if net::connect(new_socket(SocketFlags::NONBLOCK)?, &address) != Err(Errno::CONNREFUSED)
            {
                return Err(SocketError::InUse(path.into()));
            }
            rustix::fs::unlink(path).map_err(failed)?;
        }
        let socket = new_socket(SocketFlags::empty())?;
        // The file gets this mode, so it is never open to others.
        rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR).map_err(failed)?;
        net::bind(&socket, &address).map_err(failed)?;
        let file = Self(path.into());
        net::listen(&socket, 8).map_err(failed)?;
        Ok((socket.into(), file))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_socket_is_private_and_replaces_only_a_dead_one() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("s");
        drop(UnixListener::bind(&path).unwrap());
        let bound = SocketFile::bind(&path).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert!(matches!(SocketFile::bind(&path), Err(SocketError::InUse(_))));
        drop(bound);

        fs::write(&path, "notes").unwrap();
        assert!(matches!(SocketFile::bind(&path), Err(SocketError::NotASocket(_))));
        assert_eq!(fs::read(&path).unwrap(), b"notes");

        let of_length =
            |bytes: usize| dir.path().join("s".repeat(bytes + 1 - path.as_os_str().len()));
        assert!(SocketFile::bind(&of_length(107)).is_ok());
        assert!(matches!(SocketFile::bind(&of_length(108)), Err(SocketError::TooLong(_))));
    }
}

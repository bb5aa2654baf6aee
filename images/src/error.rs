//! What can go wrong, and how to mend it.

use std::io;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::time::Duration;

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure to prepare or run a VM. Each message is complete: it includes its cause.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)] // The messages document the variants.
pub enum Error {
    #[error("{0:?} is not a Debian package name; give one name at a time, such as sqlite3")]
    InvalidPackageName(String),

    #[error("Debian trixie has no package {0:?} in main; check its spelling")]
    UnknownPackage(String),

    #[error("{0}")]
    InvalidConfig(String),

    #[error("running a guest needs an x86-64 host, and this one is {0}")]
    UnsupportedHost(&'static str),

    #[error("{tool} is missing; install it with `sudo apt install {package}`")]
    MissingTool { tool: &'static str, package: &'static str },

    #[error("FLASHRIG_QEMU names {}, which {reason}; correct or unset it", path.display())]
    UnusableQemu { path: PathBuf, reason: String },

    #[error("the QEMU fetched into {} {reason}; delete that directory to fetch it again", dir.display())]
    UnusableFetchedQemu { dir: PathBuf, reason: String },

    #[error("HOME is not set, so there is no cache directory; set FLASHRIG_CACHE to one")]
    NoCacheDirectory,

    #[error("cannot use the cache {}: {cause}; set FLASHRIG_CACHE to a writable directory", dir.display())]
    Cache { dir: PathBuf, cause: io::Error },

    #[error(
        "the cache {} has {free_mib} MiB free and a build needs {needed_mib}; \
         free some space or set FLASHRIG_CACHE", dir.display()
    )]
    CacheFull { dir: PathBuf, free_mib: u64, needed_mib: u64 },

    #[error(
        "could not build {what}; if the Debian mirror is out of reach, set FLASHRIG_MIRROR to \
         another, or http_proxy to your proxy. The log, {}, ends:\n{tail}", log.display()
    )]
    Build { what: &'static str, log: PathBuf, tail: String },

    #[error(
        "the mirror no longer has {package}, which the guest's kernel needs for a module; \
         delete {} to get a newer kernel", dir.display()
    )]
    OutdatedImage { package: String, dir: PathBuf },

    #[error("the guest could not start the command: {0}")]
    GuestSetup(String),

    #[error("the guest's kernel panicked ({reason}). Before that, its console said:\n{console}")]
    GuestPanic { reason: String, console: String },

    #[error(
        "the guest powered off or rebooted before the command ended. Its console ends:\n{console}"
    )]
    GuestStopped { console: String },

    #[error(
        "QEMU ended unexpectedly ({status}). It said:\n{log}\nThe guest's console ends:\n{console}"
    )]
    QemuDied { status: ExitStatus, log: String, console: String },

    #[error(
        "the guest did not boot within {limit:?}; if KVM is in use, try FLASHRIG_ACCEL=tcg. \
         QEMU said:\n{log}\nThe guest's console ends:\n{console}"
    )]
    BootTimeout { limit: Duration, log: String, console: String },

    #[error(
        "the guest did not power off within {limit:?} of the command's end. Its console ends:\n{console}"
    )]
    ShutdownTimeout { limit: Duration, console: String },

    #[error("cannot {action}: {cause}")]
    Io { action: String, cause: io::Error },
}

impl Error {
    /// Whether the user asked for something wrong, as opposed to something having failed.
    pub fn is_wrong_input(&self) -> bool {
        matches!(
            self,
            Self::InvalidPackageName(_) | Self::UnknownPackage(_) | Self::InvalidConfig(_)
        )
    }
}

/// Names the action that an I/O error interrupted.
pub(crate) trait Doing<T> {
    fn doing(self, action: impl Into<String>) -> Result<T>;
}

impl<T, E: Into<io::Error>> Doing<T> for Result<T, E> {
    fn doing(self, action: impl Into<String>) -> Result<T> {
        self.map_err(|cause| Error::Io { action: action.into(), cause: cause.into() })
    }
}

/// The last lines of a log, indented for a message.
pub(crate) fn tail(log: &str) -> String {
    const LINES: usize = 25;
    let lines: Vec<_> = log.lines().map(str::trim_end).filter(|line| !line.is_empty()).collect();
    if lines.is_empty() {
        return "  (nothing)".into();
    }
    format!("  {}", lines[lines.len().saturating_sub(LINES)..].join("\n  "))
}

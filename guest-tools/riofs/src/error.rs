//! What can go wrong.

use rustix::io::Errno;

/// Why a volume cannot be used, or an operation was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operation is refused as POSIX says, and the file system goes on.
    #[error("{0}")]
    Refused(#[from] Errno),

    /// The volume is not one for this command, and was left alone.
    #[error("{0}")]
    Unsuitable(String),

    /// What is stored fails a checksum, or contradicts itself.
    #[error("the file system is damaged: {0}")]
    Damaged(String),

    /// A drive failed. Nothing more is written.
    #[error("{0}")]
    Failed(String),
}

impl From<flashrig_ordered::Error> for Error {
    fn from(error: flashrig_ordered::Error) -> Self {
        match error {
            flashrig_ordered::Error::Invalid(cause) => Self::Unsuitable(cause),
            other => Self::Failed(other.to_string()),
        }
    }
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

pub(crate) fn damaged<T>(cause: impl Into<String>) -> Result<T> {
    Err(Error::Damaged(cause.into()))
}

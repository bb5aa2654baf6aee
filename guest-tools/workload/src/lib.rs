//! Puts load on any [`Drive`](flashrig_drive::Drive), on either clock, and measures it as the host
//! sees it.

mod generated;
mod load;
mod replay;
mod replay_queue;
mod report;
mod timeline;
pub mod trace;

pub use generated::Generated;
pub use load::{Limit, Load};
pub use replay::{Pace, Replay, Replayed};
pub use report::{Latencies, Report};
pub use timeline::{Interval, Traffic};

/// Why a load did not run to its end.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// It does not fit the drive.
    #[error("{0}")]
    Invalid(String),

    /// A drive failed.
    #[error(transparent)]
    Drive(#[from] flashrig_drive::Error),
}

//! Multi-queue fair queueing (Hedayati et al., USENIX ATC 2019): shares a device among flows by
//! weight, with a [`Queue`] for each CPU and no lock between them.
//!
//! The scheduler owns no clock, thread or device. Whoever owns a queue calls
//! [`dispatch`](Queue::dispatch) until it gives nothing: after submitting, after completing, and
//! when woken. [`Sharing`] does that for drives.
//!
//! ```
//! use flashrig_fair::{Config, Depth, Scheduler, Topology, Work};
//!
//! let config = Config::new(Depth::requests(1), 0);
//! let (_, mut queues) = Scheduler::start(&config, &[1, 3], &Topology::uniform(1, 1, 1), |_| {})?;
//! let queue = &mut queues[0];
//! for flow in [0, 1] {
//!     (0..8).for_each(|_| queue.submit(flow, Work::Read(3 * 4096), flow));
//! }
//! let mut order = Vec::new();
//! while let Some((flow, ticket)) = queue.dispatch() {
//!     order.push(flow);
//!     queue.complete(ticket);
//! }
//! assert_eq!(order[..8], [0, 1, 1, 1, 0, 1, 1, 1]);
//! # Ok::<(), flashrig_fair::Error>(())
//! ```

mod config;
#[cfg(test)]
mod interleavings;
mod mindicator;
mod probe;
mod queue;
mod ready;
pub mod scaling;
mod scheduler;
mod sharing;
mod tag;
mod tokens;
mod topology;
mod wheel;
mod word;

pub use self::config::{Config, Depth, Discipline, Shelter, Work, check_weights};
pub use self::probe::{PROBE_BYTES, PROBE_DEPTH, probe};
pub use self::queue::{Queue, Ticket};
pub use self::scheduler::Scheduler;
pub use self::sharing::{Scheduled, Served, Sharing};
pub use self::topology::Topology;

/// The most flows of one scheduler.
pub const MAX_FLOWS: usize = 32;
/// The most queues of one scheduler: a set of them is one word.
pub const MAX_QUEUES: usize = 64;
/// The greatest weight, as for a cgroup. The least is 1.
pub const MAX_WEIGHT: u32 = 10_000;

/// A setting that cannot be used. The message says what can.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

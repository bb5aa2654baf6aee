//! Attaches drives to their hosts, and runs their firmware in real or slowed time, or by a guest's clock.
//!
//! Each drive belongs to one of the [`Runner`]'s threads. Each socket has a thread of its own, which
//! only passes messages to that. An adapter knows its protocol and nothing of flash.

mod clock;
mod debug;
mod descriptors;
mod inbox;
mod lent;
mod lockstep;
mod runner;
mod socket;
mod tcp;
mod vfio_user;
mod vhost_user;
mod worker;

pub use inbox::Remote;
pub use runner::{Runner, Timeliness};
pub use socket::SocketError;
pub use tcp::{TcpAccess, TcpError};

//! Attaches drives to their hosts, and runs their firmware in real or slowed time.
//!
//! One thread, the [`Runner`]'s, owns every drive. Each socket has a thread of its own, which only
//! passes messages to it. An adapter knows its protocol and nothing of flash.

mod clock;
mod debug;
mod inbox;
mod lent;
mod runner;
mod socket;
mod tcp;
mod vfio_user;
mod vhost_user;

pub use inbox::Remote;
pub use runner::{Runner, Timeliness};
pub use socket::SocketError;
pub use tcp::{TcpAccess, TcpError};

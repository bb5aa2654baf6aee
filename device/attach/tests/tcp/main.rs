//! The NVMe/TCP target, from the host's side of the wire.

mod faults;
mod features;
mod host;
mod hostile;
mod protocol;

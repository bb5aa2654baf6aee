//! The controller as a host meets it: through registers and queues, with the specification's
//! numbers written out, so that a wrong constant cannot agree with itself.

mod admin;
mod arbitration;
mod buffers;
mod faults;
mod host;
mod hostile;
mod inspection;
mod interrupts;
mod io;
mod life_cycle;
mod ordering;
mod pointer;
mod power;
mod predictable;
mod queues;

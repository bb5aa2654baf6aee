//! The PCI function from a vfio-user client's side, with literal numbers.

mod client;
mod hostile;
mod pci;
mod protocol;

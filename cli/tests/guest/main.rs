//! The drive in a real guest, with stock drivers and tools. These need QEMU, and fetch it.

mod array;
#[path = "../common/mod.rs"]
mod common;
mod debugging;
mod driver;
mod fair;
mod hints;
mod interrupts;
mod kvm;
mod launching;
mod mends;
mod ordered;
mod own;
mod power;
mod replay;
mod riofs;
mod storage;
mod tcp;
mod vhost_user;
mod virtual_time;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Two guests at once would starve each other on a small machine.
fn one_vm() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

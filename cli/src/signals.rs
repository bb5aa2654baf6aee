//! Signals that a command looks for when it suits it, so that it can end in good order.

use std::ffi::c_int;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::exit::Explained;

/// The last of some signals that has come, or zero.
pub(crate) struct Caught(Arc<AtomicUsize>);

impl Caught {
    /// From now on, these no longer end the process.
    pub(crate) fn new(signals: &[c_int]) -> io::Result<Self> {
        let last = Arc::<AtomicUsize>::default();
        for &signal in signals {
            signal_hook::flag::register_usize(signal, last.clone(), signal as usize)?;
        }
        Ok(Self(last))
    }

    #[inline]
    pub(crate) fn has_come(&self) -> bool {
        self.0.load(Relaxed) != 0
    }

    /// Fails if one has come, with the exit status that a shell would give.
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        match self.0.load(Relaxed) {
            0 => Ok(()),
            signal => Err(Explained(128 + signal as u8).into()),
        }
    }

    pub(crate) fn forget(&self) {
        self.0.store(0, Relaxed);
    }
}

//! Bus mastering, which the host can take from the function at any moment.

use flashrig_nvme::Status;

use super::ring::write_completion;
use super::{Bus, Pcie, Unmapped};

impl<B: Bus> Pcie<B> {
    /// Allows or forbids access to the host's memory, as Bus Master Enable does. It is allowed at
    /// first, and a reset does not change it.
    ///
    /// While it is forbidden, no command is fetched, completions wait, and a transfer that comes due
    /// fails its command. The [`Bus`] must keep interrupts pending for that long.
    pub fn set_bus_master(&mut self, is_master: bool) {
        let was_master = std::mem::replace(&mut self.is_master, is_master);
        if is_master && !was_master {
            let caught_up = self.catch_up();
            self.guard(caught_up);
        }
    }

    /// Makes the writes to the host's memory that had to wait.
    fn catch_up(&mut self) -> Result<(), Unmapped> {
        for (address, entry) in self.unposted.drain(..) {
            write_completion(&self.bus, address, &entry)?;
        }
        self.shadow.map_or(Ok(()), |shadow| self.set_admin_events(shadow))
    }

    #[inline(always)]
    pub(super) fn require_master(&self) -> Result<(), Status> {
        if self.is_master { Ok(()) } else { Err(Status::DATA_TRANSFER_ERROR) }
    }
}

//! The host's memory and interrupts, as a PCIe function reaches them.

use flashrig_nvme::Status;

/// An address that the device cannot reach.
#[derive(Clone, Copy, Debug)]
pub struct Unmapped;

impl From<Unmapped> for Status {
    fn from(_: Unmapped) -> Self {
        Self::DATA_TRANSFER_ERROR
    }
}

/// What a PCIe function can do to its host. The host may change its memory at any time.
pub trait Bus: Send + 'static {
    /// Copies from the host's memory. The range lies within one 4 KiB page.
    fn read(&self, address: u64, into: &mut [u8]) -> Result<(), Unmapped>;

    /// Copies to the host's memory. The range lies within one 4 KiB page.
    fn write(&self, address: u64, data: &[u8]) -> Result<(), Unmapped>;

    /// Reads an aligned word at once, before any later access.
    fn load(&self, address: u64) -> Result<u32, Unmapped>;

    /// Writes an aligned word at once, after every earlier access.
    fn store(&self, address: u64, value: u32) -> Result<(), Unmapped>;

    /// Signals an MSI-X vector.
    fn interrupt(&mut self, vector: u16);

    /// Drops the interrupts that are still pending, because a reset has removed their queues.
    fn clear_interrupts(&mut self) {}
}

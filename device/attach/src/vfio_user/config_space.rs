//! The PCI configuration space of an NVMe controller with MSI-X and no legacy interrupt.

use flashrig_firmware::{DEVICE_ID, VENDOR_ID};

use super::msi_x::{self, PENDING_BITS};

pub(super) const SIZE: usize = 4096;
/// The registers and doorbells.
pub(super) const BAR0_SIZE: u64 = 0x4000;
/// The MSI-X table and pending bits.
pub(super) const BAR4_SIZE: u64 = 0x4000;

const NVME_CLASS: u32 = 0x01_08_02;

const COMMAND: usize = 0x04;
const POWER: usize = 0x40;
const MSI_X: usize = 0x50;
const EXPRESS: usize = 0x60;
const POWER_CONTROL: usize = POWER + 4;
const DEVICE_CONTROL: usize = EXPRESS + 8;
/// The upper byte of MSI-X's Message Control.
const MESSAGE_CONTROL: usize = MSI_X + 3;

const MEMORY_SPACE: u8 = 0x02;
const BUS_MASTER: u8 = 0x04;
const POWER_STATE: u8 = 0x03;
const D0: u8 = 0;
const D3: u8 = 3;
const FUNCTION_MASK: u8 = 0x40;
const MSI_X_ENABLE: u8 = 0x80;
/// Bit 15 of Device Control, in its upper byte.
const START_RESET: u8 = 0x80;

pub(super) struct ConfigSpace {
    bytes: Vec<u8>,
    writable: Vec<u8>,
}

impl ConfigSpace {
    pub(super) fn new(vectors: u16, pmr_size: u64) -> Self {
        let if_pmr = |bits: u32| if pmr_size > 0 { bits } else { 0 };
        let id = u32::from(DEVICE_ID) << 16 | u32::from(VENDOR_ID);
        let capability = |id: u32, next: usize, rest: u32| id | (next as u32) << 8 | rest << 16;
        // Offset, value and writable bits of each dword that is not all zero.
        let dwords = [
            (0x00, id, 0),
            // Status: has capabilities. Command: memory, bus master, errors, no INTx.
            (COMMAND, 0x0010_0000, 0x0546),
            (0x08, NVME_CLASS << 8 | 1, 0),
            (0x0c, 0, 0xff),
            // BAR0 has 64 bits, BAR2 is also prefetchable, and BAR4 has 32.
            (0x10, 0x4, !(BAR0_SIZE as u32 - 1)),
            (0x14, 0, u32::MAX),
            (0x18, if_pmr(0xc), (pmr_size as u32).wrapping_neg()),
            (0x1c, 0, if_pmr(u32::MAX)),
            (0x20, 0, !(BAR4_SIZE as u32 - 1)),
            (0x2c, id, 0),
            (0x34, POWER as u32, 0),
            (0x3c, 0, 0xff),
            // Version 3. It keeps its state in D3.
            (POWER, capability(0x01, MSI_X, 3), 0),
            (POWER_CONTROL, 0x8, 0x3),
            (MSI_X, capability(0x11, EXPRESS, u32::from(vectors) - 1), 0xc000_0000),
            (MSI_X + 4, 4, 0),
            (MSI_X + 8, PENDING_BITS as u32 | 4, 0),
            // An endpoint of version 2 with function-level reset, on four lanes of 8 GT/s.
            (EXPRESS, capability(0x10, 0, 2), 0),
            (EXPRESS + 4, 0x1000_8000, 0),
            (DEVICE_CONTROL, 0x2810, 0x78ff),
            (EXPRESS + 0x0c, 0x43, 0),
            (EXPRESS + 0x10, 0x0043_0000, 0xc8),
        ];
        let mut space = Self { bytes: vec![0; SIZE], writable: vec![0; SIZE] };
        for (offset, value, writable) in dwords {
            space.bytes[offset..][..4].copy_from_slice(&value.to_le_bytes());
            space.writable[offset..][..4].copy_from_slice(&writable.to_le_bytes());
        }
        space
    }

    /// Sets the two bits that a machine's firmware would, so that a simple client need not.
    pub(super) fn enable(&mut self) {
        self.bytes[COMMAND] |= MEMORY_SPACE | BUS_MASTER;
    }

    /// Whether the BARs answer.
    pub(super) fn decodes_memory(&self) -> bool {
        self.allows(MEMORY_SPACE)
    }

    /// Whether the function may access the host's memory, and send interrupts.
    pub(super) fn is_bus_master(&self) -> bool {
        self.allows(BUS_MASTER)
    }

    /// In D3, the function answers only configuration requests.
    fn allows(&self, bit: u8) -> bool {
        self.bytes[COMMAND] & bit != 0 && self.bytes[POWER_CONTROL] & POWER_STATE == D0
    }

    pub(super) fn msi_x(&self) -> msi_x::Control {
        let bits = self.bytes[MESSAGE_CONTROL];
        let is_held = bits & FUNCTION_MASK != 0 || !self.is_bus_master();
        msi_x::Control { is_enabled: bits & MSI_X_ENABLE != 0, is_held }
    }

    pub(super) fn read(&self, offset: usize, into: &mut [u8]) {
        into.copy_from_slice(&self.bytes[offset..][..into.len()]);
    }

    /// Returns whether the write asks for a function-level reset.
    pub(super) fn write(&mut self, offset: usize, data: &[u8]) -> bool {
        for (at, new) in (offset..).zip(data) {
            // A write that asks for a power state that the function lacks is dropped.
            if at != POWER_CONTROL || [D0, D3].contains(&(new & POWER_STATE)) {
                self.bytes[at] = self.bytes[at] & !self.writable[at] | new & self.writable[at];
            }
        }
        (offset..).zip(data).any(|(at, new)| at == DEVICE_CONTROL + 1 && new & START_RESET != 0)
    }
}

//! A PCIe drive of the machine that this runs in, through Linux's VFIO.
#![allow(unsafe_code, reason = "it lends memory to a device, and its library has raw descriptors")]

mod binding;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use std::sync::Arc;

use flashrig_firmware::{Bus, SharedMemory};
use flashrig_nvme::registers::Register;
use vfio_bindings::bindings::vfio::{
    VFIO_PCI_BAR0_REGION_INDEX as REGISTERS, VFIO_PCI_CONFIG_REGION_INDEX as CONFIG,
};
use vfio_ioctls::{VfioContainer, VfioDevice};
use vmm_sys_util::eventfd::EventFd;

use self::binding::Binding;
pub use self::binding::PciAddress;
use crate::Error;
use crate::driver::{Device, Driver, Shape, Wait, new_event};

/// The PCI Command register, and its bits for memory space and bus mastering.
const COMMAND: u64 = 4;
const ENABLED: u8 = 0b110;
/// QEMU's IOMMU passes each page on by itself, and the firmware keeps 16,384 mappings.
const MAX_MEMORY: u64 = 48 << 20;
const IN_BAR: &str = "the register is within BAR0";

/// The device behind a [`Driver`] in a guest. Dropping it gives the drive back to the kernel.
pub struct Vfio {
    // They are dropped in this order, and each needs the next.
    registers: SharedMemory,
    event: OwnedFd,
    _device: VfioDevice,
    _binding: Binding,
}

fn failed<E: std::error::Error>(what: &'static str) -> impl Fn(E) -> Error {
    move |cause| Error::Linux(what.into(), io::Error::other(cause.to_string()))
}

fn for_library(event: &OwnedFd) -> Result<EventFd, Error> {
    let copy = event.try_clone().map_err(failed("copy an eventfd"))?;
    // SAFETY: the descriptor is an eventfd, and nothing else owns it.
    Ok(unsafe { EventFd::from_raw_fd(copy.into_raw_fd()) })
}

impl Driver<Vfio> {
    /// Takes a flashrig controller from the kernel's driver, and starts it. One that is mounted or
    /// open is refused. It needs root, an IOMMU and the module `vfio-pci`.
    pub fn take(address: PciAddress, shape: Shape, wait: Wait) -> Result<Self, Error> {
        let (_, dma) = shape.allocate()?;
        if shape.bytes() > MAX_MEMORY {
            return Err(Error::Device(
                "so much memory: keep depth times transfer below 47 MiB".into(),
            ));
        }
        let binding = Binding::take(address)?;
        let container = Arc::new(VfioContainer::new(None).map_err(failed("open VFIO"))?);
        let device = VfioDevice::new(&address.folder(), container.clone(), false)
            .map_err(failed("open the drive through VFIO"))?;
        let memory = dma.mapping();
        // SAFETY: no reference to this memory is ever made, so the device may change it. The kernel
        // holds on to its pages until the container is closed.
        unsafe { container.vfio_dma_map(0, memory.len(), memory.as_mut_ptr()) }
            .map_err(failed("map the queues for the drive"))?;

        // SAFETY: `device` keeps the descriptor open.
        let file = unsafe { BorrowedFd::borrow_raw(device.as_raw_fd()) }.try_clone_to_owned();
        let (at, bytes) = (device.get_region_offset(REGISTERS), device.get_region_size(REGISTERS));
        let registers = file.and_then(|file| SharedMemory::map(&File::from(file), at, bytes, true));
        let registers = registers.map_err(failed("map the drive's registers"))?;

        let mut command = [0; 2];
        device.region_read(CONFIG, &mut command, COMMAND);
        device.region_write(CONFIG, &[command[0] | ENABLED, command[1]], COMMAND);
        // The admin queue is polled, but its vector comes first.
        let (of_admin, event) = (new_event()?, new_event()?);
        device
            .enable_msix(vec![&for_library(&of_admin)?, &for_library(&event)?])
            .map_err(failed("enable the drive's interrupts"))?;
        Self::start(Vfio { registers, event, _device: device, _binding: binding }, dma, shape, wait)
    }
}

impl Device for Vfio {
    const IS_REMOTE: bool = true;

    fn read(&mut self, offset: u64) -> Result<u32, Error> {
        Ok(self.registers.load(offset).expect(IN_BAR))
    }

    #[inline]
    fn write(&mut self, offset: u64, value: u32) -> Result<(), Error> {
        self.registers.store(offset, value).expect(IN_BAR);
        Ok(())
    }

    fn event(&self) -> Option<BorrowedFd<'_>> {
        Some(self.event.as_fd())
    }
}

impl Drop for Vfio {
    /// Stops the controller while it can still reach its queues. The read pushes the write out.
    fn drop(&mut self) {
        let _ = self.write(Register::CC.0, 0).and_then(|()| self.read(Register::CSTS.0));
    }
}

//! A drive in another process, over vfio-user.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;

use vfio_bindings::bindings::vfio::{
    VFIO_IRQ_SET_ACTION_TRIGGER, VFIO_IRQ_SET_DATA_EVENTFD,
    VFIO_PCI_BAR0_REGION_INDEX as REGISTERS, VFIO_PCI_MSIX_IRQ_INDEX,
};
use vfio_user::Client;

use crate::Error;
use crate::driver::{Device, Driver, Shape, Wait, new_event};

/// The device behind a [`Driver`] that talks to a firmware process.
pub struct VfioUser {
    client: Client,
    event: OwnedFd,
}

fn lost(cause: vfio_user::Error) -> Error {
    Error::Connection(cause.to_string())
}

impl Driver<VfioUser> {
    /// Connects to the socket of `flashrig serve --vfio-user`, and starts the controller. It polls,
    /// unless it is [restarted](Self::restart) with another way to wait.
    pub fn connect(socket: &Path, shape: Shape) -> Result<Self, Error> {
        let (file, dma) = shape.allocate()?;
        let mut client = Client::new(socket).map_err(lost)?;
        client.dma_map(0, 0, shape.bytes(), file.as_raw_fd()).map_err(lost)?;
        let (event, flags) =
            (new_event()?, VFIO_IRQ_SET_DATA_EVENTFD | VFIO_IRQ_SET_ACTION_TRIGGER);
        client
            .set_irqs(VFIO_PCI_MSIX_IRQ_INDEX, flags, 1, 1, &[event.as_raw_fd()])
            .map_err(lost)?;
        Self::start(VfioUser { client, event }, dma, shape, Wait::Poll)
    }
}

impl Device for VfioUser {
    const IS_REMOTE: bool = true;

    fn read(&mut self, offset: u64) -> Result<u32, Error> {
        let mut bytes = [0; 4];
        self.client.region_read(REGISTERS, offset, &mut bytes).map_err(lost)?;
        Ok(u32::from_le_bytes(bytes))
    }

    fn write(&mut self, offset: u64, value: u32) -> Result<(), Error> {
        self.client.region_write(REGISTERS, offset, &value.to_le_bytes()).map_err(lost)
    }

    fn event(&self) -> Option<BorrowedFd<'_>> {
        Some(self.event.as_fd())
    }
}

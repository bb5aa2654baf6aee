//! A drive in another process, over vfio-user.

use std::os::fd::AsRawFd;
use std::path::Path;

use flashrig_nvme::registers::{ControllerStatus, Register};
use vfio_bindings::bindings::vfio::VFIO_PCI_BAR0_REGION_INDEX as REGISTERS;
use vfio_user::Client;

use crate::driver::{Device, Driver, Shape};
use crate::{Error, Nanos};

/// The device behind a [`Driver`] that talks to a firmware process.
pub struct VfioUser {
    client: Client,
    checked_at: Nanos,
}

/// Shared memory stays silent when its other user dies, so the socket is tried this often.
const CHECK_INTERVAL: Nanos = Nanos(1_000_000_000);

fn lost(cause: vfio_user::Error) -> Error {
    Error::Connection(cause.to_string())
}

impl Driver<VfioUser> {
    /// Connects to the socket of `flashrig serve --vfio-user`, and starts the controller.
    pub fn connect(socket: &Path, shape: Shape) -> Result<Self, Error> {
        let (file, dma) = shape.allocate()?;
        let mut client = Client::new(socket).map_err(lost)?;
        client.dma_map(0, 0, shape.bytes(), file.as_raw_fd()).map_err(lost)?;
        Self::start(VfioUser { client, checked_at: Nanos::ZERO }, dma, shape)
    }
}

impl Device for VfioUser {
    const SHADOWS_DOORBELLS: bool = true;

    fn read(&mut self, offset: u64) -> Result<u32, Error> {
        let mut bytes = [0; 4];
        self.client.region_read(REGISTERS, offset, &mut bytes).map_err(lost)?;
        Ok(u32::from_le_bytes(bytes))
    }

    fn write(&mut self, offset: u64, value: u32) -> Result<(), Error> {
        self.client.region_write(REGISTERS, offset, &value.to_le_bytes()).map_err(lost)
    }

    #[inline]
    fn run(&mut self, now: Nanos, _: Nanos) -> Result<Nanos, Error> {
        if now > self.checked_at + CHECK_INTERVAL {
            self.checked_at = now;
            if ControllerStatus::from(self.read(Register::CSTS.0)?).cfs() {
                return Err(Error::Controller("reports a fatal error".into()));
            }
        }
        Ok(now)
    }

    #[inline]
    fn heard_from(&mut self, now: Nanos) {
        self.checked_at = now;
    }
}

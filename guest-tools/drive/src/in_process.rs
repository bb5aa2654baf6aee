//! The firmware in the host's own thread, at whatever time the host says it is.

use flashrig_firmware::{Firmware, Pcie, Port};

use crate::driver::{Device, Driver, Shape};
use crate::{Error, Nanos};

/// The device behind a [`Driver`] in virtual time.
pub struct InProcess {
    firmware: Firmware,
    port: Port,
    /// Whether a fetch may find something: a doorbell has rung, or a command has made room.
    may_fetch: bool,
}

impl Driver<InProcess> {
    /// Attaches to a drive and starts its controller, which takes no time.
    pub fn in_virtual_time(mut firmware: Firmware, shape: Shape) -> Result<Self, Error> {
        let dma = shape.allocate()?;
        let port = firmware.attach(Pcie::new(dma.clone(), &firmware));
        Self::start(InProcess { firmware, port, may_fetch: false }, dma, shape)
    }

    /// The drive, to inspect.
    pub fn firmware(&self) -> &Firmware {
        &self.device.firmware
    }
}

impl Device for InProcess {
    const SHADOWS_DOORBELLS: bool = false;

    fn read(&mut self, offset: u64) -> Result<u32, Error> {
        Ok(self.firmware.read_register(self.port, offset))
    }

    #[inline]
    fn write(&mut self, offset: u64, value: u32) -> Result<(), Error> {
        self.firmware.write_register(self.port, offset, value);
        self.may_fetch = true;
        Ok(())
    }

    #[inline]
    fn run(&mut self, now: Nanos) -> Result<Nanos, Error> {
        let has_fetched = self.may_fetch && self.firmware.fetch();
        let has_posted = !self.firmware.advance(now).is_empty();
        self.firmware.signal(now);
        // A command that is refused completes at once, and makes room as well.
        self.may_fetch = has_posted || has_fetched;
        Ok(if self.may_fetch { now } else { self.firmware.next_deadline() })
    }
}

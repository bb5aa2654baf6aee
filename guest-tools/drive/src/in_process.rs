//! The firmware in the host's own thread, at whatever time the host says it is.

use flashrig_firmware::{Firmware, Pcie, Port, SharedMemory};

use crate::driver::{Device, Driver, Shape, Wait};
use crate::{Error, Nanos};

/// The device behind a [`Driver`] in virtual time.
pub struct InProcess {
    firmware: Firmware,
    port: Port,
    /// The firmware's time, which is ahead of the host's while the host is quiet.
    reached: Nanos,
}

impl Driver<InProcess> {
    /// Attaches to a drive and starts its controller, which takes no time.
    pub fn in_virtual_time(mut firmware: Firmware, shape: Shape) -> Result<Self, Error> {
        let (_, dma) = shape.allocate()?;
        let port = firmware.attach(Pcie::new(dma.clone(), &firmware));
        Self::start(InProcess { firmware, port, reached: Nanos::ZERO }, dma, shape, Wait::Poll)
    }

    /// The drive, to inspect.
    pub fn firmware(&self) -> &Firmware {
        &self.device.firmware
    }

    /// [Cuts the drive's power](Firmware::power_cut) and starts its controller again. Commands
    /// that have not been reaped never complete, and the buffers keep their bytes.
    pub fn power_cut(mut self, seed: u64) -> Result<Self, Error> {
        let cut = self.device.firmware.power_cut(seed);
        cut.map_err(|cause| Error::Controller(format!("did not recover: {cause}")))?;
        let shape = self.shape;
        self.restart(shape, Wait::Poll)
    }
}

impl Device for InProcess {
    const IS_REMOTE: bool = false;

    fn read(&mut self, offset: u64) -> Result<u32, Error> {
        Ok(self.firmware.read_register(self.port, offset))
    }

    #[inline]
    fn write(&mut self, offset: u64, value: u32) -> Result<(), Error> {
        self.firmware.write_register(self.port, offset, value);
        Ok(())
    }

    #[inline]
    fn run(&mut self, now: Nanos, quiet_until: Nanos) -> Result<Nanos, Error> {
        if self.is_ahead_of(now) {
            return Ok(self.reached);
        }
        self.firmware.fetch();
        let (reached, posted) = self.firmware.advance_to_completion(now, quiet_until);
        let has_posted = !posted.is_empty();
        self.reached = reached;
        self.firmware.signal(self.reached);
        // A completion makes room for a command that waits in its queue.
        Ok(if has_posted { self.reached } else { self.firmware.next_deadline() })
    }

    #[inline(always)]
    fn anticipate(&mut self, offset: u64) {
        self.firmware.anticipate(offset);
    }

    #[inline]
    fn is_ahead_of(&self, now: Nanos) -> bool {
        self.reached > now
    }

    fn reached(&self) -> Nanos {
        self.reached
    }

    fn pmr(&self) -> Option<SharedMemory> {
        self.firmware.pmr().map(|pmr| pmr.memory().clone())
    }
}

//! A controller's registers, as fabrics commands reach them.

use std::io;

use flashrig_firmware::Firmware;
use flashrig_nvme::Status;
use flashrig_nvme::fabrics::{FabricsType, Property};
use flashrig_nvme::registers::{Capabilities, Configuration, ControllerStatus, Register, VERSION};

use super::Target;
use super::connect::Controller;
use super::queue::Answer;

/// The firmware's own CAP also tells of PCIe.
const CAPABILITIES: Capabilities = Capabilities::new()
    .with_mqes(Firmware::FABRICS_QUEUE_ENTRIES - 1)
    .with_cqr(true)
    .with_to(u8::MAX)
    .with_nvm_command_set(true);

/// What the host has last written to CC.
#[derive(Default)]
pub(super) struct Properties(Configuration);

impl Properties {
    /// Whether the controller takes commands.
    pub(super) fn is_enabled(&self) -> bool {
        self.0.en() && self.0.shn() == 0
    }

    /// Runs a fabrics command. A discovery controller, which is `None`, obeys CC at once.
    pub(super) fn access(
        &mut self,
        target: &Target,
        controller: Option<Controller>,
        property: &Property,
    ) -> io::Result<Answer> {
        const GET: FabricsType = FabricsType::PROPERTY_GET;
        let register = Register(property.ofst.into());
        Ok(Ok(match (property.header.fctype, register, property.attrib) {
            (GET, Register::CAP, 1) => CAPABILITIES.into(),
            (GET, Register::VS, 0) => VERSION.into(),
            (GET, Register::CC, 0) => self.0.into_bits().into(),
            (GET, Register::CSTS, 0) => self.status(target, controller)?.into(),
            (FabricsType::PROPERTY_SET, Register::CC, 0) => {
                let value = property.value as u32;
                self.0 = Configuration::defined(value);
                if let Some(Controller { drive, port }) = controller {
                    target.with_drive(drive, move |d| d.write_register(port, register.0, value))?;
                }
                0
            }
            (GET | FabricsType::PROPERTY_SET, ..) => return Ok(Err((Status::INVALID_FIELD, 0))),
            (FabricsType::CONNECT, ..) => return Ok(Err((Status::COMMAND_SEQUENCE_ERROR, 0))),
            _ => return Ok(Err((Status::INVALID_OPCODE, 0))),
        }))
    }

    fn status(&self, target: &Target, controller: Option<Controller>) -> io::Result<u32> {
        if let Some(Controller { drive, port }) = controller {
            return target.with_drive(drive, move |d| d.read_register(port, Register::CSTS.0));
        }
        let shutdown = if self.0.shn() == 0 { 0 } else { ControllerStatus::SHUTDOWN_COMPLETE };
        Ok(ControllerStatus::new().with_rdy(self.0.en()).with_shst(shutdown).into())
    }
}

//! The admin commands that the firmware never sees: properties and the keep-alive timer.

use std::io;
use std::time::Duration;

use flashrig_firmware::Firmware;
use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::fabrics::{FabricsType, Property};
use flashrig_nvme::features::{Feature, FeatureCapabilities, FeaturesCdw10, Select};
use flashrig_nvme::registers::{Capabilities, Configuration, ControllerStatus, Register, VERSION};
use flashrig_nvme::{Command, Status};

use super::Target;
use super::connect::Controller;
use super::queue::Answer;
use super::watchdog::Watchdog;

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
                self.0 = value.into();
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

/// Answers Get Features and Set Features, if they concern the keep-alive timer.
pub(super) fn keep_alive_feature(command: &Command, timer: &mut Watchdog) -> Option<Answer> {
    let cdw10 = FeaturesCdw10::from(command.cdw10);
    if Feature(cdw10.fid()) != Feature::KEEP_ALIVE_TIMER {
        return None;
    }
    Some(match (AdminOpcode(command.opcode), Select(cdw10.sel())) {
        (AdminOpcode::SET_FEATURES, _) if cdw10.sv() => Err((Status::FEATURE_NOT_SAVEABLE, 0)),
        (AdminOpcode::SET_FEATURES, _) => {
            timer.limit = Duration::from_millis(command.cdw11.into());
            Ok(0)
        }
        (AdminOpcode::GET_FEATURES, Select::CURRENT) => Ok(timer.limit.as_millis() as u64),
        (AdminOpcode::GET_FEATURES, Select::DEFAULT | Select::SAVED) => Ok(0),
        (AdminOpcode::GET_FEATURES, Select::CAPABILITIES) => {
            Ok(FeatureCapabilities::new().with_changeable(true).into_bits().into())
        }
        (AdminOpcode::GET_FEATURES, _) => Err((Status::INVALID_FIELD, 0)),
        _ => return None,
    })
}

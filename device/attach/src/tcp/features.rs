//! The features that the firmware never sees: those of the fabric, and a discovery controller's.

use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::fabrics::{DEFAULT_KEEP_ALIVE_MS, DISCOVERY_NOTICES};
use flashrig_nvme::features::{Feature, FeatureCapabilities, FeaturesCdw10, Select};
use flashrig_nvme::tcp::Pdu;
use flashrig_nvme::{ALL_NAMESPACES, Command, Status};

use super::capsule::Capsule;
use super::watchdog::Watchdog;

/// The bit of CDW11 that asks for a Host Identifier of 128 bits, which is all that a fabric has.
const EXTENDED: u32 = 1;

pub(super) enum Features {
    Drive { host_id: [u8; 16] },
    Discovery { notices: u32 },
}

impl Features {
    /// Whether this is Get Features or Set Features for one of them.
    pub(super) fn takes(&self, command: &Command) -> bool {
        let own = match self {
            Self::Drive { .. } => Feature::HOST_IDENTIFIER,
            Self::Discovery { .. } => Feature::ASYNC_EVENT_CONFIGURATION,
        };
        matches!(AdminOpcode(command.opcode), AdminOpcode::GET_FEATURES | AdminOpcode::SET_FEATURES)
            && [own, Feature::KEEP_ALIVE_TIMER].contains(&feature(command))
    }

    /// Returns the result of a command that it [takes](Self::takes), and fills in its data.
    pub(super) fn run(
        &mut self,
        pdu: &Pdu,
        timer: &mut Watchdog,
        data: &mut Vec<u8>,
    ) -> Result<u32, Status> {
        let command: Command = pdu.specific();
        if AdminOpcode(command.opcode) == AdminOpcode::SET_FEATURES {
            return self.set(&command, timer).map(|()| 0);
        }
        let is_current = match Select(FeaturesCdw10::from(command.cdw10).sel()) {
            Select::CURRENT => true,
            Select::DEFAULT | Select::SAVED => false,
            Select::CAPABILITIES => {
                let can_change = feature(&command) != Feature::HOST_IDENTIFIER;
                return Ok(FeatureCapabilities::new().with_changeable(can_change).into());
            }
            _ => return Err(Status::INVALID_FIELD),
        };
        Ok(match (feature(&command), self) {
            (Feature::KEEP_ALIVE_TIMER, _) if is_current => timer.milliseconds(),
            (Feature::KEEP_ALIVE_TIMER, _) => DEFAULT_KEEP_ALIVE_MS,
            (_, Self::Discovery { notices }) if is_current => *notices,
            (_, Self::Discovery { .. }) => 0,
            _ if command.cdw11 & EXTENDED == 0 => return Err(Status::INVALID_FIELD),
            (_, Self::Drive { host_id }) => {
                Capsule::new(pdu, Vec::new()).holds(host_id.len())?;
                data.extend(if is_current { *host_id } else { [0; 16] });
                0
            }
        })
    }

    fn set(&mut self, command: &Command, timer: &mut Watchdog) -> Result<(), Status> {
        if FeaturesCdw10::from(command.cdw10).sv() {
            return Err(Status::FEATURE_NOT_SAVEABLE);
        }
        match (command.nsid, feature(command), self) {
            (1, _, Self::Drive { .. }) => return Err(Status::FEATURE_NOT_NAMESPACE_SPECIFIC),
            (id, ..) if id != 0 && id != ALL_NAMESPACES => return Err(Status::INVALID_NAMESPACE),
            (_, Feature::KEEP_ALIVE_TIMER, _) => *timer = Watchdog::keep_alive(command.cdw11),
            (.., Self::Discovery { notices }) => *notices = command.cdw11 & DISCOVERY_NOTICES,
            _ if command.cdw11 & EXTENDED == 0 => return Err(Status::INVALID_FIELD),
            // Connect has set it, once and for all.
            _ => return Err(Status::COMMAND_SEQUENCE_ERROR),
        }
        Ok(())
    }
}

fn feature(command: &Command) -> Feature {
    Feature(FeaturesCdw10::from(command.cdw10).fid())
}

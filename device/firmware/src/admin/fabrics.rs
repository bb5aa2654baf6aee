//! What a fabrics controller promises its host, and its transport has to keep.

use flashrig_flash::Nanos;
use flashrig_nvme::fabrics::{DISCOVERY_NOTICES, DISCOVERY_NQN};
use flashrig_nvme::identify::{
    ControllerAttributes, IdentifyController, LogPageAttributes, SglSupport, padded,
};
use flashrig_nvme::registers::VERSION;
use flashrig_nvme::{Command, Completion, MEMORY_PAGE};

use super::identify::{MODEL, REVISION};
use crate::MAX_TRANSFER;
use crate::firmware::Firmware;

const SEVERAL_CONTROLLERS: u8 = 1 << 1;
const DISCOVERY_CONTROLLER: u8 = 2;
/// Capsule sizes count in this many bytes.
const CAPSULE_UNIT: usize = 16;

impl Firmware {
    /// The most entries of a fabrics queue.
    pub const FABRICS_QUEUE_ENTRIES: u16 = 256;

    /// The most bytes of data in a command capsule.
    pub const IN_CAPSULE_BYTES: usize = 16 << 10;

    /// A keep-alive time-out is rounded up to a multiple of this.
    pub const KEEP_ALIVE_STEP_MS: u32 = 1000;

    /// The drive's time at the last [`Self::advance`], for a transport's timers.
    pub fn now(&self) -> Nanos {
        self.now
    }

    /// How a discovery controller in front of such drives identifies itself.
    pub fn identify_discovery(controller_id: u16) -> IdentifyController {
        let mut id = IdentifyController::default();
        describe(&mut id);
        (id.sn, id.mn) = (padded("discovery", b' '), padded(MODEL, b' '));
        (id.fr, id.subnqn) = (padded(REVISION, b' '), padded(DISCOVERY_NQN, 0));
        (id.cntlid, id.ver, id.cntrltype) = (controller_id, VERSION, DISCOVERY_CONTROLLER);
        id.oaes = DISCOVERY_NOTICES;
        id.mdts = (MAX_TRANSFER / MEMORY_PAGE).ilog2() as u8;
        id.lpa = LogPageAttributes::new().with_extended_data(true).into();
        id
    }
}

pub(super) fn describe(id: &mut IdentifyController) {
    id.cmic = SEVERAL_CONTROLLERS;
    id.ctratt = ControllerAttributes::from(id.ctratt).with_extended_host_id(true).into();
    id.kas = (Firmware::KEEP_ALIVE_STEP_MS / 100) as u16;
    id.maxcmd = Firmware::FABRICS_QUEUE_ENTRIES;
    id.sgls = SglSupport::new()
        .with_support(1)
        .with_longer_than_data(true)
        .with_offsets(true)
        .with_transport_descriptor(true)
        .into();
    id.ioccsz = ((size_of::<Command>() + Firmware::IN_CAPSULE_BYTES) / CAPSULE_UNIT) as u32;
    id.iorcsz = (size_of::<Completion>() / CAPSULE_UNIT) as u32;
    id.msdbd = 1;
}

//! Identify.

use flashrig_flash::PAGE;
use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::identify::{
    Cns, ControllerAttributes, DeallocateFeatures, EntrySizes, FirmwareUpdates, IDENTIFY_BYTES,
    IdentifyController, IdentifyNamespace, LbaFormat, LogPageAttributes, OptionalAdminCommands,
    OptionalIoCommands, UuidDescriptor, VolatileWriteCache, padded,
};
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::predictable::NOTICES;
use flashrig_nvme::registers::VERSION;
use flashrig_nvme::{ALL_NAMESPACES, Command, Completion, MEMORY_PAGE, Status};
use zerocopy::IntoBytes;

use super::{Call, Outcome, events, fabrics, predictable, require};
use crate::firmware::Firmware;
use crate::health::{CRITICAL_KELVIN, ERROR_LOG_ENTRIES, WARNING_KELVIN};
use crate::namespace::{FORMATS, NAMESPACE_ID, Namespace};
use crate::predictable::SET;
use crate::transport::Kind;
use crate::{MAX_TRANSFER, VENDOR_ID};

pub(super) const REVISION: &str = env!("CARGO_PKG_VERSION");
pub(super) const MODEL: &str = "flashrig";
const IO_CONTROLLER: u8 = 1;
const SGLS_WITHOUT_ALIGNMENT: u32 = 1;

pub(super) fn identify(call: &mut Call) -> Outcome {
    let (nsid, namespace) = (call.command.nsid, &call.firmware.namespace);
    let mut data = [0; IDENTIFY_BYTES];
    let mut put = |bytes: &[u8]| data[..bytes.len()].copy_from_slice(bytes);
    match Cns(call.command.cdw10 as u8) {
        Cns::CONTROLLER => put(controller(call.firmware, call.port).as_bytes()),
        Cns::NAMESPACE => {
            require(nsid == NAMESPACE_ID, Status::INVALID_NAMESPACE)?;
            put(describe(namespace, call.kind()).as_bytes());
        }
        Cns::ACTIVE_NAMESPACES => {
            require(nsid < ALL_NAMESPACES - 1, Status::INVALID_NAMESPACE)?;
            if nsid < NAMESPACE_ID {
                put(NAMESPACE_ID.as_bytes());
            }
        }
        Cns::NAMESPACE_DESCRIPTORS => {
            require(nsid == NAMESPACE_ID, Status::INVALID_NAMESPACE)?;
            put(UuidDescriptor::new(namespace.uuid()).as_bytes());
        }
        Cns::NVM_SETS => {
            put(predictable::sets(call.firmware, call.command.cdw11 as u16).as_bytes())
        }
        _ => return Err(Status::INVALID_FIELD),
    }
    call.send(&data)
}

fn controller(firmware: &Firmware, port: usize) -> IdentifyController {
    let kind = firmware.controllers[port].transport.kind();
    let has_admin = |opcode| super::lookup_for(kind, opcode).is_some();
    let has_io = |opcode| crate::io::lookup(opcode).is_some();
    let entry_size = |bytes: usize| {
        EntrySizes::new().with_required(bytes.ilog2() as u8).with_maximum(bytes.ilog2() as u8)
    };
    let mut id = IdentifyController::default();
    (id.vid, id.ssvid) = (VENDOR_ID, VENDOR_ID);
    id.sn = padded(&firmware.namespace.serial, b' ');
    id.mn = padded(MODEL, b' ');
    id.fr = padded(REVISION, b' ');
    id.subnqn = padded(&firmware.namespace.nqn(), 0);
    id.mdts = (MAX_TRANSFER / MEMORY_PAGE).ilog2() as u8;
    id.cntlid = port as u16 + 1;
    id.ver = VERSION;
    id.cntrltype = IO_CONTROLLER;
    id.oacs = OptionalAdminCommands::new()
        .with_format(has_admin(AdminOpcode::FORMAT))
        .with_doorbell_buffer_config(has_admin(AdminOpcode::DOORBELL_BUFFER_CONFIG))
        .into();
    id.ctratt = ControllerAttributes::new()
        .with_nvm_sets(true)
        .with_read_recovery_levels(true)
        .with_endurance_groups(true)
        .with_predictable_latency(true)
        .into();
    (id.oaes, id.rrls) = (NOTICES, predictable::RECOVERY_LEVELS);
    (id.nsetidmax, id.endgidmax) = (SET, SET);
    id.acl = 3;
    id.aerl = events::MAX_REQUESTS as u8 - 1;
    id.frmw = FirmwareUpdates::new().with_first_slot_read_only(true).with_slots(1).into();
    id.lpa = LogPageAttributes::new()
        .with_smart_per_namespace(true)
        .with_effects(true)
        .with_extended_data(true)
        .into();
    id.elpe = (ERROR_LOG_ENTRIES - 1) as u8;
    (id.wctemp, id.cctemp) = (WARNING_KELVIN, CRITICAL_KELVIN);
    id.sqes = entry_size(size_of::<Command>()).into();
    id.cqes = entry_size(size_of::<Completion>()).into();
    id.sgls = SGLS_WITHOUT_ALIGNMENT;
    id.nn = NAMESPACE_ID;
    id.oncs = OptionalIoCommands::new()
        .with_compare(has_io(IoOpcode::COMPARE))
        .with_dataset_management(has_io(IoOpcode::DATASET_MANAGEMENT))
        .with_write_zeroes(has_io(IoOpcode::WRITE_ZEROES))
        .with_save_and_select(true)
        .into();
    let is_volatile = firmware.profile.has_volatile_cache();
    id.vwc = VolatileWriteCache::new().with_present(is_volatile).with_flush_all(3).into();
    if kind == Kind::Fabrics {
        fabrics::describe(&mut id);
    }
    id
}

fn describe(namespace: &Namespace, kind: Kind) -> IdentifyNamespace {
    let mut id = IdentifyNamespace::default();
    // The namespace is not thin, so all of it counts as in use.
    (id.nsze, id.ncap, id.nuse) = (namespace.blocks(), namespace.blocks(), namespace.blocks());
    id.nvmcap = namespace.capacity.into();
    id.nlbaf = FORMATS.len() as u8 - 1;
    // Each association has a controller of its own, and they share the namespace.
    id.nmic = (kind == Kind::Fabrics).into();
    (id.nvmsetid, id.endgid) = (SET, SET);
    id.flbas = namespace.format;
    id.dlfeat =
        DeallocateFeatures::new().with_read_value(1).with_write_zeroes_deallocates(true).into();
    for (format, lbads) in id.lbaf.iter_mut().zip(FORMATS) {
        // Blocks smaller than a page may cost a read-modify-write.
        *format = LbaFormat { ms: 0, lbads, rp: if 1 << lbads < PAGE { 2 } else { 0 } };
    }
    id
}

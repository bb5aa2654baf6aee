//! Get Log Page.

use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::identify::padded;
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::logs::{EffectsLog, ErrorEntry, FirmwareSlotLog, LogCdw10, LogPage, SmartLog};
use flashrig_nvme::{ALL_NAMESPACES, Status};
use zerocopy::IntoBytes;

use super::{Call, Outcome, identify, predictable, require};
use crate::firmware::Firmware;
use crate::health::{ERROR_LOG_ENTRIES, KELVIN};
use crate::namespace::NAMESPACE_ID;
use crate::predictable::SET;
use crate::{Kind, MAX_TRANSFER};

const MINUTE: u64 = 60_000_000_000;

pub(super) fn get(call: &mut Call) -> Outcome {
    let cdw10 = LogCdw10::from(call.command.cdw10);
    let page = LogPage(cdw10.lid());
    let log = match page {
        LogPage::ERROR => errors(call.firmware).as_bytes().to_vec(),
        LogPage::SMART => {
            let is_named = matches!(call.command.nsid, 0 | NAMESPACE_ID | ALL_NAMESPACES);
            require(is_named, Status::INVALID_NAMESPACE)?;
            smart(call.firmware, call.port).as_bytes().to_vec()
        }
        LogPage::FIRMWARE_SLOTS => firmware_slots().as_bytes().to_vec(),
        LogPage::COMMAND_EFFECTS => effects(call.kind()).as_bytes().to_vec(),
        LogPage::ENDURANCE_GROUP | LogPage::PREDICTABLE_LATENCY
            if call.command.log_subject() != SET =>
        {
            return Err(Status::INVALID_FIELD);
        }
        LogPage::ENDURANCE_GROUP => {
            let smart = smart(call.firmware, call.port);
            predictable::endurance_log(call.firmware, &smart).as_bytes().to_vec()
        }
        LogPage::PREDICTABLE_LATENCY => call.firmware.predictable_log().as_bytes().to_vec(),
        LogPage::PREDICTABLE_LATENCY_EVENTS => {
            predictable::aggregate_log(call.firmware).as_bytes().to_vec()
        }
        LogPage::COUNTERS => call.firmware.counters().as_bytes().to_vec(),
        _ => return Err(Status::INVALID_LOG_PAGE),
    };
    let (offset, bytes) = (call.command.log_offset(), call.command.log_bytes());
    require(offset.is_multiple_of(4) && offset <= log.len() as u64, Status::INVALID_FIELD)?;
    require(bytes <= MAX_TRANSFER as u64, Status::INVALID_FIELD)?;
    let mut data = log[offset as usize..].to_vec();
    data.resize(bytes as usize, 0);
    let reply = call.send(&data)?;
    if !cdw10.rae() {
        call.controller().events.acknowledge(page);
        call.firmware.acknowledge_predictable(page);
    }
    Ok(reply)
}

fn errors(firmware: &Firmware) -> [ErrorEntry; ERROR_LOG_ENTRIES] {
    std::array::from_fn(|index| firmware.health.error_log.get(index).copied().unwrap_or_default())
}

fn smart(firmware: &Firmware, port: usize) -> SmartLog {
    let health = firmware.health.lifetime(firmware.now);
    let mut log = SmartLog::default();
    log.critical_warning = firmware.controllers[port].features.critical_warning().into();
    log.temperature = KELVIN.into();
    // No block ever goes bad.
    (log.available_spare, log.spare_threshold) = (100, 10);
    let life_used = firmware.flash.mean_wear() / f64::from(firmware.profile.endurance);
    log.percentage_used = (100.0 * life_used) as u8;
    log.data_units_read = health.bytes_read.div_ceil(512_000).into();
    log.data_units_written = health.bytes_written.div_ceil(512_000).into();
    (log.host_reads, log.host_writes) = (health.reads.into(), health.writes.into());
    log.busy_minutes = (health.busy_nanos / MINUTE).into();
    log.power_cycles = (health.restarts + 1).into();
    log.unsafe_shutdowns = health.unsafe_shutdowns.into();
    log.power_on_hours = (health.powered_nanos / (60 * MINUTE)).into();
    log.media_errors = health.media_errors.into();
    log.error_log_entries = health.errors.into();
    log
}

fn firmware_slots() -> FirmwareSlotLog {
    let mut log = FirmwareSlotLog::default();
    log.afi = 1;
    log.frs[0] = padded(identify::REVISION, b' ');
    log
}

fn effects(kind: Kind) -> EffectsLog {
    let mut log = EffectsLog::default();
    for opcode in 0..=u8::MAX {
        let admin = super::lookup_for(kind, AdminOpcode(opcode)).map(|(_, effects)| effects);
        let io = crate::io::lookup(IoOpcode(opcode)).map(|(_, effects)| effects);
        log.admin[usize::from(opcode)] = admin.unwrap_or_default().into();
        log.io[usize::from(opcode)] = io.unwrap_or_default().into();
    }
    log
}

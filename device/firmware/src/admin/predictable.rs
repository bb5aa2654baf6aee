//! The features, logs and notices of the drive's NVM Set.

use flashrig_flash::Tag;
use flashrig_nvme::admin::AsyncEvent;
use flashrig_nvme::features::{Feature, FeatureCapabilities, FeaturesCdw10, Select};
use flashrig_nvme::logs::{LogPage, SmartLog};
use flashrig_nvme::predictable::{
    AggregateLog, EnduranceGroupLog, Events, NOTICES, NvmSetList, Thresholds, Window,
};
use flashrig_nvme::{Command, CommandFlags, Status};
use zerocopy::IntoBytes;

use super::{Call, Outcome, Reply, require};
use crate::firmware::Firmware;
use crate::namespace::NAMESPACE_ID;
use crate::predictable::SET;
use crate::service::Work;

/// The two that the specification demands: the default, and "fast fail". No read needs recovery
/// here, so they act alike.
pub(super) const RECOVERY_LEVELS: u16 = 1 << DEFAULT_RECOVERY_LEVEL | 1 << 15;
pub(super) const DEFAULT_RECOVERY_LEVEL: u32 = 4;

pub(super) fn has(feature: Feature) -> bool {
    matches!(
        feature,
        Feature::READ_RECOVERY_LEVEL
            | Feature::PREDICTABLE_LATENCY
            | Feature::PREDICTABLE_LATENCY_WINDOW
            | Feature::ARRAY
    )
}

fn check_set(call: &Call, feature: Feature) -> Result<(), Status> {
    require(feature == Feature::ARRAY || call.command.cdw11 as u16 == SET, Status::INVALID_FIELD)
}

/// Tools that know nothing of a feature's data give none.
fn has_buffer(command: &Command) -> bool {
    match CommandFlags::from(command.flags).psdt() {
        0 => command.prp1 != 0 || command.prp2 != 0,
        _ => command.sgl().length != 0,
    }
}

pub(super) fn get(call: &mut Call, cdw10: FeaturesCdw10) -> Outcome {
    let feature = Feature(cdw10.fid());
    check_set(call, feature)?;
    let is_current = match Select(cdw10.sel()) {
        Select::CURRENT => true,
        Select::DEFAULT | Select::SAVED => false,
        Select::CAPABILITIES => {
            return Ok(Reply::Done(FeatureCapabilities::new().with_changeable(true).into()));
        }
        _ => return Err(Status::INVALID_FIELD),
    };
    let state = Some(&call.firmware.predictable).filter(|_| is_current);
    Ok(Reply::Done(match feature {
        Feature::READ_RECOVERY_LEVEL if is_current => call.controller().features.recovery_level,
        Feature::READ_RECOVERY_LEVEL => DEFAULT_RECOVERY_LEVEL,
        Feature::PREDICTABLE_LATENCY => {
            let (is_enabled, data) =
                state.map(|it| (it.is_enabled, it.thresholds)).unwrap_or_default();
            if has_buffer(call.command) {
                call.send(data.as_bytes())?;
            }
            is_enabled.into()
        }
        Feature::PREDICTABLE_LATENCY_WINDOW => {
            let window = call.firmware.window();
            require(window != Window::OFF, Status::INVALID_FIELD)?;
            if is_current { window } else { Window::NON_DETERMINISTIC }.0.into()
        }
        _ => state.and_then(|it| it.busy_window).map_or(0, |time| (time.0 / 1000) as u32),
    }))
}

pub(super) fn set(call: &mut Call, cdw10: FeaturesCdw10) -> Outcome {
    let (feature, command) = (Feature(cdw10.fid()), call.command);
    check_set(call, feature)?;
    require(!cdw10.sv(), Status::FEATURE_NOT_SAVEABLE)?;
    require(command.nsid != NAMESPACE_ID, Status::FEATURE_NOT_NAMESPACE_SPECIFIC)?;
    match feature {
        Feature::READ_RECOVERY_LEVEL => {
            let level = command.cdw12 & 0xf;
            require(RECOVERY_LEVELS >> level & 1 != 0, Status::INVALID_FIELD)?;
            call.controller().features.recovery_level = level;
        }
        Feature::PREDICTABLE_LATENCY => {
            let mut thresholds = Thresholds::default();
            if has_buffer(command) {
                let transport = &mut call.firmware.controllers[call.port].transport;
                transport.locate_data(call.tag, command, size_of::<Thresholds>())?;
                transport.read_data(call.tag, 0, thresholds.as_mut_bytes())?;
            }
            call.firmware.enable_predictable(command.cdw12 & 1 != 0, thresholds);
        }
        Feature::PREDICTABLE_LATENCY_WINDOW => {
            let state = &call.firmware.predictable;
            // In an array, the clock chooses the window.
            require(state.busy_window.is_none(), Status::COMMAND_SEQUENCE_ERROR)?;
            require(state.is_enabled, Status::INVALID_FIELD)?;
            match Window(command.cdw12 as u8 & 7) {
                Window::DETERMINISTIC => {
                    call.firmware.begin_deterministic();
                    return Ok(Reply::Later(Work::Settle));
                }
                Window::NON_DETERMINISTIC => call.firmware.end_deterministic(),
                _ => return Err(Status::INVALID_FIELD),
            }
        }
        _ => {
            call.firmware.join_array(command.cdw11.into(), command.cdw12, command.cycle_start())?
        }
    }
    Ok(Reply::Done(0))
}

/// The list from the NVM Set that `first` names on.
pub(super) fn sets(firmware: &Firmware, first: u16) -> NvmSetList {
    let (mut list, timing) = (NvmSetList::default(), &firmware.profile.flash.timing);
    if first <= SET {
        (list.entries, list.set, list.endurance_group) = (1, SET, SET);
        let read = timing.command + timing.read + timing.transfer + timing.read_delay;
        list.random_read_typical = (read.0 / 100) as u32;
        list.optimal_write_size = firmware.program_unit() as u32;
        list.capacity = firmware.namespace.capacity.into();
    }
    list
}

pub(super) fn aggregate_log(firmware: &Firmware) -> AggregateLog {
    let (mut log, state) = (AggregateLog::default(), &firmware.predictable);
    if state.events.into_bits() & state.thresholds.enabled != 0 {
        (log.entries, log.sets[0]) = (1, SET);
    }
    log
}

pub(super) fn endurance_log(firmware: &Firmware, smart: &SmartLog) -> EnduranceGroupLog {
    let (health, geometry) =
        (firmware.health.lifetime(firmware.now), &firmware.profile.flash.geometry);
    let raw = geometry.stripe_bytes() * u128::from(geometry.blocks);
    let units = |bytes: u128| bytes.div_ceil(1_000_000_000);
    let mut log = EnduranceGroupLog::default();
    (log.available_spare, log.spare_threshold) = (smart.available_spare, smart.spare_threshold);
    log.percentage_used = smart.percentage_used;
    log.endurance_estimate = units(raw * u128::from(firmware.profile.endurance));
    log.data_units_read = units(health.bytes_read.into());
    log.data_units_written = units(health.bytes_written.into());
    let programmed = u128::from(firmware.flash.stats().used_pages) * flashrig_flash::PAGE as u128;
    log.media_units_written = units((firmware.flash.mean_wear() * raw as f64) as u128 + programmed);
    (log.host_reads, log.host_writes) = (smart.host_reads, smart.host_writes);
    (log.media_errors, log.error_log_entries) = (smart.media_errors, smart.error_log_entries);
    log
}

impl Firmware {
    pub(crate) fn announce_predictable(&mut self) {
        for controller in &mut self.controllers {
            if controller.features.events.into_bits() & NOTICES != 0 {
                controller.events.raise(AsyncEvent::PREDICTABLE_LATENCY);
                self.has_chores = true;
            }
        }
    }

    /// A host has read a log page, and does not retain its events.
    pub(super) fn acknowledge_predictable(&mut self, page: LogPage) {
        if page == LogPage::PREDICTABLE_LATENCY {
            self.predictable.events = Events::new();
        }
    }

    /// A deterministic window is granted once no die collects.
    pub(super) fn try_settling(&mut self, tag: Tag) {
        if self.is_settling() {
            self.has_chores = true;
        } else {
            self.complete(tag, self.now, Status::SUCCESS, 0);
        }
    }
}

//! Get Features and Set Features. No feature can be saved: a reset restores the defaults.

use flashrig_flash::Request;
use flashrig_nvme::admin::AsyncEvent;
use flashrig_nvme::features::{
    Arbitration, AsyncEventConfiguration, ErrorRecovery, Feature, FeatureCapabilities,
    FeaturesCdw10, FlowWeight, InterruptCoalescing, InterruptPolicyCdw11, InterruptSetting,
    InterruptVectorConfiguration, NumberOfQueues, PowerManagement, Select, TemperatureThreshold,
};
use flashrig_nvme::logs::CriticalWarning;
use flashrig_nvme::predictable::NOTICES;
use flashrig_nvme::{ALL_NAMESPACES, Status};

use super::{Call, Outcome, Reply, predictable, require};
use crate::firmware::Firmware;
use crate::health::{KELVIN, WARNING_KELVIN};
use crate::interrupts::Interrupts;
use crate::namespace::NAMESPACE_ID;
use crate::profile::Profile;
use crate::service::Work;

/// Reserved in Get Features.
const ALL_SENSORS: u8 = 0xf;
/// The specification defines two workloads, beside none.
const LAST_WORKLOAD: u8 = 2;

/// The settings that are not kept where they act.
pub(crate) struct Features {
    pub(crate) arbitration: Arbitration,
    power: PowerManagement,
    /// The over and the under temperature threshold.
    thresholds: [u16; 2],
    error_recovery: ErrorRecovery,
    write_cache: bool,
    disable_normal_atomicity: bool,
    pub(super) events: AsyncEventConfiguration,
    pub(super) recovery_level: u32,
}

impl Default for Features {
    fn default() -> Self {
        Self {
            arbitration: Arbitration::new(),
            power: PowerManagement::new(),
            thresholds: [WARNING_KELVIN, 0],
            error_recovery: ErrorRecovery::new(),
            write_cache: true,
            disable_normal_atomicity: false,
            events: AsyncEventConfiguration::new(),
            recovery_level: predictable::DEFAULT_RECOVERY_LEVEL,
        }
    }
}

impl Features {
    pub(super) fn critical_warning(&self) -> CriticalWarning {
        let [over, under] = self.thresholds;
        CriticalWarning::new().with_temperature(KELVIN >= over || KELVIN <= under)
    }

    fn reports_temperature(&self) -> bool {
        let wanted = CriticalWarning::from(self.events.critical_warnings());
        wanted.temperature() && self.critical_warning().temperature()
    }
}

impl Firmware {
    /// The cache is shared, so it is off while any controller wants that.
    pub(crate) fn apply_cache_setting(&mut self) {
        self.flash.enable_cache(self.controllers.iter().all(|c| c.features.write_cache));
    }
}

pub(super) fn get(call: &mut Call) -> Outcome {
    let cdw10 = FeaturesCdw10::from(call.command.cdw10);
    let (feature, argument) = (Feature(cdw10.fid()), call.command.cdw11);
    if predictable::has(feature) {
        return predictable::get(call, cdw10);
    }
    let (profile, controller) = (&call.firmware.profile, &call.firmware.controllers[call.port]);
    let current = value(feature, argument, &controller.features, &controller.interrupts, profile)?;
    let names_all_sensors = TemperatureThreshold::from(argument).tmpsel() == ALL_SENSORS;
    require(
        feature != Feature::TEMPERATURE_THRESHOLD || !names_all_sensors,
        Status::INVALID_FIELD,
    )?;
    let per_namespace = feature == Feature::ERROR_RECOVERY;
    require(!per_namespace || names_the_namespace(call), Status::INVALID_NAMESPACE)?;
    Ok(Reply::Done(match Select(cdw10.sel()) {
        Select::CURRENT => current,
        Select::DEFAULT | Select::SAVED => {
            value(feature, argument, &Features::default(), &Interrupts::new(profile), profile)?
        }
        Select::CAPABILITIES => FeatureCapabilities::new()
            .with_changeable(true)
            .with_namespace_specific(per_namespace)
            .into(),
        _ => return Err(Status::INVALID_FIELD),
    }))
}

/// Some tools name no namespace for the only one.
fn names_the_namespace(call: &Call) -> bool {
    matches!(call.command.nsid, 0 | NAMESPACE_ID | ALL_NAMESPACES)
}

fn value(
    feature: Feature,
    argument: u32,
    features: &Features,
    interrupts: &Interrupts,
    profile: &Profile,
) -> Result<u32, Status> {
    Ok(match feature {
        Feature::ARBITRATION => features.arbitration.into(),
        Feature::POWER_MANAGEMENT => features.power.into(),
        Feature::TEMPERATURE_THRESHOLD => {
            let which = TemperatureThreshold::from(argument);
            let kelvin = features.thresholds[threshold_index(which)?];
            TemperatureThreshold::new().with_thsel(which.thsel()).with_tmpth(kelvin).into()
        }
        Feature::ERROR_RECOVERY => features.error_recovery.into(),
        Feature::VOLATILE_WRITE_CACHE if profile.has_volatile_cache() => {
            features.write_cache.into()
        }
        Feature::NUMBER_OF_QUEUES => {
            let most = profile.queues - 1;
            NumberOfQueues::new().with_submission(most).with_completion(most).into()
        }
        Feature::INTERRUPT_COALESCING => interrupts.coalescing.into(),
        Feature::INTERRUPT_VECTOR_CONFIGURATION => {
            let number = InterruptVectorConfiguration::from(argument).iv();
            let vector = interrupts.vectors.get(usize::from(number));
            let disabled = vector.ok_or(Status::INVALID_FIELD)?.coalescing_disabled;
            InterruptVectorConfiguration::new().with_iv(number).with_cd(disabled).into()
        }
        Feature::INTERRUPT_POLICY => {
            let which = InterruptPolicyCdw11::from(argument);
            let number = if which.vector() == InterruptPolicyCdw11::ALL_VECTORS {
                0
            } else {
                which.vector()
            };
            let vector = interrupts.vectors.get(usize::from(number));
            vector
                .and_then(|it| it.settings.get(InterruptSetting(which.setting())))
                .ok_or(Status::INVALID_FIELD)?
        }
        Feature::FLOW_WEIGHT => {
            let which = FlowWeight::from(argument);
            which.with_weight(profile.fairness.weights.of(which.flow())).into()
        }
        Feature::WRITE_ATOMICITY => features.disable_normal_atomicity.into(),
        Feature::ASYNC_EVENT_CONFIGURATION => features.events.into(),
        _ => return Err(Status::INVALID_FIELD),
    })
}

/// There is only the composite sensor, which "all sensors" includes.
fn threshold_index(which: TemperatureThreshold) -> Result<usize, Status> {
    require(matches!(which.tmpsel(), 0 | ALL_SENSORS) && which.thsel() < 2, Status::INVALID_FIELD)?;
    Ok(which.thsel().into())
}

pub(super) fn set(call: &mut Call) -> Outcome {
    let cdw10 = FeaturesCdw10::from(call.command.cdw10);
    let (feature, new) = (Feature(cdw10.fid()), call.command.cdw11);
    let is_named = names_the_namespace(call);
    if predictable::has(feature) {
        require(is_named, Status::INVALID_NAMESPACE)?;
        return predictable::set(call, cdw10);
    }
    let (profile, controller) = (&call.firmware.profile, &mut call.firmware.controllers[call.port]);
    let (features, interrupts) = (&mut controller.features, &mut controller.interrupts);
    // This refuses whatever does not exist.
    let old = value(feature, new, features, interrupts, profile)?;
    require(!cdw10.sv(), Status::FEATURE_NOT_SAVEABLE)?;
    require(is_named, Status::INVALID_NAMESPACE)?;
    if call.command.nsid == NAMESPACE_ID && feature != Feature::ERROR_RECOVERY {
        return Err(Status::FEATURE_NOT_NAMESPACE_SPECIFIC);
    }

    let was_reporting = features.reports_temperature();
    match feature {
        Feature::ARBITRATION => {
            let new = Arbitration::from(new);
            let weights = Arbitration::new().with_lpw(new.lpw()).with_mpw(new.mpw());
            features.arbitration = weights.with_hpw(new.hpw()).with_ab(new.ab());
        }
        Feature::POWER_MANAGEMENT => {
            let new = PowerManagement::from(new);
            require(new.ps() == 0 && new.wh() <= LAST_WORKLOAD, Status::INVALID_FIELD)?;
            features.power = PowerManagement::new().with_wh(new.wh());
        }
        Feature::TEMPERATURE_THRESHOLD => {
            let new = TemperatureThreshold::from(new);
            features.thresholds[threshold_index(new)?] = new.tmpth();
        }
        Feature::ERROR_RECOVERY => {
            require(!ErrorRecovery::from(new).dulbe(), Status::INVALID_FIELD)?;
            features.error_recovery = ErrorRecovery::new().with_tler(new as u16);
        }
        Feature::VOLATILE_WRITE_CACHE => {
            features.write_cache = new & 1 != 0;
            call.firmware.apply_cache_setting();
            // A host that turns the cache off will not flush it again.
            let flush = Reply::Flash(Work::Other, Request::Flush);
            return Ok(if new & 1 == 0 { flush } else { Reply::Done(0) });
        }
        Feature::NUMBER_OF_QUEUES => {
            let new = NumberOfQueues::from(new);
            require(!controller.transport.has_io_queues(), Status::COMMAND_SEQUENCE_ERROR)?;
            require(new.submission().max(new.completion()) < u16::MAX, Status::INVALID_FIELD)?;
            return Ok(Reply::Done(old));
        }
        Feature::INTERRUPT_COALESCING => {
            interrupts.coalescing = InterruptCoalescing::from(u32::from(new as u16));
        }
        Feature::INTERRUPT_VECTOR_CONFIGURATION => {
            let new = InterruptVectorConfiguration::from(new);
            interrupts.vectors[usize::from(new.iv())].coalescing_disabled = new.cd();
        }
        Feature::INTERRUPT_POLICY => {
            let (which, value) = (InterruptPolicyCdw11::from(new), call.command.cdw12);
            let numbers = match which.vector() {
                InterruptPolicyCdw11::ALL_VECTORS => 0..interrupts.vectors.len(),
                number => usize::from(number)..usize::from(number) + 1,
            };
            // A value that one vector refuses, the first does.
            for number in numbers {
                let settings = interrupts.vectors[number]
                    .settings
                    .with(InterruptSetting(which.setting()), value);
                interrupts.retune(
                    number,
                    settings.ok_or(Status::INVALID_FIELD)?,
                    call.firmware.now,
                );
            }
        }
        Feature::FLOW_WEIGHT => {
            // Weights belong to the whole drive, so they outlast a reset.
            let (weights, new) =
                (&mut call.firmware.profile.fairness.weights, FlowWeight::from(new));
            weights.set(new.flow(), new.weight()).ok_or(Status::INVALID_FIELD)?;
        }
        Feature::WRITE_ATOMICITY => features.disable_normal_atomicity = new & 1 != 0,
        Feature::ASYNC_EVENT_CONFIGURATION => {
            let warnings = AsyncEventConfiguration::from(new).with_notices(0);
            features.events = (warnings.into_bits() | new & NOTICES).into();
        }
        _ => return Err(Status::INVALID_FIELD),
    }
    if features.reports_temperature() && !was_reporting {
        controller.events.raise(AsyncEvent::TEMPERATURE_THRESHOLD);
    }
    Ok(Reply::Done(0))
}

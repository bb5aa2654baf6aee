//! One controller: its registers, its life cycle, and what a reset forgets.

use flashrig_flash::Nanos;
use flashrig_nvme::registers::{
    AdminQueueAttributes, Capabilities, Configuration, ControllerStatus, Doorbell,
    InterruptPointer, PmrControl, Register, VERSION,
};

use crate::admin::{Events, Features};
use crate::arbitration::{self, Arbiter, Weighted};
use crate::interrupts::Interrupts;
use crate::pmr;
use crate::profile::Profile;
use crate::transport::{ADMIN_QUEUE, Kind, NewQueue, Transport};

pub(crate) const MAX_QUEUE_ENTRIES: u32 = 16384;

const CAPABILITIES: Capabilities = Capabilities::new()
    .with_mqes((MAX_QUEUE_ENTRIES - 1) as u16)
    .with_cqr(true)
    .with_to(u8::MAX)
    .with_nvm_command_set(true);

/// Values of CC.AMS.
const ROUND_ROBIN: u8 = 0;
const WEIGHTED: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Disabled,
    /// Enabled, but commands from before the reset are still in the flash. They must not overtake
    /// new ones.
    Starting,
    Ready,
    /// Told to shut down, and finishing the commands in service.
    Draining,
    Flushing,
    ShutDown,
    Failed,
}

pub(crate) struct Controller {
    pub(crate) transport: Box<dyn Transport>,
    pub(crate) state: State,
    pub(crate) arbiter: Box<dyn Arbiter>,
    pub(crate) interrupts: Interrupts,
    pub(crate) features: Features,
    pub(crate) events: Events,
    /// Its commands in service.
    pub(crate) in_service: u32,
    /// How many of those were taken before the last reset.
    pub(crate) orphans: u32,
    /// Counts resets, so that a command knows whether its host still waits for it.
    pub(crate) generation: u64,
    pub(crate) configuration: Configuration,
    admin_sizes: AdminQueueAttributes,
    /// ASQ and ACQ, in halves.
    admin_addresses: [u32; 4],
    /// Absent if the host has no Persistent Memory Region.
    pmr: Option<PmrControl>,
}

impl Controller {
    pub(crate) fn new(transport: Box<dyn Transport>, profile: &Profile) -> Self {
        Self {
            state: if transport.kind() == Kind::Bridge { State::Ready } else { State::Disabled },
            pmr: (profile.pmr_size > 0 && transport.kind() == Kind::Pcie).then(PmrControl::new),
            transport,
            arbiter: arbitration::of(profile),
            interrupts: Interrupts::new(profile),
            features: Features::default(),
            events: Events::default(),
            in_service: 0,
            orphans: 0,
            generation: 0,
            configuration: Configuration::new(),
            admin_sizes: AdminQueueAttributes::new(),
            admin_addresses: [0; 4],
        }
    }

    pub(crate) fn takes_admin_commands(&self) -> bool {
        matches!(self.state, State::Ready | State::Draining)
    }

    /// Only Create I/O Submission Queue gives a queue a priority class.
    fn has_classes(&self) -> bool {
        self.transport.kind() == Kind::Pcie
    }

    /// Follows a change of the profile's policy, unless the host has chosen for itself.
    pub(crate) fn follow_policy(&mut self, profile: &Profile) {
        if self.configuration.ams() != WEIGHTED {
            self.arbiter = arbitration::of(profile);
        }
    }

    pub(crate) fn read(&self, offset: u64) -> u32 {
        if let Some(queue) = InterruptPointer::queue_at(offset) {
            return self.interrupts.pointer(queue).into();
        }
        match Register(offset) {
            Register::CAP => {
                CAPABILITIES.with_weighted_round_robin(self.has_classes()).into_bits() as u32
            }
            Register::CAP_HIGH => {
                (CAPABILITIES.with_pmrs(self.pmr.is_some()).into_bits() >> 32) as u32
            }
            Register::VS => VERSION,
            Register::CC => self.configuration.into(),
            Register::CSTS => self.status().into(),
            Register::AQA => self.admin_sizes.into(),
            register => match admin_address_half(register) {
                Some(half) => self.admin_addresses[half],
                None => self.pmr.map_or(0, |control| pmr::register(register, control)),
            },
        }
    }

    #[inline]
    pub(crate) fn ring(&mut self, doorbell: Doorbell, value: u32) {
        // A host that has yet to notice the failure makes no mistake.
        if self.state != State::Failed {
            self.transport.ring(doorbell, value);
        }
    }

    /// Writes a register that is no doorbell.
    pub(crate) fn write(&mut self, offset: u64, value: u32, profile: &Profile, now: Nanos) {
        if let Some(queue) = InterruptPointer::queue_at(offset) {
            return self.interrupts.point(queue, value.into(), self.transport.as_mut(), now);
        }
        match Register(offset) {
            Register::CC => self.configure(Configuration::defined(value), profile),
            Register::PMRCTL => {
                self.pmr = self.pmr.map(|control| control.with_en(PmrControl::from(value).en()));
            }
            Register::AQA => {
                let sizes = AdminQueueAttributes::from(value);
                self.admin_sizes =
                    AdminQueueAttributes::new().with_asqs(sizes.asqs()).with_acqs(sizes.acqs());
            }
            register => {
                if let Some(half) = admin_address_half(register) {
                    // The offset within a page is reserved.
                    self.admin_addresses[half] = if half % 2 == 0 { value & !0xfff } else { value };
                }
            }
        }
    }

    /// A reset of the whole function, which also clears the registers.
    pub(crate) fn reset_function(&mut self, profile: &Profile) {
        self.reset(profile);
        self.configuration = Configuration::new();
        (self.admin_sizes, self.admin_addresses) = (AdminQueueAttributes::new(), [0; 4]);
        self.pmr = self.pmr.map(|_| PmrControl::new());
    }

    /// With no command in service. A PCIe host that was using it finds a fatal status.
    pub(crate) fn lose_power(&mut self, lost_writes: bool, profile: &Profile) {
        let was_in_use = self.configuration.en() || self.state == State::Failed;
        self.reset_function(profile);
        self.transport.power_was_cut(lost_writes);
        if was_in_use && self.transport.kind() == Kind::Pcie {
            self.state = State::Failed;
        }
    }

    fn status(&self) -> ControllerStatus {
        let is_ready = !matches!(self.state, State::Disabled | State::Starting | State::Failed);
        let shutdown = match self.state {
            State::Draining | State::Flushing => ControllerStatus::SHUTDOWN_OCCURRING,
            State::ShutDown => ControllerStatus::SHUTDOWN_COMPLETE,
            _ => 0,
        };
        ControllerStatus::new()
            .with_rdy(is_ready && self.configuration.en())
            .with_cfs(self.state == State::Failed || self.transport.is_broken())
            .with_shst(shutdown)
    }

    fn configure(&mut self, new: Configuration, profile: &Profile) {
        let old = std::mem::replace(&mut self.configuration, new);
        match (old.en(), new.en()) {
            (true, false) => self.reset(profile),
            (false, true) => {
                self.reset(profile);
                self.arbiter = match new.ams() {
                    WEIGHTED => Box::<Weighted>::default(),
                    _ => arbitration::of(profile),
                };
                self.state = match self.create_admin_queues() {
                    Some(()) if self.orphans == 0 => State::Ready,
                    Some(()) => State::Starting,
                    None => State::Failed,
                };
            }
            _ => {}
        }
        if old.shn() == 0 && new.shn() != 0 {
            self.state = State::Draining;
        }
    }

    fn create_admin_queues(&mut self) -> Option<()> {
        let (config, sizes) = (self.configuration, self.admin_sizes);
        let can_arbitrate =
            config.ams() == ROUND_ROBIN || config.ams() == WEIGHTED && self.has_classes();
        (config.css() == 0 && config.mps() == 0 && can_arbitrate).then_some(())?;
        if self.transport.kind() != Kind::Pcie {
            return Some(());
        }
        (sizes.asqs() > 0 && sizes.acqs() > 0).then_some(())?;
        let [sq_low, sq_high, cq_low, cq_high] = self.admin_addresses.map(u64::from);
        let completion = NewQueue::Completion {
            id: ADMIN_QUEUE,
            address: cq_high << 32 | cq_low,
            entries: u32::from(sizes.acqs()) + 1,
            vector: Some(0),
            is_silent: false,
        };
        let submission = NewQueue::Submission {
            id: ADMIN_QUEUE,
            address: sq_high << 32 | sq_low,
            entries: u32::from(sizes.asqs()) + 1,
            completion_queue: ADMIN_QUEUE,
        };
        self.transport.create_queue(completion).ok()?;
        self.transport.create_queue(submission).ok()
    }

    fn reset(&mut self, profile: &Profile) {
        self.transport.reset();
        let is_bridge = self.transport.kind() == Kind::Bridge;
        self.state = if is_bridge { State::Starting } else { State::Disabled };
        self.interrupts = Interrupts::new(profile);
        self.features = Features::default();
        self.events = Events::default();
        self.orphans = self.in_service;
        self.generation += 1;
    }
}

fn admin_address_half(register: Register) -> Option<usize> {
    [Register::ASQ, Register::ASQ_HIGH, Register::ACQ, Register::ACQ_HIGH]
        .iter()
        .position(|&half| half == register)
}

//! The drive as its caller sees it.

mod cycle;

use std::any::Any;
use std::sync::Arc;

use flashrig_flash::{ConfigError, Flash, Folder, Nanos, OutOfMemory, Tag};
use flashrig_nvme::registers::{DOORBELLS, Doorbell};

use crate::arbitration::Gate;
use crate::command_log::CommandLog;
use crate::controller::Controller;
use crate::faults::Faults;
use crate::health::Health;
use crate::interrupts::Arrivals;
use crate::namespace::Namespace;
use crate::ordering::Ordering;
use crate::pmr::Pmr;
use crate::predictable::Predictable;
use crate::profile::Profile;
use crate::service::{Finished, Job};
use crate::transport::Transport;

/// Tags that I/O cannot take, so that a saturated drive still answers admin commands.
pub(crate) const ADMIN_TAGS: u16 = 16;

/// Names one of a drive's controllers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Port(pub(crate) usize);

impl Port {
    /// The controller's ID, as Identify reports it.
    pub fn controller_id(self) -> u16 {
        self.0 as u16 + 1
    }
}

/// One drive. Its caller repeats [`fetch`](Self::fetch), [`advance`](Self::advance) and
/// [`signal`](Self::signal), and may rest until [`next_deadline`](Self::next_deadline) or a
/// register write.
pub struct Firmware {
    pub(crate) profile: Profile,
    pub(crate) flash: Flash,
    pub(crate) namespace: Namespace,
    pub(crate) folder: Option<Arc<Folder>>,
    pmr: Option<Pmr>,
    pub(crate) health: Health,
    pub(crate) gate: Gate,
    pub(crate) faults: Faults,
    pub(crate) predictable: Predictable,
    pub(crate) ordering: Ordering,
    pub(crate) command_log: Option<CommandLog>,
    pub(crate) controllers: Vec<Controller>,
    pub(crate) jobs: Vec<Job>,
    pub(crate) arrivals: Option<Arrivals>,
    pub(crate) now: Nanos,
    /// Whether a queue deletion, an event or a shutdown may be able to go on.
    pub(crate) has_chores: bool,
    free_tags: Vec<Tag>,
    io_in_service: u16,
    taken: u64,
    /// The controller that is first to fetch next time.
    turn: usize,
    pub(crate) fetched: Vec<Tag>,
    pub(crate) finished: Vec<Finished>,
    posted: Vec<Nanos>,
}

impl Firmware {
    /// An empty drive without controllers. Hosts tell drives apart by `serial`: up to 20 ASCII
    /// characters. Without `keep_data`, reads and writes take their time but move no bytes.
    pub fn new(profile: &Profile, serial: &str, keep_data: bool) -> Result<Self, ConfigError> {
        Self::build(profile, serial, keep_data, None)
    }

    pub(crate) fn build(
        profile: &Profile,
        serial: &str,
        keep_data: bool,
        folder: Option<Arc<Folder>>,
    ) -> Result<Self, ConfigError> {
        let mut config = profile.flash.clone();
        (config.tags, config.keep_data) = (Gate::tags(profile) + ADMIN_TAGS, keep_data);
        let tags = usize::from(config.tags);
        let flash = match &folder {
            Some(folder) => Flash::in_folder(&config, folder.clone())?,
            None => Flash::new(&config)?,
        };
        let pmr = Pmr::new(profile.pmr_size, folder.as_deref()).map_err(|cause| match &folder {
            Some(folder) => folder.failed(cause).into(),
            None => ConfigError::Invalid(format!("cannot get memory for pmr.size: {cause}")),
        })?;
        let mut faults = Faults::default();
        faults.load(&profile.faults);
        Ok(Self {
            profile: profile.clone(),
            flash,
            folder: None,
            pmr,
            namespace: Namespace::new(config.capacity, profile.block_size, serial),
            health: Health::default(),
            gate: Gate::new(profile),
            faults,
            predictable: Predictable::default(),
            ordering: Ordering::default(),
            command_log: None,
            controllers: Vec::new(),
            jobs: std::iter::repeat_with(Job::default).take(tags).collect(),
            arrivals: None,
            now: Nanos::ZERO,
            has_chores: false,
            free_tags: (0..config.tags).rev().collect(),
            io_in_service: 0,
            taken: 0,
            turn: 0,
            fetched: Vec::with_capacity(tags),
            finished: Vec::with_capacity(tags),
            posted: Vec::with_capacity(tags),
        })
    }

    /// Adds a controller, which starts disabled.
    pub fn attach(&mut self, mut transport: impl Transport) -> Port {
        transport.formatted(self.block_size());
        self.controllers.push(Controller::new(Box::new(transport), &self.profile));
        Port(self.controllers.len() - 1)
    }

    /// The port's transport.
    ///
    /// # Panics
    /// If it is not a `T`.
    pub fn transport<T: Transport>(&mut self, port: Port) -> &mut T {
        let transport: &mut dyn Any = self.controllers[port.0].transport.as_mut();
        transport.downcast_mut().expect("the port has another transport")
    }

    /// Reads a 32-bit register. Whatever is no register reads as zero.
    pub fn read_register(&self, port: Port, offset: u64) -> u32 {
        self.controllers[port.0].read(offset)
    }

    /// Writes a 32-bit register or a doorbell.
    #[inline]
    pub fn write_register(&mut self, port: Port, offset: u64, value: u32) {
        match offset.checked_sub(DOORBELLS).and_then(Doorbell::at) {
            Some(doorbell) => self.controllers[port.0].ring(doorbell, value),
            None => self.write_other_register(port, offset, value),
        }
    }

    fn write_other_register(&mut self, port: Port, offset: u64, value: u32) {
        let controller = &mut self.controllers[port.0];
        let before = (controller.state, controller.generation);
        controller.write(offset, value, &self.profile, self.now);
        if before != (controller.state, controller.generation) {
            self.controller_changed();
        }
    }

    /// Resets the controller and its registers, as a function-level reset does. Data stays.
    pub fn reset(&mut self, port: Port) {
        self.controllers[port.0].reset_function(&self.profile);
        self.controller_changed();
    }

    /// What it was built from.
    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    /// Its Persistent Memory Region, unless `pmr.size` is 0.
    pub fn pmr(&self) -> Option<&Pmr> {
        self.pmr.as_ref()
    }

    /// The flash, to inspect.
    pub fn flash(&self) -> &Flash {
        &self.flash
    }

    /// See [`Flash::anticipate`].
    #[inline(always)]
    pub fn anticipate(&mut self, offset: u64) {
        self.flash.anticipate(offset);
    }

    /// See [`Flash::use_spare_time`].
    #[inline]
    pub fn use_spare_time(&mut self) {
        self.flash.use_spare_time();
    }

    /// Ages a new drive; see [`Flash::precondition`].
    pub fn precondition(
        &mut self,
        state: flashrig_flash::Precondition,
        seed: u64,
        progress: impl FnMut(u64, u64),
    ) -> Result<(), flashrig_flash::PreconditionError> {
        self.flash.precondition(state, seed, progress)
    }

    /// Tags count from 0 to one below this.
    pub fn tags(&self) -> usize {
        self.jobs.len()
    }

    /// The bytes in a logical block, as last formatted.
    pub fn block_size(&self) -> u32 {
        1 << self.namespace.block_shift()
    }

    /// Its serial number.
    pub fn serial(&self) -> &str {
        &self.namespace.serial
    }

    /// The NVMe qualified name of its subsystem, which follows from the serial number.
    pub fn nqn(&self) -> String {
        self.namespace.nqn()
    }

    /// Why writes have failed with Capacity Exceeded, if any have.
    pub fn out_of_memory(&self) -> Option<OutOfMemory> {
        self.flash.out_of_memory()
    }

    pub(crate) fn controller_changed(&mut self) {
        self.has_chores = true;
        self.hurry_held_orphans();
        self.ordering.stir(self.now);
        self.apply_cache_setting();
    }
}

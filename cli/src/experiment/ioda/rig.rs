//! An array in virtual time, and an observer that looks into its drives.

use flashrig_array::{Array, Options, PAGE, Policy, Window};
use flashrig_drive::{
    Clock, Completed, Drive, Driver, Error, InProcess, Info, Nanos, Shape, Tag, VirtualClock,
};
use flashrig_firmware::{Firmware, Profile};
use flashrig_flash::{Flash, Precondition};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::predictable::ArrayCdw11;

use crate::drives::SERIAL;

pub(super) const WIDTH: usize = 4;
const ROWS: u16 = 1024;

/// One way to deal with garbage collection.
#[derive(Clone, Copy)]
pub(super) struct Variant {
    pub(super) name: &'static str,
    pub(super) policy: Policy,
    pub(super) settings: &'static [(&'static str, &'static str)],
    /// Whether all drives collect in the same windows.
    pub(super) is_in_step: bool,
}

impl Variant {
    pub(super) fn of(policy: Policy) -> Self {
        Self { name: policy.name(), policy, settings: &[], is_in_step: false }
    }

    pub(super) fn all() -> Vec<Self> {
        let other = |name, settings| Self { name, settings, ..Self::of(Policy::Base) };
        let others = [
            other("ideal", &[("gc.delay", "false")]),
            Self { is_in_step: true, ..other("synchronised", &[]) },
            other("preemptive", &[("gc.preemptive", "true")]),
            other("suspension", &[("gc.preemptive", "true"), ("nand.suspend", "all")]),
        ];
        Policy::ALL.map(|it| Self::of(it.1)).into_iter().chain(others).collect()
    }
}

/// What was seen in the drives, whatever the array and the drives say of themselves.
#[derive(Clone, Copy, Default)]
pub(super) struct Seen {
    /// The rows that reads met, by how many of their pages GC would have delayed.
    pub(super) busy_rows: [u64; WIDTH + 1],
    /// The dies' time in GC during other drives' turns.
    pub(super) gc_out_of_turn: Nanos,
}

pub(super) struct Observed {
    pub(super) array: Array<Driver<InProcess>>,
    pub(super) seen: Seen,
    /// Reads that have come since the last poll.
    new_reads: Vec<Command>,
    /// With a fixed window: its length, the turn that is under way, when that ends, and each
    /// drive's time in GC at its start.
    turns: Option<(Nanos, usize, Nanos, [Nanos; WIDTH])>,
}

impl Observed {
    /// Of drives in steady state, each aged in its own way.
    pub(super) fn start(
        profile: &Profile,
        variant: Variant,
        window: Window,
        shape: Shape,
        seed: u64,
    ) -> anyhow::Result<(Self, VirtualClock)> {
        let settings = Vec::from_iter(variant.settings.iter().map(|&(k, v)| (k.into(), v.into())));
        let drive = |number| -> anyhow::Result<_> {
            let mut firmware = Firmware::new(profile, SERIAL, false)?;
            firmware.set(&settings)?;
            firmware.precondition(Precondition::Steady, seed.wrapping_add(number), |_, _| {})?;
            Ok((
                format!("drive {number}"),
                Driver::in_virtual_time(firmware, Shape::new(ROWS, PAGE))?,
            ))
        };
        let drives = (0..WIDTH as u64).map(drive).collect::<Result<_, _>>()?;
        let (mut options, mut clock) = (Options::default(), VirtualClock::default());
        (options.policy, options.window) = (variant.policy, window);
        let mut array = Array::start(drives, &options, shape, &mut clock)?;
        let (now, state) = (clock.now(), array.state());
        for index in (0..WIDTH).filter(|_| variant.is_in_step) {
            let place = ArrayCdw11::new().with_parity(1).with_width(WIDTH as u8);
            let member = array.member(index).expect("none has failed");
            member.admin(now, Command::set_array(place, 0, 0), &mut [])?.expect("it is valid");
        }
        let start = Nanos::micros(now.0 / 1000);
        let mut this = Self { array, seen: Seen::default(), new_reads: Vec::new(), turns: None };
        if let Some(length) = state.window.filter(|_| !state.is_adaptive) {
            this.turns = Some((length, 0, start + length, this.gc_times(now)));
        }
        Ok((this, clock))
    }

    pub(super) fn firmware(&mut self, index: usize) -> &Firmware {
        self.array.member(index).expect("none has failed").firmware()
    }

    fn flash(&mut self, index: usize) -> &Flash {
        self.firmware(index).flash()
    }

    fn gc_times(&mut self, now: Nanos) -> [Nanos; WIDTH] {
        std::array::from_fn(|index| {
            Nanos(self.flash(index).dies(now).map(|die| die.gc_time.0).sum())
        })
    }

    /// Frees the space between the watermarks, as a light load would. A drive that is given windows
    /// does so at once, so under a heavy first load the others would start with less.
    pub(super) fn level_start(&mut self, variant: Variant, now: Nanos) -> Result<(), Error> {
        let has_windows = variant.is_in_step || self.array.state().window.is_some();
        let joined = ArrayCdw11::new().with_parity(1).with_width(WIDTH as u8);
        for index in (0..WIDTH).filter(|_| !has_windows) {
            let member = self.array.member(index).expect("none has failed");
            for place in [joined, ArrayCdw11::new()] {
                member.admin(now, Command::set_array(place, 0, 0), &mut [])?.expect("it is valid");
            }
        }
        Ok(())
    }

    /// Forgets what has been seen, such as a step of GC that began before there were turns.
    pub(super) fn start_observing(&mut self, now: Nanos) {
        let gc_times = self.gc_times(now);
        self.turns.iter_mut().for_each(|turns| turns.3 = gc_times);
        self.seen = Seen::default();
    }

    /// Lets the drives make up for the collections that they owe.
    pub(super) fn rest(&mut self, clock: &mut VirtualClock) -> Result<(), Error> {
        loop {
            let now = clock.now();
            let next = self.poll(now, now)?;
            if self.array.poll(now, now)? == Nanos::NEVER {
                return Ok(());
            }
            clock.wait_until(next);
        }
    }

    fn look_at_rows(&mut self, read: Command, now: Nanos) {
        let mut last = None;
        for block in read.slba()..read.slba() + u64::from(read.blocks()) {
            let (_, row) = self.array.locate(block);
            if last.replace(row) != Some(row) {
                let is_busy =
                    |&index: &usize| self.flash(index).gc_delay(now, row..row + 1).is_some();
                let busy = (0..WIDTH).filter(is_busy).count();
                self.seen.busy_rows[busy] += 1;
            }
        }
    }
}

impl Drive for Observed {
    fn info(&self) -> Info {
        self.array.info()
    }

    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        if IoOpcode(command.opcode) == IoOpcode::READ {
            self.new_reads.push(command);
        }
        self.array.submit(tag, command, bytes);
    }

    fn poll(&mut self, now: Nanos, quiet_until: Nanos) -> Result<Nanos, Error> {
        let next = self.array.poll(now, quiet_until)?;
        while let Some(read) = self.new_reads.pop() {
            self.look_at_rows(read, now);
        }
        if let Some((length, turn, ends, before)) = self.turns.filter(|turns| now >= turns.2) {
            let after = self.gc_times(now);
            for index in (0..WIDTH).filter(|&index| index != turn) {
                self.seen.gc_out_of_turn += after[index] - before[index];
            }
            self.turns = Some((length, (turn + 1) % WIDTH, ends + length, after));
        }
        Ok(self.turns.map_or(next, |turns| next.min(turns.2)))
    }

    fn reap(&mut self, now: Nanos) -> Result<Option<Completed>, Error> {
        self.array.reap(now)
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        self.array.read_buffer(tag, into);
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        self.array.write_buffer(tag, data);
    }
}

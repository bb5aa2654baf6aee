//! Start-time fair queueing by flow ID. The firmware has one thread, so it needs one queue and no
//! threshold. Commands wait here, and only as many as keep the flash busy go on.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use flashrig_flash::{PAGE, ReadTime, Tag};
use flashrig_nvme::Command;
use flashrig_nvme::io::{FlowCdw15, IoOpcode};

use super::depth::{self, Depths};
use super::{FAIR, Weights};
use crate::MAX_TRANSFER;
use crate::firmware::{ADMIN_TAGS, Firmware};
use crate::profile::Profile;
use crate::service::Job;

/// Tags for commands that wait, beyond `controller.commands`. A command's flow is known only once
/// it is fetched, and one that is left in its queue holds up those behind it.
const WAITING_ROOM: u16 = 2048;
/// The room in the flash.
const WHOLE: u64 = 1 << 20;
/// A flow is light while its commands take no more of that, and are no more than so many ahead.
const LIGHT: u64 = WHOLE / 32;
const LIGHT_LEAD: u128 = 4;
/// The shelter steers a light flow's reads to this many times their time on an idle drive.
const SLOWED: f64 = 1.2;
const GAIN: f64 = 0.02;
/// About so much of the drive's throughput it leaves to the others in any case.
const LEFT: f64 = 0.3;
/// It ends when so many of their commands have started since the last light read.
const SHELTER_COMMANDS: u32 = 256;

/// The `arbitration.*` keys of the fair policy.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Fairness {
    pub(crate) weights: Weights,
    pub(crate) write_factor: u32,
    pub(crate) depth: Option<u32>,
    pub(crate) shelter: bool,
}

impl Default for Fairness {
    fn default() -> Self {
        Self { weights: Weights::default(), write_factor: 1, depth: None, shelter: true }
    }
}

#[derive(Default)]
struct Flow {
    /// Tags are wide enough never to wrap.
    finish: u128,
    /// The room of its commands, waiting or not.
    load: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Waiting,
    Admitted,
    /// A light flow's, which takes no room from the others.
    Passed,
}

#[derive(Clone, Copy)]
struct Entry {
    flow: u16,
    room: u64,
    place: Place,
}

pub(crate) struct Gate {
    is_on: bool,
    /// The most I/O commands that the drive may have fetched.
    pub(crate) most_commands: u16,
    /// The most that it ever may, which the policy that it started with has fixed.
    io_tags: u16,
    /// By tag.
    entries: Vec<Option<Entry>>,
    /// How many there are.
    count: u16,
    flows: BTreeMap<u16, Flow>,
    /// By start tag.
    waiting: BinaryHeap<Reverse<(u128, Tag)>>,
    /// The start tag of the last command admitted.
    time: u128,
    used: u64,
    /// The share of the room that a shelter leaves, its bound, and the commands for which it lasts.
    sheltered_share: f64,
    least_share: f64,
    sheltering_for: u32,
}

impl Gate {
    /// The I/O commands that a drive needs tags for.
    pub(crate) fn tags(profile: &Profile) -> u16 {
        profile.commands + if profile.arbitration == FAIR { WAITING_ROOM } else { 0 }
    }

    pub(crate) fn new(profile: &Profile) -> Self {
        let tags = Self::tags(profile);
        Self {
            is_on: profile.arbitration == FAIR,
            most_commands: tags,
            io_tags: tags,
            entries: vec![None; (tags + ADMIN_TAGS).into()],
            count: 0,
            flows: BTreeMap::new(),
            waiting: BinaryHeap::with_capacity(tags.into()),
            time: 0,
            used: 0,
            sheltered_share: 1.0,
            least_share: 1.0,
            sheltering_for: 0,
        }
    }

    /// Follows a change of policy.
    pub(crate) fn follow(&mut self, profile: &Profile) {
        self.is_on = profile.arbitration == FAIR;
        self.most_commands = Self::tags(profile).min(self.io_tags);
    }

    /// Says whether a command must wait until it is admitted.
    #[inline]
    pub(crate) fn holds(
        &mut self,
        tag: Tag,
        command: &Command,
        block_shift: u8,
        profile: &Profile,
    ) -> bool {
        self.is_on && self.enter(tag, command, block_shift, profile) == Some(Place::Waiting)
    }

    /// None for what may wait in the firmware for a later command, as ordered writes do: it could
    /// keep that one out.
    fn enter(
        &mut self,
        tag: Tag,
        command: &Command,
        block_shift: u8,
        profile: &Profile,
    ) -> Option<Place> {
        let settings = &profile.fairness;
        let size = (u64::from(command.blocks()) << block_shift).min(MAX_TRANSFER as u64);
        let (bytes, factor) = match IoOpcode(command.opcode) {
            IoOpcode::READ | IoOpcode::COMPARE => (size, 1),
            IoOpcode::WRITE if !command.order().ordered() => (size, settings.write_factor),
            IoOpcode::FLUSH | IoOpcode::WRITE_ZEROES | IoOpcode::DATASET_MANAGEMENT => {
                (PAGE as u64, settings.write_factor)
            }
            _ => return None,
        };
        let Depths { ideal, saturating } = depth::estimate(&profile.flash, bytes);
        let depth =
            settings.depth.map_or(saturating, f64::from).clamp(1.0, profile.commands.into());
        let (id, room) =
            (FlowCdw15::from(command.cdw15).flow(), (WHOLE as f64 / depth).ceil() as u64);
        let step =
            (u128::from(bytes * u64::from(factor)) << 16) / u128::from(settings.weights.of(id));
        let flow = self.flows.entry(id).or_default();
        let start = flow.finish.max(self.time);
        (flow.finish, flow.load) = (start + step, flow.load + room);

        let is_light = settings.shelter
            && (flow.load <= LIGHT || flow.load == room && bytes <= PAGE as u64)
            && start <= self.time + LIGHT_LEAD * step;
        let place = if is_light { Place::Passed } else { Place::Waiting };
        if !is_light {
            self.waiting.push(Reverse((start, tag)));
            self.least_share = (LEFT * ideal / depth).clamp(f64::EPSILON, 1.0);
        }
        self.entries[usize::from(tag)] = Some(Entry { flow: id, room, place });
        self.count += 1;
        Some(place)
    }

    /// The next command to start, if there is any room. The last may take more than there is.
    #[inline]
    fn admit(&mut self) -> Option<Tag> {
        let &Reverse((start, tag)) = self.waiting.peek()?;
        let share = if self.sheltering_for > 0 { self.sheltered_share } else { 1.0 };
        if self.is_on && self.used as f64 >= share * WHOLE as f64 {
            return None;
        }
        self.waiting.pop();
        let entry = self.entries[usize::from(tag)].as_mut().expect("it has entered");
        entry.place = Place::Admitted;
        self.used += entry.room;
        self.time = start;
        self.sheltering_for = self.sheltering_for.saturating_sub(1);
        Some(tag)
    }

    /// Whether any command has entered and not left.
    #[inline]
    pub(crate) fn is_in_use(&self) -> bool {
        self.count > 0
    }

    /// Learns from a read that is about to leave how much a light flow waits in the flash.
    pub(crate) fn observe(&mut self, tag: Tag, time: ReadTime) {
        let Some(Entry { flow, room, place: Place::Passed }) = self.entries[usize::from(tag)]
        else {
            return;
        };
        let own = (time.firmware + time.media + time.transfer).0;
        // The first commands of a burst pass too, but by now the rest give it away.
        if own > 0 && self.flows[&flow].load <= LIGHT.max(room) {
            let excess = (time.total.0 as f64 / own as f64 - SLOWED).min(4.0);
            self.sheltered_share =
                (self.sheltered_share * (1.0 - GAIN * excess)).clamp(self.least_share, 1.0);
            self.sheltering_for = SHELTER_COMMANDS;
        }
    }

    /// Frees what a command holds, however it has ended.
    pub(crate) fn leave(&mut self, tag: Tag) {
        let Some(Entry { flow, room, place }) = self.entries[usize::from(tag)].take() else {
            return;
        };
        self.count -= 1;
        self.flows.get_mut(&flow).expect("it has entered").load -= room;
        match place {
            Place::Waiting => self.waiting.retain(|entry| entry.0.1 != tag),
            Place::Admitted => self.used -= room,
            Place::Passed => {}
        }
    }
}

impl Firmware {
    /// Starts the commands that there is room for.
    #[inline(always)]
    pub(crate) fn admit(&mut self) {
        if !self.gate.waiting.is_empty() {
            self.admit_waiting();
        }
    }

    #[inline(never)]
    fn admit_waiting(&mut self) {
        while let Some(tag) = self.gate.admit() {
            if self.is_orphan(tag) {
                self.close_job(tag);
            } else {
                let Job { port, command, .. } = self.jobs[usize::from(tag)];
                self.begin_io(tag, port, &command);
            }
        }
    }
}

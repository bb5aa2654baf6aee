//! Starts an array, and makes a new one of blank drives. All is checked before any write.

use std::collections::VecDeque;

use flashrig_drive::{Clock, Drive, Info, Shape};

use crate::journal::Contents;
use crate::layout::{Layout, RESERVED_PAGES, each};
use crate::locks::Locks;
use crate::member::Member;
use crate::members::Members;
use crate::parity::Page;
use crate::reassemble::reassemble;
use crate::rows::{RECORDER, Slot};
use crate::superblock::{MAX_CHUNK_PAGES, Superblock};
use crate::upkeep::{Phase, Upkeep};
use crate::{Array, Error, MAX_WIDTH, Options, PAGE, Policy, windows};

/// A drive that cannot vouch for being blank is read in so many pages at each end, and between.
const SAMPLES: u64 = 256;

/// What is on a drive.
#[derive(Clone, Copy)]
pub(crate) enum Content {
    Blank,
    /// Only zeros were seen.
    SeemsBlank,
    Other,
    Member(Superblock),
}

pub(crate) fn refuse<T>(message: String) -> Result<T, Error> {
    Err(Error::Refused(message))
}

pub(crate) fn holds_data<T>(name: &str) -> Result<T, Error> {
    refuse(format!("{name} holds other data; erase it with blkdiscard, or give --force"))
}

impl<D: Drive> Member<D> {
    pub(crate) fn examine(&mut self, clock: &mut impl Clock) -> Result<Content, Error> {
        let (capacity, mut first) = (self.drive.info().capacity, Page::ZERO);
        let pages = capacity / PAGE as u64;
        if pages < RESERVED_PAGES + u64::from(MAX_CHUNK_PAGES) {
            return refuse(format!("{} has less than 2 MiB", self.name));
        } else if self.log(clock.now()).is_some_and(|log| log.blank == 1) {
            return Ok(Content::Blank);
        }
        self.read(&[0], clock, |page| first = *page)?;
        match Superblock::read(&first, capacity) {
            Ok(Some(superblock)) => return Ok(Content::Member(superblock)),
            Ok(None) => {}
            Err(cause) => return refuse(format!("{}: {cause}", self.name)),
        }
        let samples = (0..SAMPLES).flat_map(|n| [n, pages - 1 - n, n * pages / SAMPLES]);
        let mut has_data = false;
        self.read(&Vec::from_iter(samples), clock, |page| has_data |= *page != Page::ZERO)?;
        Ok(if has_data { Content::Other } else { Content::SeemsBlank })
    }
}

pub(crate) type Found<D> = Vec<(Member<D>, Content)>;

/// The array that is to be started.
pub(crate) struct Plan<D> {
    pub(crate) record: Superblock,
    pub(crate) places: Vec<Option<Member<D>>>,
    /// The journals to replay, each with its member's place.
    pub(crate) journals: Vec<(usize, Contents)>,
}

fn check(options: &Options, drives: usize) -> Result<(), Error> {
    let is_chunk = |bytes: u32| {
        bytes.is_power_of_two() && (1..=MAX_CHUNK_PAGES).contains(&(bytes / PAGE as u32))
    };
    if !matches!(options.level, None | Some(5 | 6)) {
        refuse("the level must be 5 or 6".into())
    } else if !options.chunk.is_none_or(is_chunk) {
        refuse("the chunk must be a power of two from 4KiB to 1MiB".into())
    } else if !(1..=MAX_WIDTH).contains(&drives) {
        refuse(format!("an array has up to {MAX_WIDTH} drives, and {drives} were given"))
    } else {
        windows::check(options.window, options.policy)
    }
}

fn create<D: Drive>(found: Found<D>, options: &Options) -> Result<Plan<D>, Error> {
    let (width, level) = (found.len(), options.level.unwrap_or(5));
    let parity = usize::from(level) - 4;
    if width < parity + 2 {
        return refuse(format!("RAID-{level} needs {} drives or more, not {width}", parity + 2));
    }
    let sizes = found.iter().map(|(member, _)| (&member.name, member.drive.info().capacity));
    let (least, most) = (sizes.clone().min_by_key(|it| it.1), sizes.max_by_key(|it| it.1));
    if let Some(((small, least), (large, most))) = least.zip(most).filter(|(a, b)| a.1 != b.1) {
        return refuse(format!(
            "the drives must be of one size, but {small} has {least} bytes and {large} {most}"
        ));
    }
    let chunk_pages = options.chunk.map_or(1, |bytes| bytes / PAGE as u32);
    let rows = found[0].0.drive.info().capacity / PAGE as u64 - RESERVED_PAGES;
    let rows = rows - rows % u64::from(chunk_pages);
    let mut record = Superblock::new(Layout { width, parity, chunk_pages, rows });
    // The parity of zeros is zeros.
    if !found.iter().all(|(_, content)| matches!(content, Content::Blank)) {
        record.set(Superblock::UNSYNCED, true);
        record.repaired = 0;
    }
    let places = found.into_iter().map(|(member, _)| Some(member)).collect();
    Ok(Plan { record, places, journals: Vec::new() })
}

impl<D: Drive> Array<D> {
    /// Starts the array that the drives hold, in whatever order they come, or makes a new one if
    /// they are all blank. A blank drive beside members takes the place of one that is missing.
    /// Each drive comes with a name for messages. The array's own queue has this `shape`.
    pub fn start(
        drives: Vec<(String, D)>,
        options: &Options,
        shape: Shape,
        clock: &mut impl Clock,
    ) -> Result<Self, Error> {
        check(options, drives.len())?;
        let mut found = Vec::new();
        for (name, drive) in drives {
            let mut member = Member::new(name, drive)?;
            member.open_journal(options.force, clock.now());
            match member.examine(clock)? {
                Content::Other if !options.force => return holds_data(&member.name),
                content => found.push((member, content)),
            }
        }
        let slots = found.iter().map(|it| it.0.drive.info().depth).min().expect("there are drives");
        let exists = found.iter().any(|(_, content)| matches!(content, Content::Member(_)));
        let Plan { record, places, journals } =
            if exists { reassemble(found, options)? } else { create(found, options)? };

        let layout = record.layout();
        let info = Info::of_layer(layout.blocks() * PAGE as u64, PAGE as u32, shape);
        let mut array = Self {
            info,
            layout,
            members: Members::new(places),
            record,
            policy: options.policy,
            windows: None,
            upkeep: Upkeep::default(),
            counters: Default::default(),
            now: clock.now(),
            requests: vec![Default::default(); info.depth.into()],
            buffers: vec![0; usize::from(info.depth) * info.buffer_bytes],
            admitting: VecDeque::new(),
            done: VecDeque::new(),
            slots: vec![Slot::default(); slots.into()],
            pages: vec![Page::ZERO; usize::from(slots) * layout.width],
            free: (RECORDER + 1..slots).rev().collect(),
            locks: Locks::new(slots.into()),
            clearing: 0..0,
            committing: VecDeque::with_capacity(slots.into()),
            sequence: 0,
        };
        if record.has(Superblock::IN_USE) {
            array.recover(journals, clock)?;
        }
        for index in each(array.members.present) {
            array.members.get(index).expect("it is present").start_journal(&record, index);
        }
        array.record.journaled = array.members.with_journal(|_| true);
        array.record.set(Superblock::IN_USE, true);
        (array.upkeep.phase, array.upkeep.must_record) = (Phase::Running, true);
        array.settle(clock)?;
        array.check_extension(clock);
        array.start_windows(options.window, clock);
        Ok(array)
    }

    /// Falls back to plain RAID if the policy needs what a drive lacks.
    pub(crate) fn check_extension(&mut self, clock: &mut impl Clock) {
        if !self.policy.takes_turns() && !self.policy.flags_reads() {
            return;
        }
        for index in each(self.members.present) {
            let member = self.members.get(index).expect("it is present");
            if windows::in_force(member, clock.now()).is_none() {
                log::warn!(
                    "{} lacks the IODA extension, so this is plain RAID-{}, whose reads wait for \
                     garbage collection",
                    member.name,
                    self.layout.level()
                );
                self.policy = Policy::Base;
                return self.end_windows();
            }
        }
    }
}

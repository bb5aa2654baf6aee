//! Makes a new array of blank drives, or puts one together again. All is checked before any write.

use std::collections::VecDeque;

use flashrig_drive::{Clock, Drive, Info, Shape};

use crate::layout::{Layout, RESERVED_PAGES, Set, count, each};
use crate::locks::Locks;
use crate::members::{Member, Members};
use crate::parity::Page;
use crate::rows::{RECORDER, Slot};
use crate::superblock::{MAX_CHUNK_PAGES, Superblock};
use crate::upkeep::Upkeep;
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

type Found<D> = Vec<(Member<D>, Content)>;
type Plan<D> = (Superblock, Vec<Option<Member<D>>>);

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
    let chunk_pages = options.chunk.map_or(1, |bytes| bytes / PAGE as u32);
    let rows = found[0].0.drive.info().capacity / PAGE as u64 - RESERVED_PAGES;
    let rows = rows - rows % u64::from(chunk_pages);
    let mut record = Superblock::new(Layout { width, parity, chunk_pages, rows });
    // The parity of zeros is zeros.
    if !found.iter().all(|(_, content)| matches!(content, Content::Blank)) {
        record.set(Superblock::UNSYNCED, true);
        record.repaired = 0;
    }
    Ok((record, found.into_iter().map(|(member, _)| Some(member)).collect()))
}

/// The superblock that tells the array's state, with its drive's name. None if there is no member.
fn newest<D>(found: &Found<D>) -> Option<(String, Superblock)> {
    let superblocks = found.iter().filter_map(|(member, content)| match content {
        Content::Member(superblock) => Some((&member.name, superblock)),
        _ => None,
    });
    // Of the two ways round from one to the other, time has taken the shorter.
    let latest @ (_, last) =
        superblocks.clone().max_by(|(_, a), (_, b)| b.since(a).cmp(&a.since(b)))?;
    // A start that was cut short may have reached that member alone. If the others have run without
    // it since, they need not have passed its generation.
    let has_left_it_out = |own: &Superblock| {
        own.missing & !last.stale & 1 << last.index != 0
            && last.missing & 1 << own.index == 0
            && last.since(own) <= 1
    };
    let others = superblocks.filter(|it| has_left_it_out(it.1)).min_by_key(|it| last.since(it.1));
    others.or(Some(latest)).map(|(name, superblock)| (name.clone(), *superblock))
}

fn reassemble<D: Drive>(
    found: Found<D>,
    (newest_name, newest): (String, Superblock),
    options: &Options,
) -> Result<Plan<D>, Error> {
    let (layout, mut record) = (newest.layout(), newest);
    let (level, chunk) = (layout.level(), layout.chunk_pages * PAGE as u32);
    if options.level.is_some_and(|it| it != level) || options.chunk.is_some_and(|it| it != chunk) {
        return refuse(format!(
            "these drives hold a RAID-{level} with chunks of {} KiB; to make another array of \
             them, erase each with blkdiscard first",
            chunk >> 10
        ));
    }
    let mut places = Vec::from_iter((0..layout.width).map(|_| None::<Member<D>>));
    let (mut spares, mut behind): (Vec<_>, Set) = (Vec::new(), 0);
    for (member, content) in found {
        let Content::Member(own) = content else {
            spares.push(member);
            continue;
        };
        let (name, index) = (&member.name, usize::from(own.index));
        if own.identity != newest.identity || own.layout() != layout {
            return refuse(format!("{name} and {newest_name} belong to different arrays"));
        } else if let Some(twin) = &places[index] {
            return refuse(format!("{name} and {} are both member {index}; give one", twin.name));
        }
        // A stop between two members' superblocks leaves some of them one behind.
        let was_left_out = newest.missing & 1 << index != 0;
        if was_left_out && own.missing & 1 << newest.index != 0 && !options.force {
            return refuse(format!(
                "{name} and {newest_name} have each run without the other; leave one out, or give \
                 --force to overwrite {name}"
            ));
        }
        behind |= Set::from(was_left_out || newest.since(&own) > 1) << index;
        places[index] = Some(member);
    }
    for spare in spares {
        let Some(index) = places.iter().position(Option::is_none) else {
            return refuse(format!("the array is whole without {}; leave that out", spare.name));
        };
        (places[index], behind) = (Some(spare), behind | 1 << index);
    }
    let present = (0..).zip(&places).fold(0, |set, (n, it)| set | Set::from(it.is_some()) << n);
    (record.missing, record.stale) = (layout.all() & !present, (record.stale | behind) & present);

    let lost = record.missing | record.stale;
    if count(lost) > layout.parity {
        return refuse(format!(
            "this RAID-{level} needs {} of its {} drives, and members {:?} are missing or out of date",
            layout.data(),
            layout.width,
            Vec::from_iter(each(lost))
        ));
    }
    let is_unsynced = record.has(Superblock::IN_USE | Superblock::UNSYNCED);
    if is_unsynced && lost != 0 && !options.force {
        return refuse(
            "the array was not stopped cleanly and now lacks a drive, so what was being written \
             may come back wrong; add that drive, or give --force"
                .into(),
        );
    }
    record.set(Superblock::UNSYNCED, is_unsynced && lost == 0);
    if record.stale == 0 && !record.has(Superblock::UNSYNCED) {
        record.repaired = layout.rows;
    } else if behind != 0 || record.has(Superblock::IN_USE) {
        record.repaired = 0;
    }
    Ok((record, places))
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
        let sizes = drives.iter().map(|(name, drive)| (name, drive.info().capacity));
        let (least, most) = (sizes.clone().min_by_key(|it| it.1), sizes.max_by_key(|it| it.1));
        if let Some(((small, least), (large, most))) = least.zip(most).filter(|(a, b)| a.1 != b.1) {
            return refuse(format!(
                "the drives must be of one size, but {small} has {least} bytes and {large} {most}"
            ));
        }
        let mut found = Vec::new();
        for (name, drive) in drives {
            let mut member = Member::new(name, drive)?;
            match member.examine(clock)? {
                Content::Other if !options.force => return holds_data(&member.name),
                content => found.push((member, content)),
            }
        }
        let slots = found.iter().map(|it| it.0.drive.info().depth).min().expect("there are drives");
        let (mut record, places) = match newest(&found) {
            Some(newest) => reassemble(found, newest, options)?,
            None => create(found, options)?,
        };
        record.set(Superblock::IN_USE, true);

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
        };
        array.upkeep.must_record = true;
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

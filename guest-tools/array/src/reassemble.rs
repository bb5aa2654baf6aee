//! Puts an array together again: decides which members can be believed, and what must be replayed,
//! rebuilt or resynced. It writes nothing.

use flashrig_drive::Drive;

use crate::assemble::{Content, Found, Plan, refuse};
use crate::layout::{Set, count, each, offset};
use crate::member::Member;
use crate::superblock::Superblock;
use crate::{Error, Options, PAGE};

fn ran_apart<T>(name: &str, newest_name: &str) -> Result<T, Error> {
    refuse(format!(
        "{name} and {newest_name} have each run without the other; leave one out, or give --force \
         to overwrite {name}"
    ))
}

/// The superblock that tells the array's state, with its drive's name.
fn newest<D>(found: &Found<D>, force: bool) -> Result<(String, Superblock), Error> {
    let superblocks = found.iter().filter_map(|(member, content)| match content {
        Content::Member(superblock) => Some((&member.name, superblock)),
        _ => None,
    });
    // Of the two ways round from one to the other, time has taken the shorter.
    let by_age = |(_, a): &(_, &Superblock), (_, b): &(_, &Superblock)| b.since(a).cmp(&a.since(b));
    // A start that was cut short may have reached one member alone. If the others have run without
    // it since, they need not have passed its generation.
    let left_out_by = |own: &Superblock| {
        let mut others = superblocks.clone().filter(|(_, other)| other.index != own.index);
        others.find(|(_, other)| other.identity == own.identity && other.has_left_out(own))
    };
    let believed = superblocks.clone().filter(|(_, own)| left_out_by(own).is_none()).max_by(by_age);
    let (name, newest) =
        believed.or(superblocks.clone().max_by(by_age)).expect("there is a member");
    match left_out_by(newest) {
        Some((other_name, _)) if !force => ran_apart(other_name, name),
        _ => Ok((name.clone(), *newest)),
    }
}

pub(crate) fn reassemble<D: Drive>(found: Found<D>, options: &Options) -> Result<Plan<D>, Error> {
    let (newest_name, newest) = newest(&found, options.force)?;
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
    let (mut spares, mut behind, mut oldest): (Vec<_>, Set, _) = (Vec::new(), 0, newest);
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
        let was_left_out = newest.missing & 1 << index != 0;
        if was_left_out && own.missing & 1 << newest.index != 0 && !options.force {
            return ran_apart(name, &newest_name);
        } else if was_left_out || newest.has_outdated(&own) {
            behind |= 1 << index;
        } else if newest.since(&own) > newest.since(&oldest) {
            oldest = own;
        }
        places[index] = Some(member);
    }
    record.continue_from(&oldest);
    for spare in spares {
        let Some(index) = places.iter().position(Option::is_none) else {
            return refuse(format!("the array is whole without {}; leave that out", spare.name));
        };
        if spare.drive.info().capacity < offset(layout.rows) {
            return refuse(format!("{} is smaller than the other drives", spare.name));
        }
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
    let mut plan = Plan { record, places, journals: Vec::new() };
    if record.has(Superblock::IN_USE) {
        plan.find_journals(options.force)?;
    }
    let (record, lost) = (&mut plan.record, lost != 0);
    if record.has(Superblock::UNSYNCED) && lost && !options.force {
        return refuse(
            "the array was not stopped cleanly, has no journal of all its writes and now lacks a \
             drive, so blocks may come back wrong; add that drive, or give --force"
                .into(),
        );
    } else if record.has(Superblock::UNSYNCED) && lost {
        log::warn!(
            "parity may be out of date and a drive is lacking, so blocks may come back wrong"
        );
        record.set(Superblock::UNSYNCED, false);
    }
    if record.stale == 0 && !record.has(Superblock::UNSYNCED) {
        record.repaired = layout.rows;
    } else if behind != 0 || record.has(Superblock::IN_USE) {
        record.repaired = 0;
    }
    Ok(plan)
}

impl<D: Drive> Plan<D> {
    /// After an unclean stop, a member without a journal may disagree with the others in any row.
    /// Such members are rebuilt if the others are enough, and else the parity is resynced.
    fn find_journals(&mut self, force: bool) -> Result<(), Error> {
        let (layout, record) = (self.record.layout(), &mut self.record);
        let (lost, mut without) = (record.missing | record.stale, 0);
        let mut gone = Vec::new();
        for index in each(layout.all() & !lost) {
            let member = self.places[index].as_ref().expect("it is present");
            let had_journal = record.journaled & 1 << index != 0;
            let journal = member.journal.as_ref().filter(|_| had_journal);
            match journal.and_then(|journal| journal.load(record, index)) {
                Some(contents) => self.journals.push((index, contents)),
                None => {
                    without |= 1 << index;
                    gone.extend(had_journal.then_some(member.name.as_str()));
                }
            }
        }
        let can_rebuild =
            count(lost | without) <= layout.parity && !record.has(Superblock::UNSYNCED);
        if !gone.is_empty() {
            let cause = format!(
                "the array was not stopped cleanly, and the journal in the PMR of {} is damaged or \
                 out of reach",
                gone.join(", ")
            );
            if !can_rebuild && !force {
                return refuse(format!(
                    "{cause}; attach the drives as before, or give --force to go on without the \
                     writes that it held"
                ));
            }
            log::warn!("{cause}");
        }
        record.journaled &= !without;
        if can_rebuild {
            record.stale |= without;
        } else {
            record.set(Superblock::UNSYNCED, true);
        }
        Ok(())
    }
}

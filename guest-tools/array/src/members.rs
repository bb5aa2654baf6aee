//! The drives under an array. One that is lost fails what it had in hand, and is gone.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};

use flashrig_drive::{Completed, Drive, Nanos, Watch};
use flashrig_nvme::Status;

use crate::Counters;
use crate::journal::Journal;
use crate::layout::Set;
use crate::member::Member;

pub(crate) struct Members<D> {
    places: Vec<Option<Member<D>>>,
    pub(crate) present: Set,
    /// Commands that have ended, each with its member's place.
    pub(crate) ended: VecDeque<(usize, Completed)>,
    watch: Option<Watch>,
}

impl<D: Drive> Members<D> {
    pub(crate) fn new(places: Vec<Option<Member<D>>>) -> Self {
        let present = places.iter().rev().fold(0, |set, it| set << 1 | Set::from(it.is_some()));
        Self { places, present, ended: VecDeque::new(), watch: None }
    }

    pub(crate) fn names(&self) -> Vec<Option<String>> {
        self.places.iter().map(|it| it.as_ref().map(|member| member.name.clone())).collect()
    }

    pub(crate) fn get(&mut self, index: usize) -> Option<&mut Member<D>> {
        self.places.get_mut(index)?.as_mut()
    }

    pub(crate) fn journal(&mut self, index: usize) -> Option<&mut Journal> {
        self.get(index)?.journal.as_mut()
    }

    /// Those that have a journal for which this holds.
    pub(crate) fn with_journal(&self, holds: impl Fn(&Journal) -> bool) -> Set {
        let matches = |member: &Member<D>| member.journal.as_ref().is_some_and(&holds);
        self.places
            .iter()
            .rev()
            .fold(0, |set, it| set << 1 | Set::from(it.as_ref().is_some_and(matches)))
    }

    pub(crate) fn drive(&mut self, index: usize) -> Option<&mut D> {
        let member = self.get(index)?;
        member.due = Nanos::ZERO;
        Some(&mut member.drive)
    }

    pub(crate) fn insert(&mut self, index: usize, member: Member<D>) {
        self.places[index] = Some(member);
        self.present |= 1 << index;
    }

    pub(crate) fn take(&mut self, index: usize) -> Option<Member<D>> {
        let member = self.places[index].take()?;
        self.present &= !(1 << index);
        let failed = |tag| (index, Completed::new(tag, Status::INTERNAL_ERROR, 0));
        self.ended.extend(member.tags_in_use().map(failed));
        Some(member)
    }

    /// Polls those that are due, and adds to [`Self::ended`].
    pub(crate) fn poll(&mut self, now: Nanos, counters: &mut Counters) {
        for index in 0..self.places.len() {
            if let Some(member) = self.places[index].as_mut().filter(|it| it.due <= now)
                && let Err(cause) =
                    member.poll(now, counters, |done| self.ended.push_back((index, done)))
            {
                log::error!("{} leaves the array: {cause}", member.name);
                self.take(index);
            }
        }
    }

    pub(crate) fn next_deadline(&self) -> Nanos {
        self.places.iter().flatten().map(|member| member.due).fold(Nanos::NEVER, Nanos::min)
    }

    pub(crate) fn prepare_to_sleep(
        &mut self,
    ) -> Result<Option<BorrowedFd<'_>>, flashrig_drive::Error> {
        if self.watch.is_none() {
            self.watch = Some(Watch::new()?);
        }
        let watch = self.watch.as_ref().expect("it was just made");
        for member in self.places.iter_mut().flatten() {
            // The next poll meets an error too, and then that drive alone is lost.
            let Ok(Some(descriptor)) = member.drive.prepare_to_sleep() else { return Ok(None) };
            if !std::mem::replace(&mut member.is_watched, true) {
                watch.add(descriptor)?;
            }
        }
        Ok(Some(watch.as_fd()))
    }
}

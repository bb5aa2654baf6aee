//! The commands in service of each queue, in their order, so that a strict barrier finds the one
//! before it at once. It is kept from the first strict barrier on, as nothing else needs it.

use flashrig_flash::Tag;

use crate::service::{Job, Work};

#[derive(Clone, Copy, Default)]
struct Link {
    before: Option<Tag>,
    after: Option<Tag>,
}

pub(crate) struct Arrivals {
    /// By tag.
    links: Vec<Link>,
    /// The last command in service, by controller and queue.
    last: Vec<Vec<Option<Tag>>>,
}

impl Arrivals {
    /// The order of the jobs in service, as if it had been kept until `ended` left.
    #[cold]
    pub(super) fn of(jobs: &[Job], ended: Tag) -> Self {
        let mut arrivals = Self { links: vec![Link::default(); jobs.len()], last: Vec::new() };
        let counts = |&(tag, job): &(Tag, &Job)| job.work != Work::None || tag == ended;
        let mut order = Vec::from_iter((0..).zip(jobs).filter(counts));
        order.sort_by_key(|(_, job)| job.sequence);
        order.into_iter().for_each(|(tag, job)| arrivals.enter(tag, job));
        arrivals.leave(ended, &jobs[usize::from(ended)]);
        arrivals
    }

    #[inline(never)]
    pub(crate) fn enter(&mut self, tag: Tag, job: &Job) {
        let before = self.last(job).replace(tag);
        self.links[usize::from(tag)] = Link { before, after: None };
        if let Some(before) = before {
            self.links[usize::from(before)].after = Some(tag);
        }
    }

    #[inline(never)]
    pub(crate) fn leave(&mut self, tag: Tag, job: &Job) {
        let Link { before, after } = self.links[usize::from(tag)];
        if let Some(before) = before {
            self.links[usize::from(before)].after = after;
        }
        match after {
            Some(after) => self.links[usize::from(after)].before = before,
            None => *self.last(job) = before,
        }
    }

    /// The command that was before one that has just left.
    pub(super) fn before(&self, tag: Tag) -> Option<Tag> {
        self.links[usize::from(tag)].before
    }

    fn last(&mut self, job: &Job) -> &mut Option<Tag> {
        grown(grown(&mut self.last, job.port), job.queue.into())
    }
}

fn grown<T: Default>(list: &mut Vec<T>, index: usize) -> &mut T {
    if list.len() <= index {
        list.resize_with(index + 1, T::default);
    }
    &mut list[index]
}

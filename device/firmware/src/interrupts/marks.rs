//! What a command's hints mean for its interrupt.

use flashrig_flash::{Nanos, Tag};
use flashrig_nvme::Status;
use flashrig_nvme::io::HintsCdw13;

use super::Arrivals;
use crate::firmware::Firmware;
use crate::service::Job;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mark {
    None,
    Urgent,
    Barrier,
    /// The specification recommends that errors are not coalesced.
    Failed,
}

impl Firmware {
    /// Hands a posted completion to its vector's policy. Its tag is free, but not yet used again.
    pub(crate) fn announce(&mut self, tag: Tag, vector: u16, at: Nanos, status: Status) {
        let Job { port, command, inherits_barrier, .. } = self.jobs[usize::from(tag)];
        let hints = HintsCdw13::from(command.cdw13);
        let is_strict =
            self.controllers[port].interrupts.vectors[usize::from(vector)].settings.strict_barrier;
        let is_barrier =
            (hints.barrier() || inherits_barrier) && !(is_strict && self.pass_barrier_on(tag));
        let mark = match () {
            () if !status.is_success() => Mark::Failed,
            () if hints.urgent() => Mark::Urgent,
            () if is_barrier => Mark::Barrier,
            () => Mark::None,
        };
        self.controllers[port].interrupts.completed(vector, at, mark);
    }

    /// A strict barrier waits for all that was before it in its queue. So the last of those that
    /// are still in service takes its place, if there is any, and does the same in its turn.
    fn pass_barrier_on(&mut self, tag: Tag) -> bool {
        let arrivals = self.arrivals.get_or_insert_with(|| Arrivals::of(&self.jobs, tag));
        let generation = self.jobs[usize::from(tag)].generation;
        // Commands from before a reset stay in service without their host.
        let earlier = arrivals.before(tag).map(|tag| &mut self.jobs[usize::from(tag)]);
        let heir = earlier.filter(|job| job.generation == generation);
        heir.map(|heir| heir.inherits_barrier = true).is_some()
    }
}

//! Which I/O queue to fetch from next. To add a policy, add a file and a line to [`POLICIES`].

mod round_robin;

use flashrig_flash::Tag;
use flashrig_nvme::Command;
use flashrig_nvme::features::Arbitration;

use crate::transport::{QueueId, Transport};

pub(crate) trait Arbiter: Send {
    /// Fetches one command, as `tag`, and returns its queue. None only if no queue yields any.
    fn fetch(
        &mut self,
        transport: &mut dyn Transport,
        feature: Arbitration,
        tag: Tag,
        into: &mut Command,
    ) -> Option<QueueId>;
}

type Constructor = fn() -> Box<dyn Arbiter>;

const POLICIES: &[(&str, Constructor)] =
    &[("round-robin", || Box::<round_robin::RoundRobin>::default())];

pub(crate) fn names() -> Vec<&'static str> {
    POLICIES.iter().map(|&(name, _)| name).collect()
}

pub(crate) fn named(name: &str) -> Option<Constructor> {
    POLICIES.iter().find(|policy| policy.0 == name).map(|policy| policy.1)
}

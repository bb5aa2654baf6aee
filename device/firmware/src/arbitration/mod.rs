//! Which I/O queue to fetch from next, and which of the fetched commands to start. To add a policy,
//! add a file and a line to [`POLICIES`].

mod depth;
mod fair;
mod round_robin;
mod weighted;
mod weights;

use flashrig_flash::Tag;
use flashrig_nvme::Command;
use flashrig_nvme::features::Arbitration;

pub(crate) use self::fair::{Fairness, Gate};
pub(crate) use self::weighted::Weighted;
pub(crate) use self::weights::Weights;
use crate::profile::Profile;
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

    /// Tells of a new submission queue, with the priority class that the host gave it.
    fn queue_created(&mut self, _queue: QueueId, _class: u8) {}
}

type Constructor = fn() -> Box<dyn Arbiter>;

/// It fetches in turn too, and then passes the commands through the [`Gate`].
const FAIR: &str = "fair";

const POLICIES: &[(&str, Constructor)] = &[
    ("round-robin", || Box::<round_robin::RoundRobin>::default()),
    (FAIR, || Box::<round_robin::RoundRobin>::default()),
];

pub(crate) fn names() -> Vec<&'static str> {
    POLICIES.iter().map(|&(name, _)| name).collect()
}

pub(crate) fn of(profile: &Profile) -> Box<dyn Arbiter> {
    POLICIES.iter().find(|policy| policy.0 == profile.arbitration).expect("the profile is valid").1(
    )
}

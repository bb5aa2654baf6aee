//! When to interrupt the host. To add a policy, add a file and a line to [`POLICIES`].

mod none;
mod nvme;

use flashrig_flash::Nanos;
use flashrig_nvme::features::InterruptCoalescing;

use crate::profile::Profile;
use crate::transport::Transport;

/// Decides for one vector.
pub(crate) trait Policy: Send {
    /// A completion was posted at `now`. Returns when to interrupt, unless another comes first.
    fn completed(&mut self, now: Nanos, coalescing: InterruptCoalescing) -> Nanos;

    /// The interrupt was raised.
    fn raised(&mut self);
}

type Constructor = fn() -> Box<dyn Policy>;

const POLICIES: &[(&str, Constructor)] =
    &[("none", || Box::new(none::AtOnce)), ("nvme", || Box::<nvme::Coalescing>::default())];

pub(crate) fn names() -> Vec<&'static str> {
    POLICIES.iter().map(|&(name, _)| name).collect()
}

fn constructor(profile: &Profile) -> Constructor {
    POLICIES.iter().find(|policy| policy.0 == profile.interrupts).expect("the profile is valid").1
}

pub(crate) struct Vector {
    policy: Box<dyn Policy>,
    due: Nanos,
    /// Set by the host, through the Interrupt Vector Configuration feature.
    pub(crate) coalescing_disabled: bool,
}

/// One controller's vectors.
pub(crate) struct Interrupts {
    pub(crate) coalescing: InterruptCoalescing,
    pub(crate) vectors: Vec<Vector>,
    /// The vectors with completions that the host has not been told of.
    pending: Vec<u16>,
}

impl Interrupts {
    pub(crate) fn new(profile: &Profile) -> Self {
        let policy = constructor(profile);
        let vector = |_| Vector { policy: policy(), due: Nanos::NEVER, coalescing_disabled: false };
        Self {
            coalescing: InterruptCoalescing::new(),
            vectors: (0..profile.vectors()).map(vector).collect(),
            pending: Vec::with_capacity(profile.vectors().into()),
        }
    }

    /// Starts the profile's policy afresh. Interrupts that were waiting are due at once.
    pub(crate) fn retune(&mut self, profile: &Profile, now: Nanos) {
        self.vectors.iter_mut().for_each(|vector| vector.policy = constructor(profile)());
        self.pending.iter().for_each(|&number| self.vectors[usize::from(number)].due = now);
    }

    pub(crate) fn completed(&mut self, number: u16, now: Nanos) {
        let vector = &mut self.vectors[usize::from(number)];
        if vector.due == Nanos::NEVER {
            self.pending.push(number);
        }
        let due = vector.policy.completed(now, self.coalescing);
        vector.due = if vector.coalescing_disabled { now } else { due };
    }

    /// Returns how many it raised. Completions that were posted together share one.
    #[inline]
    pub(crate) fn raise_due(&mut self, now: Nanos, transport: &mut dyn Transport) -> u64 {
        if self.pending.is_empty() {
            return 0;
        }
        let mut raised = 0;
        self.pending.retain(|&number| {
            let vector = &mut self.vectors[usize::from(number)];
            if vector.due > now {
                return true;
            }
            vector.due = Nanos::NEVER;
            vector.policy.raised();
            raised += u64::from(transport.interrupt(number));
            false
        });
        raised
    }

    pub(crate) fn next_deadline(&self) -> Nanos {
        let deadlines = self.pending.iter().map(|&number| self.vectors[usize::from(number)].due);
        deadlines.fold(Nanos::NEVER, Nanos::min)
    }
}

//! When to interrupt the host. To add a policy, add a file and a line to [`POLICIES`].

mod adaptive;
mod arrivals;
mod calibrated;
mod marks;
mod none;
mod nvme;
mod pointer;
mod settings;
mod storm;

use flashrig_flash::Nanos;
use flashrig_nvme::features::InterruptCoalescing;

pub(crate) use self::arrivals::Arrivals;
pub(crate) use self::settings::Settings;
use self::{marks::Mark, pointer::Armed, storm::Limiter};
use crate::profile::Profile;
use crate::transport::Transport;

#[derive(Clone, Copy)]
struct Completion {
    at: Nanos,
    mark: Mark,
    /// The standard feature, as the host has set it.
    coalescing: InterruptCoalescing,
}

/// Decides for one vector.
trait Policy: Send {
    /// A completion was posted. Returns when to interrupt, unless another comes first.
    fn completed(&mut self, completion: Completion, settings: &Settings) -> Nanos;

    /// The interrupt was raised. Returns when to raise another, unless a completion comes first.
    fn raised(&mut self, now: Nanos) -> Nanos;
}

type Constructor = fn() -> Box<dyn Policy>;

/// A host names a policy by its place here, so new ones go last.
const POLICIES: &[(&str, Constructor)] = &[
    ("none", || Box::new(none::AtOnce)),
    ("nvme", || Box::<nvme::Coalescing>::default()),
    ("adaptive", || Box::<adaptive::Adaptive>::default()),
    ("calibrated", || Box::<calibrated::Calibrated>::default()),
];

/// Each policy's name and number.
pub(crate) fn policies() -> Vec<(&'static str, u32)> {
    POLICIES.iter().map(|&(name, _)| name).zip(0..).collect()
}

pub(crate) struct Vector {
    pub(crate) settings: Settings,
    /// Set by the host, through the Interrupt Vector Configuration feature.
    pub(crate) coalescing_disabled: bool,
    policy: Box<dyn Policy>,
    limiter: Limiter,
    /// When the policy wants the next interrupt, and when one is due regardless of it.
    wanted: Nanos,
    forced: Nanos,
}

impl Vector {
    fn new(settings: Settings) -> Self {
        let (policy, limiter) = (POLICIES[settings.policy as usize].1(), Limiter::default());
        let (wanted, forced) = (Nanos::NEVER, Nanos::NEVER);
        Self { settings, coalescing_disabled: false, policy, limiter, wanted, forced }
    }

    #[inline]
    fn due(&self) -> Nanos {
        self.forced.min(match self.settings.max_rate {
            0 => self.wanted,
            rate => self.wanted.max(self.limiter.earliest(rate)),
        })
    }

    fn raised(&mut self, now: Nanos) {
        (self.wanted, self.forced) = (self.policy.raised(now), Nanos::NEVER);
        if self.settings.max_rate > 0 {
            self.limiter.raised(now, self.settings.max_rate);
        }
    }
}

/// One controller's vectors.
pub(crate) struct Interrupts {
    pub(crate) coalescing: InterruptCoalescing,
    pub(crate) vectors: Vec<Vector>,
    /// The vectors with completions that the host has not been told of.
    pending: Vec<u16>,
    pointers: Vec<Armed>,
}

impl Interrupts {
    pub(crate) fn new(profile: &Profile) -> Self {
        Self {
            coalescing: InterruptCoalescing::new(),
            vectors: (0..profile.vectors()).map(|_| Vector::new(profile.interrupts)).collect(),
            pending: Vec::with_capacity(profile.vectors().into()),
            pointers: Vec::new(),
        }
    }

    /// Starts a vector afresh if its settings change. What was waiting is then due at once.
    pub(crate) fn retune(&mut self, number: usize, settings: Settings, now: Nanos) {
        let vector = &mut self.vectors[number];
        if vector.settings != settings {
            let forced = if vector.due() == Nanos::NEVER { Nanos::NEVER } else { now };
            *vector = Vector {
                forced,
                coalescing_disabled: vector.coalescing_disabled,
                ..Vector::new(settings)
            };
        }
    }

    /// The vector, which the caller is about to make due.
    fn list(&mut self, number: u16) -> &mut Vector {
        let vector = &mut self.vectors[usize::from(number)];
        if vector.wanted.min(vector.forced) == Nanos::NEVER {
            self.pending.push(number);
        }
        vector
    }

    fn force(&mut self, number: u16, at: Nanos) {
        let vector = self.list(number);
        vector.forced = vector.forced.min(at);
    }

    fn completed(&mut self, number: u16, at: Nanos, mark: Mark) {
        let completion = Completion { at, mark, coalescing: self.coalescing };
        let vector = self.list(number);
        let wanted = vector.policy.completed(completion, &vector.settings);
        // What was due stays so: the caller may be late, or the limiter may hold it back.
        if vector.wanted > at {
            vector.wanted = wanted;
        }
        if vector.coalescing_disabled || mark == Mark::Failed {
            vector.forced = vector.forced.min(at);
        }
    }

    /// Returns how many it raised. Completions that were posted together share one.
    #[inline]
    pub(crate) fn raise_due(&mut self, now: Nanos, transport: &mut dyn Transport) -> u64 {
        if self.has_pointers() {
            self.expire_pointers(now);
        }
        if self.pending.is_empty() {
            return 0;
        }
        let mut raised = 0;
        self.pending.retain(|&number| {
            let vector = &mut self.vectors[usize::from(number)];
            if vector.due() <= now {
                vector.raised(now);
                raised += u64::from(transport.interrupt(number));
            }
            vector.wanted.min(vector.forced) != Nanos::NEVER
        });
        raised
    }

    #[inline(always)]
    pub(crate) fn next_deadline(&self) -> Nanos {
        if self.pending.is_empty() && !self.has_pointers() { Nanos::NEVER } else { self.soonest() }
    }

    #[inline(never)]
    fn soonest(&self) -> Nanos {
        let vectors = self.pending.iter().map(|&number| self.vectors[usize::from(number)].due());
        let soonest = vectors.fold(Nanos::NEVER, Nanos::min);
        self.pointers.iter().map(|armed| armed.deadline).fold(soonest, Nanos::min)
    }
}

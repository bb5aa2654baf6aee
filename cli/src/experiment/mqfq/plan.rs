//! The loads of the experiment, and what is read from a run of one.

/// The paper's SSD.
pub(super) const PROFILE: &str = "p3700";
pub(super) const CAPACITY: &str = "1GiB";

/// Threads that keep random requests outstanding, each on a queue of its own.
#[derive(Clone, Copy)]
pub(super) struct Flow {
    pub(super) threads: usize,
    pub(super) kib: u32,
    pub(super) iodepth: u32,
    pub(super) weight: u32,
    pub(super) writes: bool,
}

/// The paper's fio.
const FIO: Flow = Flow { threads: 1, kib: 4, iodepth: 128, weight: 1, writes: false };
/// It waits for each read, so all of a read's delay slows it.
const LIGHT: Flow = Flow { iodepth: 1, ..FIO };

impl Flow {
    pub(super) fn is_light(self) -> bool {
        self.iodepth == LIGHT.iodepth
    }
}

pub(super) struct Case {
    pub(super) name: &'static str,
    pub(super) flows: &'static [Flow],
}

/// Figure 5.
pub(super) const SHARES: &[Case] = &[
    Case { name: "request size", flows: &[FIO, Flow { kib: 16, ..FIO }] },
    Case { name: "number of queues", flows: &[FIO, Flow { threads: 2, ..FIO }] },
    Case { name: "weights", flows: &[FIO, Flow { weight: 3, ..FIO }] },
];

pub(super) const ALONE: Case = Case { name: "alone", flows: &[LIGHT] };

/// Figures 6 and 7, and two antagonists that are harder.
pub(super) const ANTAGONISTS: &[Case] = &[
    Case { name: "4 KiB reads", flows: &[LIGHT, Flow { threads: 2, ..FIO }] },
    Case { name: "64 KiB reads", flows: &[LIGHT, Flow { threads: 2, kib: 64, ..FIO }] },
    Case { name: "4 KiB writes", flows: &[LIGHT, Flow { threads: 2, writes: true, ..FIO }] },
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scheduler {
    None,
    Mqfq,
    /// The paper's, which is work-conserving.
    MqfqUnsheltered,
    Firmware,
    FirmwareUnsheltered,
    Bfq,
}

impl Scheduler {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Mqfq => "mqfq",
            Self::MqfqUnsheltered => "mqfq, no shelter",
            Self::Firmware => "firmware",
            Self::FirmwareUnsheltered => "firmware, no shelter",
            Self::Bfq => "bfq",
        }
    }
}

/// What a run gave.
pub(super) struct Run {
    pub(super) case: &'static Case,
    pub(super) scheduler: Scheduler,
    /// Bytes a second, for each flow.
    pub(super) rates: Vec<f64>,
}

impl Run {
    pub(super) fn total(&self) -> f64 {
        self.rates.iter().sum()
    }

    /// How far the flow that is furthest from its share is from it, as a part of that share.
    pub(super) fn share_error(&self) -> f64 {
        let weights: u32 = self.case.flows.iter().map(|flow| flow.weight).sum();
        let error = |(flow, rate): (&Flow, &f64)| {
            (rate / self.total() * f64::from(weights) / f64::from(flow.weight) - 1.0).abs()
        };
        self.case.flows.iter().zip(&self.rates).map(error).fold(0.0, f64::max)
    }

    /// The mean time from one read of the light flow to its next.
    pub(super) fn light_micros(&self) -> f64 {
        f64::from(LIGHT.kib << 10) / self.rates[0] * 1e6
    }
}

/// All runs in virtual time, or all in a guest.
pub(super) struct Runs {
    /// What the probe found.
    pub(super) settings: serde_json::Value,
    pub(super) runs: Vec<Run>,
}

impl Runs {
    pub(super) fn of(&self, case: &Case) -> impl Iterator<Item = &Run> {
        self.runs.iter().filter(move |run| run.case.name == case.name)
    }

    pub(super) fn get(&self, case: &Case, scheduler: Scheduler) -> &Run {
        self.of(case).find(|run| run.scheduler == scheduler).expect("it is in the plan")
    }
}

//! What a scheduler is told, and what a request costs.

use crate::{Error, MAX_FLOWS, MAX_WEIGHT};

/// A small request, in bytes.
pub(crate) const SMALL: u64 = 4096;
/// Prices count in this fraction of a slot.
pub(crate) const SLOT: u64 = 256;
/// Bounds on a request's cost and on the threshold, which keep all live tags close together.
const LEAST_COST: u64 = 512;
const MOST_COST: u64 = 1 << 28;
const MOST_REQUESTS: u32 = 1 << 16;
const MOST_WRITE_FACTOR: f64 = 100.0;

/// What a request asks of the device.
#[derive(Clone, Copy, Debug)]
pub enum Work {
    /// So many bytes, which are its cost.
    Read(u32),
    /// So many bytes, which cost [`Config::write_factor`] each.
    Write(u32),
}

/// How much the device is given at once. A request takes the larger of its two shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Depth {
    /// The paper's D.
    pub requests: u32,
    /// Their cost in all. One request may overdraw it.
    pub bytes: u64,
}

impl Depth {
    /// So many requests of any size, as in the paper.
    pub fn requests(requests: u32) -> Self {
        Self { requests, bytes: u64::MAX }
    }

    /// What a request takes of `slots`, if this depth is to fill them.
    pub(crate) fn price(self, cost: u64, slots: u32) -> u64 {
        let all = u64::from(slots) * SLOT;
        (all / u64::from(self.requests)).max(all * cost / self.bytes).min(all)
    }
}

/// Keeps a device's own queues short while a light flow uses it, at a cost in throughput.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shelter {
    /// A flow is light while it has no more than so many requests of 4 KiB outstanding, or their
    /// cost in larger ones. Unless it is throttled, they wait for no slot.
    pub light: u32,
    /// What the other flows may have in the device meanwhile.
    pub depth: Depth,
}

impl Shelter {
    /// For a device of the `full` depth, of which a light flow has a thirty-second.
    pub fn new(depth: Depth, full: Depth) -> Self {
        Self { light: (full.requests / 32).max(1), depth }
    }
}

/// MQFQ, and what it is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discipline {
    /// Every request goes to the device at once.
    Unscheduled,
    /// MQFQ.
    Fair,
    /// The same, with each call under one lock.
    Locked,
}

/// A scheduler's parameters. [`probe`](crate::probe) finds them for a drive.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// What the device needs to be busy.
    pub depth: Depth,
    /// The paper's T: how far a queue may run ahead, in bytes of the flow with the least weight.
    pub threshold: u64,
    /// The cost of a byte written, where a byte read costs 1.
    pub write_factor: f64,
    /// With none, the scheduler is work-conserving.
    pub shelter: Option<Shelter>,
    /// Which scheduler it is.
    pub discipline: Discipline,
}

impl Config {
    /// MQFQ with no shelter, for which writes cost as much as reads.
    pub fn new(depth: Depth, threshold: u64) -> Self {
        Self { depth, threshold, write_factor: 1.0, shelter: None, discipline: Discipline::Fair }
    }

    /// Says why a scheduler would refuse it.
    pub fn check(&self) -> Result<(), Error> {
        let is_within =
            |depth: Depth, most| (1..=most).contains(&depth.requests) && depth.bytes > 0;
        Err(Error(if !is_within(self.depth, MOST_REQUESTS) {
            format!("the depth must be 1 to {MOST_REQUESTS} requests, and at least a byte")
        } else if self.shelter.is_some_and(|it| !is_within(it.depth, self.depth.requests)) {
            format!("the sheltered depth must be 1 to {} requests", self.depth.requests)
        } else if self.threshold > MOST_COST {
            format!("the threshold must be {} MiB at most", MOST_COST >> 20)
        } else if !(1.0 / MOST_WRITE_FACTOR..=MOST_WRITE_FACTOR).contains(&self.write_factor) {
            format!("the write factor must be {} to {MOST_WRITE_FACTOR}", 1.0 / MOST_WRITE_FACTOR)
        } else {
            return Ok(());
        }))
    }

    pub(crate) fn cost(&self, work: Work) -> u64 {
        let cost = match work {
            Work::Read(bytes) => bytes.into(),
            Work::Write(bytes) => (f64::from(bytes) * self.write_factor) as u64,
        };
        cost.clamp(LEAST_COST, MOST_COST)
    }
}

/// Says why a scheduler would refuse flows with these weights.
pub fn check_weights(weights: &[u32]) -> Result<(), Error> {
    if !(1..=MAX_FLOWS).contains(&weights.len()) {
        return Err(Error(format!("there can be 1 to {MAX_FLOWS} flows, not {}", weights.len())));
    }
    match weights.iter().find(|weight| !(1..=MAX_WEIGHT).contains(weight)) {
        Some(weight) => Err(Error(format!("a weight must be 1 to {MAX_WEIGHT}, not {weight}"))),
        None => Ok(()),
    }
}

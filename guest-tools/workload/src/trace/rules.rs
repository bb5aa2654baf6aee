//! Turns rows into requests, by the rules that all formats share.

use std::hash::BuildHasher;

use flashrig_drive::Nanos;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::ops::Action;
use super::{Facts, MAX_SPAN, Op, Request, Row, fields};

const MAX_DEVICES: usize = 1 << 16;
const MAX_REQUEST_BYTES: u64 = 1 << 30;

/// A request that does not know its time from the trace's start yet.
#[derive(Clone, Copy)]
pub(super) struct Stamped {
    /// Nanoseconds since any time at all.
    pub(super) time: u128,
    /// The number of its line or event.
    pub(super) record: u64,
    request: Request,
}

#[derive(Default)]
pub(super) struct Rules {
    origin: Option<u128>,
    /// By the hash of the name, so that long names cost no more.
    devices: FxHashMap<u64, u32>,
    /// The hash and the number of the last row's device, which is mostly the next row's too.
    last_device: Option<(u64, u32)>,
    pub(super) facts: Facts,
}

impl Rules {
    /// None for a row that is left out.
    #[inline]
    pub(super) fn admit(&mut self, record: u64, row: Row) -> Result<Option<Stamped>, String> {
        let Action { op, fua, flushes_first } = row.action;
        let (op, offset, bytes) = match op {
            Some(op) if op != Op::Flush && row.bytes > 0 => (op, row.offset, row.bytes),
            _ if op == Some(Op::Flush) || flushes_first => (Op::Flush, 0, 0),
            _ => {
                self.facts.skipped.add(record);
                return Ok(None);
            }
        };
        if matches!(op, Op::Read | Op::Write) && bytes > MAX_REQUEST_BYTES {
            return Err(format!("{bytes} bytes are past the limit of 1 GiB; check --size-unit"));
        }
        let (time, device) = (Nanos::ZERO, self.device(row.device)?);
        let flushes_first = flushes_first && op != Op::Flush;
        let request = Request { time, device, op, offset, bytes, fua, flushes_first };
        Ok(Some(Stamped { time: row.time, record, request }))
    }

    /// Makes a request the next of the trace.
    #[inline]
    pub(super) fn place(&mut self, next: Stamped) -> Result<Request, &'static str> {
        let origin = *self.origin.get_or_insert(next.time);
        let time = next.time.saturating_sub(origin);
        if time > MAX_SPAN.0.into() {
            return Err("its time is over 100 years after the first; check --time-unit");
        }
        if next.time < origin || Nanos(time as u64) < self.facts.span {
            self.facts.backwards.add(next.record);
        }
        self.facts.span = self.facts.span.max(Nanos(time as u64));
        self.facts.requests += 1;
        Ok(Request { time: self.facts.span, ..next.request })
    }

    #[inline]
    fn device(&mut self, name: &[u8]) -> Result<u32, String> {
        let hash = FxBuildHasher.hash_one(name);
        match self.last_device {
            Some((last, device)) if last == hash => Ok(device),
            _ => self.other_device(hash, name),
        }
    }

    fn other_device(&mut self, hash: u64, name: &[u8]) -> Result<u32, String> {
        let next = self.devices.len() as u32;
        let number = || fields::whole(name, false).map_or(next, |number| number as u32);
        let device = *self.devices.entry(hash).or_insert_with(number);
        self.facts.devices = self.devices.len();
        if self.devices.len() > MAX_DEVICES {
            return Err(format!("its device is past the limit of {MAX_DEVICES} different ones"));
        }
        self.last_device = Some((hash, device));
        Ok(device)
    }
}

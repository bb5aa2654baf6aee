//! Reading ahead: idle dies sense what a sequential reader will ask for next.

use std::ops::Range;

use super::dies::Operation;
use super::{Flash, page_of};
use crate::units::PAGE;

/// The readers that the firmware can follow at once.
const STREAMS: usize = 8;

#[derive(Clone, Copy)]
struct Stream {
    /// Where its next read would start.
    next: u64,
    /// The pages before this byte have had their turn to be sensed.
    ahead: u64,
}

pub(super) struct Streams {
    list: [Stream; STREAMS],
    /// The stream that the next unknown reader replaces.
    oldest: usize,
}

impl Streams {
    pub(super) const NONE: Self =
        Self { list: [Stream { next: u64::MAX, ahead: 0 }; STREAMS], oldest: 0 };

    /// Notes a read. If it starts where another ended, returns the bytes that newly lie within
    /// `distance` of its end.
    fn follow(&mut self, read: Range<u64>, distance: u64) -> Option<Range<u64>> {
        let Some(stream) = self.list.iter_mut().find(|stream| stream.next == read.start) else {
            self.list[self.oldest] = Stream { next: read.end, ahead: 0 };
            self.oldest = (self.oldest + 1) % STREAMS;
            return None;
        };
        let new = stream.ahead.max(read.end)..read.end + distance;
        *stream = Stream { next: read.end, ahead: new.end };
        Some(new)
    }
}

impl Flash {
    #[inline(never)]
    pub(super) fn read_ahead(&mut self, read: Range<u64>) {
        let Some(coming) = self.streams.follow(read, self.config.timing.read_ahead) else { return };
        let first = coming.start.next_multiple_of(PAGE as u64);
        for offset in (first..coming.end.min(self.config.capacity)).step_by(PAGE) {
            let Some(place) = self.ftl.translate(page_of(offset)) else { continue };
            let die = self.ftl.die_of(place);
            if self.dies[die].current.is_none() && !self.dies[die].register.holds(&self.pace, place)
            {
                self.begin(die, Operation::ReadAhead(place));
            }
        }
    }
}

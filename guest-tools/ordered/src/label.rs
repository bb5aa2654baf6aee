//! The label in each drive's first block, and the striping that it describes.

use std::mem::offset_of;
use std::ops::Range;

use crc_fast::crc32_iscsi;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{BLOCK, Error, Result};

const MAGIC: [u8; 8] = *b"frvolume";
const VERSION: u32 = 1;
const MOST_STREAMS: u16 = 1024;
const MOST_STRIPE: u32 = 16 << 20;
pub(crate) const MOST_DRIVES: usize = 64;

/// What a new volume is to be like.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Layout {
    /// How many streams it has: 1 to 1024, and no more than the drives' logs have.
    pub streams: u16,
    /// The bytes that lie on one drive before the next has its turn.
    pub stripe: u32,
    /// Whether drives that hold data may be overwritten.
    pub force: bool,
}

impl Default for Layout {
    fn default() -> Self {
        Self { streams: 16, stripe: 64 << 10, force: false }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Label {
    magic: [u8; 8],
    version: u32,
    pub(crate) stripe: u32,
    pub(crate) volume: u64,
    /// What each drive holds of the volume, after its label.
    share: u64,
    pub(crate) drives: u16,
    index: u16,
    pub(crate) streams: u16,
    reserved: [u8; 6],
    checksum: u32,
}

impl Label {
    /// For drives of which the smallest has `capacity`.
    pub(crate) fn new(layout: Layout, drives: usize, capacity: u64) -> Result<Self> {
        let Layout { streams, stripe, .. } = layout;
        let room = capacity.saturating_sub(BLOCK as u64);
        let label = Self {
            magic: MAGIC,
            version: VERSION,
            stripe,
            volume: fastrand::u64(..),
            share: room - room.checked_rem(stripe.into()).unwrap_or(0),
            drives: drives as u16,
            streams,
            ..Self::default()
        };
        label.check(capacity).map(|()| label).map_err(Error::Invalid)
    }

    fn check(&self, capacity: u64) -> Result<(), String> {
        let stripe = self.stripe;
        if !(1..=MOST_STREAMS).contains(&self.streams) {
            Err(format!("a volume has 1 to {MOST_STREAMS} streams, not {}", self.streams))
        } else if !(1..=MOST_STRIPE).contains(&stripe) || !stripe.is_multiple_of(BLOCK as u32) {
            Err(format!("the stripe is {stripe} bytes; give a multiple of 4 KiB, up to 16 MiB"))
        } else if !(1..=capacity.saturating_sub(BLOCK as u64)).contains(&self.share)
            || !self.share.is_multiple_of(stripe.into())
        {
            Err("a drive is too small for its share of the volume".into())
        } else {
            Ok(())
        }
    }

    /// The first block of the drive with this place in the volume.
    pub(crate) fn block(&self, index: usize) -> Vec<u8> {
        let mut label = Self { index: index as u16, ..*self };
        label.checksum = label.own_checksum();
        let mut block = label.as_bytes().to_vec();
        block.resize(BLOCK, 0);
        block
    }

    /// Returns what all drives of its volume have alike, and the drive's place among them.
    pub(crate) fn read(block: &[u8], capacity: u64) -> Result<(Self, usize), String> {
        let (label, _) = Self::read_from_prefix(block).expect("a block is larger");
        if label.magic != MAGIC {
            return Err("it is no part of a volume; `flashrig ordered format` makes one".into());
        }
        if label.version != VERSION {
            return Err(format!("its label has version {}, and only 1 is known", label.version));
        }
        if label.checksum != label.own_checksum() || label.index >= label.drives {
            return Err("its label is damaged".into());
        }
        label.check(capacity)?;
        Ok((Self { index: 0, checksum: 0, ..label }, label.index.into()))
    }

    fn own_checksum(&self) -> u32 {
        crc32_iscsi(&self.as_bytes()[..offset_of!(Self, checksum)])
    }

    pub(crate) fn capacity(&self) -> u64 {
        self.share * u64::from(self.drives)
    }

    /// Where a drive has its part of a range of the volume, which may be empty.
    pub(crate) fn on_drive(&self, drive: usize, range: &Range<u64>) -> Range<u64> {
        let stripe = u64::from(self.stripe);
        let row = stripe * u64::from(self.drives);
        let place = |at: u64| {
            let within = (at % row).saturating_sub(drive as u64 * stripe).min(stripe);
            BLOCK as u64 + at / row * stripe + within
        };
        place(range.start)..place(range.end)
    }

    /// The ranges of the volume that make up a range of a drive.
    pub(crate) fn in_volume(
        &self,
        drive: usize,
        range: Range<u64>,
    ) -> impl Iterator<Item = Range<u64>> + use<> {
        let (stripe, drives) = (u64::from(self.stripe), u64::from(self.drives));
        let mut at = range.start.saturating_sub(BLOCK as u64);
        let end = range.end.saturating_sub(BLOCK as u64).min(self.share);
        std::iter::from_fn(move || {
            let bytes = end.checked_sub(at).filter(|&left| left > 0)?.min(stripe - at % stripe);
            let start = (at / stripe * drives + drive as u64) * stripe + at % stripe;
            at += bytes;
            Some(start..start + bytes)
        })
    }
}

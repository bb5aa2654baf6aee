//! Points in virtual time. They wrap around, so only those less than half a turn apart compare.

/// A byte of the flow with the least weight is two to this power.
const BYTE_SHIFT: u32 = 16;

/// Tags are even, so this is none.
pub(crate) const NONE: u64 = u64::MAX;
/// 64 KiB before the first wrap, so that every run goes through one.
pub(crate) const FIRST: u64 = 0u64.wrapping_sub(span(64 << 10));

pub(crate) const fn span(bytes: u64) -> u64 {
    bytes << BYTE_SHIFT
}

/// From a request's start tag to its finish tag.
#[inline]
pub(crate) fn step(cost: u64, weight: u64, least_weight: u64) -> u64 {
    (span(cost) * least_weight / weight) & !1
}

#[inline]
pub(crate) fn is_after(tag: u64, other: u64) -> bool {
    tag.wrapping_sub(other) as i64 > 0
}

#[inline]
pub(crate) fn later(tag: u64, other: u64) -> u64 {
    if is_after(tag, other) { tag } else { other }
}

/// Whether time has entered another sixteenth of its turn.
#[inline]
pub(crate) fn is_new_era(old: u64, new: u64) -> bool {
    (old ^ new) >> 60 != 0
}

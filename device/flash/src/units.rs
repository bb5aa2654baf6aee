//! Quantities that must not be mixed up.

use std::fmt;
use std::ops::{Add, AddAssign, Mul, Sub};

/// The mapping unit in bytes. A "page" in this crate is this big, whatever the NAND's page size.
pub const PAGE: usize = 4096;

/// An instant on the drive's clock, or a span of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Nanos(pub u64);

impl Nanos {
    /// No time, or the start of time.
    pub const ZERO: Self = Self(0);
    /// The deadline of something that has nothing to do.
    pub const NEVER: Self = Self(u64::MAX);

    /// So many microseconds.
    pub const fn micros(micros: u64) -> Self {
        Self(micros * 1000)
    }
}

impl Add for Nanos {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl AddAssign for Nanos {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl Sub for Nanos {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl Mul<u32> for Nanos {
    type Output = Self;
    fn mul(self, times: u32) -> Self {
        Self(self.0 * u64::from(times))
    }
}

/// A size that prints in binary units, to two decimals at most.
#[derive(Clone, Copy, Debug)]
pub struct Bytes(pub u64);

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog2() / 10;
        let scaled = self.0 as f64 / (1u64 << (10 * power)) as f64;
        let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
        write!(f, "{} {unit}", (scaled * 100.0).round() / 100.0)
    }
}

/// A page of the host's address space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct LogicalPage(pub(crate) u32);

/// A page of flash: its block's number times the pages in a block, plus its place in the block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PhysicalPage(pub(crate) u32);

/// A die's number. Consecutive dies sit on consecutive channels.
pub(crate) type DieId = usize;

/// A number that the geometry has fixed. Dividing by it takes a multiplication, which is several
/// times as fast.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Divisor {
    value: u32,
    /// Rounded down, with 64 bits after the point.
    reciprocal: u64,
}

impl Divisor {
    pub(crate) fn new(value: u32) -> Self {
        Self { value, reciprocal: u64::MAX / u64::from(value) }
    }

    /// The quotient and the remainder.
    #[inline(always)]
    pub(crate) fn divide(self, number: u32) -> (u32, u32) {
        let quotient = ((u128::from(self.reciprocal) * (u128::from(number) + 1)) >> 64) as u32;
        (quotient, number - quotient * self.value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_divisor_divides_exactly() {
        let mut random = fastrand::Rng::with_seed(0);
        let drawn = (0..20_000).map(|_| (random.u32(..) >> random.u32(..32)).max(1));
        for value in (1..=1024).chain([1 << 31, u32::MAX]).chain(drawn) {
            let last = u32::MAX / value * value;
            for number in [0, 1, value - 1, value, last - 1, last, u32::MAX] {
                assert_eq!(Divisor::new(value).divide(number), (number / value, number % value));
            }
        }
    }
}

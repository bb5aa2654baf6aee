//! Holds the units that a table's addresses and sizes are said to have against their values.
//!
//! The evidence is that a block device sees only whole sectors. Bytes are therefore multiples of
//! 512, which counts of sectors seldom are.

use super::SpaceUnit;
use super::known::{Kind, Known};

const BYTE: SpaceUnit = SpaceUnit::BYTE;
const SECTOR: SpaceUnit = SpaceUnit::SECTOR;
/// Fewer rows than this overrule no format.
const FEW: usize = 4;
/// This many scattered addresses are not all multiples of 512 sectors by chance.
const MANY: usize = 32;

/// What is known of a column's unit before its values are looked at.
#[derive(Clone, Copy)]
pub(super) enum Claim {
    /// An option or the column's name states it.
    Stated(SpaceUnit),
    /// The format or the custom has it.
    Usual(SpaceUnit),
    Open,
}

/// A unit, or why the user must choose it. That is empty if nothing suggests any.
pub(super) type Choice = Result<SpaceUnit, &'static str>;

/// The addresses and sizes at the start of a table, as they are written.
pub(super) struct Ranges(Vec<(u64, u64)>);

fn is_round(number: u64) -> bool {
    number.is_multiple_of(512)
}

impl Ranges {
    pub(super) fn new(ranges: impl Iterator<Item = (u64, u64)>) -> Self {
        Self(ranges.filter(|(_, size)| *size > 0).collect())
    }

    /// The share of the rows for which this holds.
    fn share(&self, holds: impl Fn(u64, u64) -> bool) -> f64 {
        let rows = self.0.iter().filter(|(address, size)| holds(*address, *size));
        rows.count() as f64 / self.0.len() as f64
    }

    fn round_sizes(&self) -> f64 {
        self.share(|_, size| is_round(size))
    }

    fn round_addresses(&self) -> f64 {
        self.share(|address, _| is_round(address))
    }

    /// As sectors, 4096 would be 2 MiB, which is past what most hosts send at once.
    fn sizes_are_bytes(&self) -> bool {
        self.round_sizes() >= 0.9 && self.share(|_, size| size >= 4096) > 0.0
    }

    fn sizes_are_no_bytes(&self) -> bool {
        self.round_sizes() < 0.5 && self.share(|_, size| size < 512) >= 0.5
    }

    /// The rows that start where the row before ends, if the numbers have these units.
    fn sequential(&self, address_unit: SpaceUnit, size_unit: SpaceUnit) -> usize {
        let bytes = |count: u64, unit: SpaceUnit| u128::from(count) * u128::from(unit.size());
        let follows = |pair: &&[(u64, u64)]| {
            bytes(pair[0].0, address_unit) + bytes(pair[0].1, size_unit)
                == bytes(pair[1].0, address_unit)
        };
        self.0.windows(2).filter(follows).count()
    }

    /// Whether addresses that should be sectors look like bytes.
    fn addresses_are_bytes(&self, size_unit: SpaceUnit) -> bool {
        let mut steps =
            Vec::from_iter(self.0.windows(2).map(|pair| pair[1].0.wrapping_sub(pair[0].0)));
        steps.sort_unstable();
        steps.dedup();
        // Large requests are aligned to their size, and a generator's stride can be anything.
        let are_small = self.share(|_, size| size < (256 << 10) / size_unit.size()) > 0.5;
        let is_sequential = self.sequential(BYTE, size_unit) > self.sequential(SECTOR, size_unit);
        self.0.len() >= FEW
            && self.round_addresses() == 1.0
            && (is_sequential || are_small && steps.len() >= MANY)
    }

    /// Whether addresses that should be bytes look like sectors or blocks.
    fn addresses_are_no_bytes(&self) -> bool {
        let odd = self.0.iter().filter(|(address, _)| !is_round(*address)).count();
        // A trace of a file's I/O has odd sizes beside its odd addresses.
        let is_of_blocks = self.round_sizes() == 1.0 || self.sizes_are_no_bytes();
        self.0.len() >= FEW && odd >= 2 && self.round_addresses() < 0.9 && is_of_blocks
    }

    /// Five columns are passed around both in sectors and in bytes.
    fn of_five_columns(&self) -> Option<[Choice; 2]> {
        let are_round = self.round_sizes() >= 0.9 && self.round_addresses() >= 0.9;
        // Large writes in sequence have round addresses in sectors too.
        let is_mixed = self.sequential(SECTOR, BYTE) > self.sequential(BYTE, BYTE);
        if are_round && self.sizes_are_bytes() && self.0.len() >= FEW && !is_mixed {
            Some([Ok(BYTE); 2])
        } else if are_round || self.sizes_are_bytes() {
            Some([Err("its numbers may count sectors or bytes"), Err("")])
        } else {
            None
        }
    }

    /// Blocks of 512 bytes come in eights from nearly every host, and those of 4 KiB singly.
    fn of_femu(&self) -> Choice {
        match self.share(|address, size| (address | size).is_multiple_of(8)) {
            share if share < 0.5 => Err("its blocks may have 512 bytes or 4KiB"),
            _ => Ok(SECTOR),
        }
    }

    fn address_unit(&self, address: Claim, size: Claim) -> Choice {
        let size_unit = match size {
            Claim::Usual(_) | Claim::Open if self.sizes_are_bytes() => BYTE,
            Claim::Stated(unit) | Claim::Usual(unit) => unit,
            Claim::Open => SECTOR,
        };
        match address {
            Claim::Usual(BYTE) if self.addresses_are_no_bytes() => {
                Err("its addresses should be bytes, but many are no multiple of 512")
            }
            Claim::Usual(SECTOR) if self.addresses_are_bytes(size_unit) => {
                Err("its addresses should be sectors, but all are multiples of 512, as bytes are")
            }
            Claim::Stated(unit) | Claim::Usual(unit) => Ok(unit),
            Claim::Open => {
                let are_round = self.round_addresses() == 1.0 && self.round_sizes() == 1.0;
                let has_usual_size = self.share(|_, size| (4096..=65536).contains(&size)) > 0.0;
                let has_address = self.share(|address, _| address > 0) > 0.0;
                let are_bytes = are_round && has_usual_size && has_address && size_unit == BYTE;
                are_bytes.then_some(BYTE).ok_or("")
            }
        }
    }

    fn size_unit(&self, size: Claim, address: Option<SpaceUnit>) -> Choice {
        const NO_BYTES: &str = "its sizes should be bytes, but most are under 512";
        let has_evidence = self.0.len() >= FEW;
        match (size, address) {
            (Claim::Usual(BYTE), _) if has_evidence && self.sizes_are_no_bytes() => Err(NO_BYTES),
            (Claim::Usual(SECTOR), Some(BYTE)) if self.sizes_are_bytes() => Ok(BYTE),
            (Claim::Usual(SECTOR), _) if self.sizes_are_bytes() => {
                Err("its sizes should be sectors, but are multiples of 512, as bytes are")
            }
            (Claim::Usual(SECTOR), Some(BYTE)) if self.round_sizes() >= 0.5 => Err(""),
            (Claim::Stated(unit) | Claim::Usual(unit), _) => Ok(unit),
            (Claim::Open, Some(BYTE)) => {
                let is_of_blocks = self.round_addresses() == 1.0;
                if has_evidence && is_of_blocks && self.sizes_are_no_bytes() {
                    Err(NO_BYTES)
                } else {
                    Ok(BYTE)
                }
            }
            (Claim::Open, _) if self.sizes_are_bytes() => Ok(BYTE),
            (Claim::Open, Some(unit)) if self.round_sizes() < 0.5 => Ok(unit),
            (Claim::Open, _) => Err(""),
        }
    }

    /// The units of the addresses and of the sizes.
    pub(super) fn units(&self, address: Claim, size: Claim, known: Option<&Known>) -> [Choice; 2] {
        match (known.map(|known| known.kind), address, size) {
            (Some(Kind::FiveColumns), Claim::Usual(_), Claim::Usual(_)) => {
                if let Some(units) = self.of_five_columns() {
                    return units;
                }
            }
            // Both count the namespace's blocks, whose size the trace does not have.
            (Some(Kind::Femu), Claim::Stated(unit), Claim::Usual(_))
            | (Some(Kind::Femu), Claim::Usual(_), Claim::Stated(unit)) => return [Ok(unit); 2],
            (Some(Kind::Femu), Claim::Usual(_), _) => return [self.of_femu(), Ok(SECTOR)],
            _ => {}
        }
        let address = self.address_unit(address, size);
        [address, self.size_unit(size, address.ok())]
    }
}

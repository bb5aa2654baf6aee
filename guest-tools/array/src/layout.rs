//! Where a block is. A stripe is one chunk of each member, and a row one page of each. In a row,
//! the pages have roles: the data in its order, then P, then Q. Parity moves down by one member
//! with each stripe, and the data follows it round.

use crate::PAGE;

/// The pages before the first row. The first holds the superblock.
pub(crate) const RESERVED_PAGES: u64 = 256;

/// A bit for each role in a row, or for each member.
pub(crate) type Set = u32;

pub(crate) fn each(mut set: Set) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(first)
    })
}

pub(crate) fn count(set: Set) -> usize {
    set.count_ones() as usize
}

/// The byte of a member at which a row is.
pub(crate) fn offset(row: u64) -> u64 {
    (RESERVED_PAGES + row) * PAGE as u64
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    pub(crate) width: usize,
    pub(crate) parity: usize,
    pub(crate) chunk_pages: u32,
    pub(crate) rows: u64,
}

impl Layout {
    pub(crate) fn level(self) -> u8 {
        self.parity as u8 + 4
    }

    pub(crate) fn data(self) -> usize {
        self.width - self.parity
    }

    pub(crate) fn all(self) -> Set {
        (1 << self.width) - 1
    }

    pub(crate) fn parity_roles(self) -> Set {
        self.all() >> self.data() << self.data()
    }

    pub(crate) fn blocks(self) -> u64 {
        self.rows * self.data() as u64
    }

    pub(crate) fn stripe_blocks(self) -> u64 {
        u64::from(self.chunk_pages) * self.data() as u64
    }

    /// A block's row and role.
    pub(crate) fn place(self, block: u64) -> (u64, usize) {
        let (stripe, within) = (block / self.stripe_blocks(), block % self.stripe_blocks());
        let chunk = u64::from(self.chunk_pages);
        (stripe * chunk + within % chunk, (within / chunk) as usize)
    }

    pub(crate) fn block(self, row: u64, role: usize) -> u64 {
        let chunk = u64::from(self.chunk_pages);
        row / chunk * self.stripe_blocks() + role as u64 * chunk + row % chunk
    }

    /// The member that has role 0.
    pub(crate) fn rotation(self, row: u64) -> usize {
        let stripe = (row >> self.chunk_pages.ilog2()) % self.width as u64;
        (self.width - 1 - stripe as usize + self.parity) % self.width
    }

    pub(crate) fn member(self, row: u64, role: usize) -> usize {
        (self.rotation(row) + role) % self.width
    }

    /// The roles that these members have.
    pub(crate) fn roles(self, rotation: usize, members: Set) -> Set {
        (members >> rotation | members << (self.width - rotation)) & self.all()
    }
}

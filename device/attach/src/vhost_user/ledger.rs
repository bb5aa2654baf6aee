//! What must outlive this process for a guest to go on after a reconnection.
//!
//! This is vhost-user's inflight buffer. The front end keeps it without reading it, hands it to
//! each back end, and asks for a new one when the driver restarts the device. Every change is one
//! store, so the process may die between any two.

use std::fs::File;
use std::io;

use flashrig_firmware::{Bus, SharedMemory};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

use super::ring::MAX_ENTRIES;

/// "FRL" and the version of this layout.
const FORMAT: u32 = u32::from_le_bytes(*b"FRL1");
const MAX_RINGS: u64 = 256;

// In words: the format, the epoch of unflushed writes, and a state for each head of each ring.
const FORMAT_WORD: u64 = 0;
const UNFLUSHED_WORD: u64 = 1;
const HEADS: u64 = 16;
pub(super) const BYTES: u64 = 4 * (HEADS + MAX_RINGS * MAX_ENTRIES as u64);

const FREE: u32 = 0;
const TAKEN: u32 = 1 << 16;
/// With the used index from before its completion, which tells whether that was published.
const ENDING: u32 = 2 << 16;

#[derive(Clone)]
pub(super) struct Ledger(SharedMemory);

impl Ledger {
    pub(super) fn create() -> io::Result<(Self, File)> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = File::from(memfd_create("flashrig-inflight", flags)?);
        file.set_len(BYTES)?;
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        let ledger = Self(SharedMemory::map(&file, 0, BYTES, true)?);
        ledger.store(FORMAT_WORD, FORMAT);
        Ok((ledger, file))
    }

    pub(super) fn open(file: &File, offset: u64) -> io::Result<Self> {
        let mapped =
            SharedMemory::map(file, offset, BYTES, true).and_then(crate::lent::guarded).map(Self);
        mapped.ok().filter(|ledger| ledger.load(FORMAT_WORD) == FORMAT).ok_or_else(|| {
            io::Error::other("the inflight buffer is another back end's; restart the guest")
        })
    }

    fn load(&self, word: u64) -> u32 {
        self.0.load(4 * word).expect("the word is within the ledger")
    }

    fn store(&self, word: u64, value: u32) {
        self.0.store(4 * word, value).expect("the word is within the ledger");
    }

    /// The epoch in which the guest's unflushed writes completed, or zero if it has none.
    pub(super) fn unflushed(&self) -> u32 {
        self.load(UNFLUSHED_WORD)
    }

    pub(super) fn set_unflushed(&self, epoch: u32) {
        self.store(UNFLUSHED_WORD, epoch);
    }

    pub(super) fn heads(&self, ring: u8) -> Heads {
        Heads { ledger: self.clone(), first: HEADS + u64::from(ring) * u64::from(MAX_ENTRIES) }
    }
}

/// The requests that were taken from one ring and not returned. A head is below [`MAX_ENTRIES`].
pub(super) struct Heads {
    ledger: Ledger,
    first: u64,
}

impl Heads {
    fn get(&self, head: u16) -> u32 {
        self.ledger.load(self.first + u64::from(head))
    }

    fn set(&self, head: u16, state: u32) {
        self.ledger.store(self.first + u64::from(head), state);
    }

    pub(super) fn is_free(&self, head: u16) -> bool {
        self.get(head) == FREE
    }

    pub(super) fn take(&self, head: u16) {
        self.set(head, TAKEN);
    }

    /// Comes before the used index moves on from `used`.
    pub(super) fn begin_to_free(&self, head: u16, used: u16) {
        self.set(head, ENDING | u32::from(used));
    }

    pub(super) fn free(&self, head: u16) {
        self.set(head, FREE);
    }

    /// Whether the guest, whose used index is `used`, still waits for `head`.
    pub(super) fn recover(&self, head: u16, used: u16) -> bool {
        let is_awaited = [TAKEN, ENDING | u32::from(used)].contains(&self.get(head));
        self.set(head, if is_awaited { TAKEN } else { FREE });
        is_awaited
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_death_within_a_completion_redoes_it_only_if_the_guest_has_not_seen_it() {
        for (used_at_death, is_redone) in [(u16::MAX, true), (0, false)] {
            let (ledger, file) = Ledger::create().unwrap();
            let heads = ledger.heads(255);
            heads.take(1023);
            heads.begin_to_free(1023, u16::MAX);
            let heads = Ledger::open(&file, 0).unwrap().heads(255);
            assert_eq!(heads.recover(1023, used_at_death), is_redone);
            assert_eq!(heads.recover(1023, 7), is_redone);
        }
    }

    #[test]
    fn another_format_is_refused() {
        let (ledger, file) = Ledger::create().unwrap();
        ledger.store(FORMAT_WORD, u32::from_le_bytes(*b"FRL2"));
        assert!(Ledger::open(&file, 0).is_err());
    }
}

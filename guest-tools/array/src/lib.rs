//! RAID-5 and RAID-6 over any [`Drive`]s, which rebuild a read from parity rather than wait for
//! garbage collection, after the IODA paper.
//!
//! An [`Array`] is itself a [`Drive`], with blocks of 4 KiB, and owns no clock. It works in rows:
//! the pages at one offset of every member. Each member keeps a journal in its Persistent Memory
//! Region, so that neither a power cut nor the server's end leaves a row half written. A member
//! without one gets every write with FUA, and its part is resynced after an unclean stop.

mod assemble;
mod commit;
mod gather;
mod journal;
mod layout;
mod locks;
mod member;
mod members;
#[doc(hidden)]
pub mod parity;
mod reassemble;
mod repair;
mod requests;
mod rows;
mod superblock;
mod upkeep;
mod windows;

use std::collections::VecDeque;
use std::ops::Range;

use flashrig_drive::{Completed, Drive, Info, Nanos, Tag};

use self::layout::Layout;
use self::locks::Locks;
use self::members::Members;
use self::parity::Page;
use self::requests::Request;
use self::rows::Slot;
use self::superblock::Superblock;
use self::upkeep::Upkeep;
use self::windows::Windows;

/// The array's block, and the size of each command to a member.
pub const PAGE: usize = 4096;

/// The most members.
pub const MAX_WIDTH: usize = 16;

/// What a read does about garbage collection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Policy {
    /// It waits.
    Base,
    /// It fails fast, and is rebuilt from reads that wait.
    FastFail,
    /// Those fail fast too, and it waits for the drives with the least busy time remaining.
    Brt,
    /// The drives take turns to collect, and it never goes to one whose turn it is.
    Windows,
    /// The drives take turns, and it is rebuilt only if it fails fast.
    #[default]
    Ioda,
    /// It goes to all drives, and ends with the first that are enough.
    Proactive,
}

impl Policy {
    /// Each, with its name.
    pub const ALL: [(&str, Self); 6] = [
        ("base", Self::Base),
        ("fast-fail", Self::FastFail),
        ("brt", Self::Brt),
        ("windows", Self::Windows),
        ("ioda", Self::Ioda),
        ("proactive", Self::Proactive),
    ];

    /// Its name in [`Self::ALL`].
    pub fn name(self) -> &'static str {
        Self::ALL.iter().find(|it| it.1 == self).expect("all are listed").0
    }

    fn takes_turns(self) -> bool {
        matches!(self, Self::Windows | Self::Ioda)
    }

    fn flags_reads(self) -> bool {
        matches!(self, Self::FastFail | Self::Brt | Self::Ioda)
    }
}

/// How long each drive's turn to collect is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Window {
    /// The shortest that any of the drives computes.
    #[default]
    Computed,
    /// From 1 ms to an hour.
    Fixed(Nanos),
    /// From the computed one up: longer while no row has more busy drives than parity, and halved
    /// when one has. It needs [`Policy::Ioda`].
    Adaptive,
}

/// How to start an array. Start from [`Default`] and set fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// 5 or 6. A new array has 5 unless told, and one that exists must have what is given.
    pub level: Option<u8>,
    /// Likewise, the bytes that go to one member before the next: a power of two from 4 KiB, which
    /// is the default, to 1 MiB.
    pub chunk: Option<u32>,
    /// What reads do.
    pub policy: Policy,
    /// For the policies that have windows.
    pub window: Window,
    /// Overwrites drives and PMRs that hold other data, and starts without a journal that is needed.
    pub force: bool,
}

/// Why an array cannot be started or changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The drives or the options do not fit. Nothing was written.
    #[error("{0}")]
    Refused(String),

    /// Too many drives have failed.
    #[error("{0}")]
    Failed(String),
}

/// What an array has asked of its members.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Counters {
    /// Pages read, for any reason, and those that failed fast.
    pub member_reads: u64,
    /// Pages written.
    pub member_writes: u64,
    /// Reads that failed fast.
    pub fast_failed_reads: u64,
    /// Rows in which pages were computed rather than read.
    pub reconstructions: u64,
    /// Rows in which more drives were busy at once than there is parity.
    pub rows_over_parity: u64,
    /// Pages that were written because they were unreadable, or wrong in a resync or a rebuild.
    pub repaired_pages: u64,
    /// Power cuts that were noticed on members whose caches were in use.
    pub power_cuts: u64,
    /// Writes that were repeated from a journal, after a power cut or an unclean stop.
    pub replayed_writes: u64,
}

/// An array's health and settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct State {
    /// 5 or 6.
    pub level: u8,
    /// In bytes.
    pub chunk: u32,
    /// `clean`, `degraded`, `resyncing`, `rebuilding`, `stuck` if one of those cannot go on,
    /// `recovering` while a journal is replayed after a power cut, or `failed`.
    pub health: &'static str,
    /// The share of a resync or a rebuild that is done; 1 without one.
    pub progress: f64,
    /// The names of the members in their order; none for one that is missing.
    pub members: Vec<Option<String>>,
    /// Whether every member that is there has a journal.
    pub has_journal: bool,
    /// The policy in force.
    pub policy: Policy,
    /// The busy window, if the policy has one.
    pub window: Option<Nanos>,
    /// Whether it adapts.
    pub is_adaptive: bool,
    /// Since the start.
    pub counters: Counters,
}

/// An array that runs. Each member needs buffers of [`PAGE`] bytes, and the least depth among them
/// is the number of rows that are worked on at once. End it with [`Self::stop`].
pub struct Array<D> {
    info: Info,
    layout: Layout,
    members: Members<D>,
    /// What the members' superblocks are to say.
    record: Superblock,
    policy: Policy,
    windows: Option<Windows>,
    upkeep: Upkeep,
    counters: Counters,
    now: Nanos,

    /// By the array's own tags.
    requests: Vec<Request>,
    buffers: Vec<u8>,
    /// Requests that have rows yet to start, oldest first.
    admitting: VecDeque<Tag>,
    done: VecDeque<Completed>,

    /// By the members' tags: a slot has the same one on each, and a page for each.
    slots: Vec<Slot>,
    pages: Vec<Page>,
    free: Vec<Tag>,
    locks: Locks,
    /// The rows that the members are zeroing, in which nothing else starts.
    clearing: Range<u64>,
    /// Slots whose writes wait for room in a journal or for the superblocks, oldest first.
    committing: VecDeque<Tag>,
    /// The number of the last transaction. It starts at zero, as the journals are empty then.
    sequence: u64,
}

impl<D: Drive> Array<D> {
    /// Its health and settings.
    pub fn state(&self) -> State {
        State {
            level: self.layout.level(),
            chunk: self.layout.chunk_pages * PAGE as u32,
            health: self.health(),
            progress: self.record.repaired as f64 / self.layout.rows as f64,
            members: self.members.names(),
            has_journal: self.members.with_journal(|_| true) == self.members.present,
            policy: self.policy,
            window: self.windows.as_ref().map(Windows::length),
            is_adaptive: self.windows.as_ref().is_some_and(Windows::is_adaptive),
            counters: self.counters,
        }
    }

    /// The member at this place, to inspect or to tune.
    pub fn member(&mut self, index: usize) -> Option<&mut D> {
        self.members.drive(index)
    }

    /// The place of the member that holds a block of the array, and the byte at which its row is
    /// on every member.
    pub fn locate(&self, block: u64) -> (usize, u64) {
        let (row, role) = self.layout.place(block);
        (self.layout.member(row, role), layout::offset(row))
    }
}

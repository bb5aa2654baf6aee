//! The public formats that are tables: their columns, their units, and how to tell them apart.

use super::fields::{SEPARATORS, comment, decimal, split, whole};
use super::header::Header;
use super::header::Role::{self, Address, Device, Op, Size, Time};
use super::{Sample, SpaceUnit, TimeUnit, layout, ops};

/// Rows without a header are told by the shape of this many.
const SHAPE_ROWS: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    FiveColumns,
    Msr,
    Tencent,
    Blkreplay,
    Spc,
    Alibaba,
    Systor,
    Fiu,
    Femu,
}

pub(super) struct Known {
    pub(super) kind: Kind,
    pub(super) name: &'static str,
    /// In their published order. A header is this format's if it has all of their names, in lower
    /// case and without punctuation. `|` parts a column's names, and `*` stands for any ending.
    /// A column with an empty name need not be there.
    pub(super) columns: &'static [(&'static str, Option<Role>)],
    pub(super) time: TimeUnit,
    /// Whether times count from 1970 or 1601, rather than from the start of the trace.
    pub(super) has_dates: bool,
    pub(super) address: SpaceUnit,
    pub(super) size: SpaceUnit,
    pub(super) one_is_read: Option<bool>,
}

pub(super) const FIVE_COLUMNS: Known = Known {
    kind: Kind::FiveColumns,
    name: "five-column text",
    columns: &[
        ("", Some(Time)),
        ("", Some(Device)),
        ("", Some(Address)),
        ("", Some(Size)),
        ("", Some(Op)),
    ],
    time: TimeUnit::NANO,
    has_dates: false,
    address: SpaceUnit::SECTOR,
    size: SpaceUnit::SECTOR,
    one_is_read: Some(true),
};

pub(super) const MSR: Known = Known {
    kind: Kind::Msr,
    name: "MSR Cambridge CSV",
    columns: &[
        ("timestamp", Some(Time)),
        ("hostname", None),
        ("disknumber", Some(Device)),
        ("type", Some(Op)),
        ("offset", Some(Address)),
        ("size", Some(Size)),
        ("", None),
    ],
    time: TimeUnit::FILETIME,
    has_dates: true,
    address: SpaceUnit::BYTE,
    size: SpaceUnit::BYTE,
    one_is_read: None,
};

const TENCENT: Known = Known {
    kind: Kind::Tencent,
    name: "Tencent CBS CSV",
    columns: &[
        ("timestamp", Some(Time)),
        ("offset", Some(Address)),
        ("size", Some(Size)),
        ("iotype", Some(Op)),
        ("volumeid", Some(Device)),
    ],
    time: TimeUnit::SECOND,
    has_dates: true,
    one_is_read: Some(false),
    ..FIVE_COLUMNS
};

const BLKREPLAY: Known = Known {
    kind: Kind::Blkreplay,
    name: "blkreplay load",
    columns: &[
        ("start|origstart", Some(Time)),
        ("sector", Some(Address)),
        ("length", Some(Size)),
        ("op", Some(Op)),
        ("replaydelay*", None),
        ("", None),
    ],
    time: TimeUnit::SECOND,
    one_is_read: None,
    ..FIVE_COLUMNS
};

const SPC: Known = Known {
    kind: Kind::Spc,
    name: "SPC",
    columns: &[
        ("asu", Some(Device)),
        ("lba", Some(Address)),
        ("size", Some(Size)),
        ("opcode", Some(Op)),
        ("timestamp", Some(Time)),
    ],
    size: SpaceUnit::BYTE,
    ..BLKREPLAY
};

const ALIBABA: Known = Known {
    kind: Kind::Alibaba,
    name: "Alibaba CSV",
    columns: &[
        ("deviceid", Some(Device)),
        ("opcode", Some(Op)),
        ("offset", Some(Address)),
        ("length", Some(Size)),
        // The second is how the traces' own README spells it.
        ("timestamp|timestmap", Some(Time)),
    ],
    time: TimeUnit::MICRO,
    ..MSR
};

const SYSTOR: Known = Known {
    kind: Kind::Systor,
    name: "SYSTOR '17 CSV",
    columns: &[
        ("timestamp", Some(Time)),
        ("response", None),
        ("iotype", Some(Op)),
        ("lun", Some(Device)),
        ("offset", Some(Address)),
        ("size", Some(Size)),
    ],
    time: TimeUnit::SECOND,
    ..MSR
};

/// `layout::fiu` finds its fields, since the name of a process can be any number of words.
const FIU: Known = Known { kind: Kind::Fiu, name: "FIU", one_is_read: None, ..FIVE_COLUMNS };

/// `nlb` is a plain count here, unlike in an NVMe command.
const FEMU: Known = Known {
    kind: Kind::Femu,
    name: "FEMU I/O trace",
    columns: &[
        ("tsubmitns", Some(Time)),
        ("opcode", Some(Op)),
        ("slba", Some(Address)),
        ("nlb", Some(Size)),
    ],
    ..FIU
};

/// Where rows have the shape of two equally often, the earlier counts.
const ALL: [&Known; 9] =
    [&FIVE_COLUMNS, &TENCENT, &BLKREPLAY, &SPC, &MSR, &ALIBABA, &SYSTOR, &FIU, &FEMU];

impl Known {
    /// Its roles, each with its column.
    pub(super) fn roles(&self) -> Vec<(Role, usize)> {
        self.columns.iter().enumerate().filter_map(|(at, (_, role))| Some(((*role)?, at))).collect()
    }

    fn fits(&self, line: &[u8], separator: u8) -> bool {
        let number = |field: &[u8]| decimal(field, 0, true).is_some();
        let count = |field: &[u8]| whole(field, true).is_some();
        let op = |field: &[u8]| ops::word(field).or_else(|| ops::letters(field)).is_some();
        let bit = |field: &[u8]| ops::truth(field).is_some();
        match (self.kind, &Vec::from_iter(split(line, separator).take(9))[..]) {
            (Kind::FiveColumns, [time, device, address, size, kind, ..]) => {
                number(time)
                    && number(device)
                    && count(address)
                    && count(size)
                    && (bit(kind) || op(kind))
            }
            (Kind::Tencent, [time, address, size, kind, volume, ..]) => {
                number(time) && count(address) && count(size) && bit(kind) && count(volume)
            }
            (Kind::Blkreplay, [time, address, size, kind, _, _, ..]) => {
                let has_nanos = time.iter().rev().nth(9).is_some_and(|byte| b".,".contains(byte));
                number(time) && has_nanos && count(address) && count(size) && op(kind)
            }
            (Kind::Msr, [time, _, disk, kind, address, size, ..]) => {
                number(time)
                    && count(disk)
                    && ops::word(kind).is_some()
                    && count(address)
                    && count(size)
            }
            (Kind::Spc, [unit, address, size, kind, time, ..]) => {
                let is_unit = whole(unit, true).is_some_and(|unit| unit < 1024);
                is_unit && count(address) && count(size) && op(kind) && number(time)
            }
            (Kind::Alibaba, [device, kind, address, size, time, ..]) => {
                let is_device = whole(device, true).is_some_and(|device| device < 1 << 20);
                is_device && op(kind) && count(address) && count(size) && number(time)
            }
            (Kind::Systor, [time, response, kind, lun, address, size, ..]) => {
                let is_answered = number(response) && op(kind);
                let is_lost = response.is_empty() && kind.is_empty();
                number(time)
                    && (is_answered || is_lost)
                    && count(lun)
                    && count(address)
                    && count(size)
            }
            (Kind::Fiu, [time, process, _, _, _, _, _, _, ..]) => {
                number(time) && count(process) && layout::fiu(line, separator).is_some()
            }
            _ => false,
        }
    }
}

/// The format whose header has these names, with the column of each role.
pub(super) fn by_names(names: &[String]) -> Option<(&'static Known, Vec<(Role, usize)>)> {
    let position = |wanted: &str| {
        names.iter().position(|name| match wanted.strip_suffix('*') {
            Some(start) => name.starts_with(start),
            None => wanted.split('|').any(|wanted| wanted == name),
        })
    };
    ALL.into_iter().find_map(|known| {
        let mut roles = Vec::new();
        for (name, role) in known.columns.iter().filter(|(name, _)| !name.is_empty()) {
            roles.extend(role.zip(Some(position(name)?)));
        }
        (!roles.is_empty()).then_some((known, roles))
    })
}

/// A header for rows that come without one, if the first has the shape of a known format.
pub(super) fn by_shape(sample: &Sample) -> Option<Header> {
    let rows = sample.iter().map(|(_, row)| &row[..]).filter(|row| comment(row).is_none());
    let rows = rows.take(SHAPE_ROWS);
    let first = rows.clone().next()?;
    SEPARATORS.into_iter().find_map(|separator| {
        let votes = |known: &Known| rows.clone().filter(|row| known.fits(row, separator)).count();
        let candidates = ALL.into_iter().filter(|known| known.fits(first, separator));
        let mut best = candidates.rev().max_by_key(|known| votes(known))?;
        // Five columns with sizes of 1 sector look like Tencent's with the volumes 0 and 1. The
        // second column tells them apart, since it is a device in one and an address in the other.
        let is_address =
            |row| split(row, separator).nth(1).and_then(|it| whole(it, true)) > Some(0xffff);
        if best.kind == Kind::FiveColumns
            && votes(&TENCENT) == votes(best)
            && rows.clone().any(is_address)
        {
            best = &TENCENT;
        }
        (votes(best) * 2 >= rows.clone().count()).then(|| Header::implied(best, separator))
    })
}

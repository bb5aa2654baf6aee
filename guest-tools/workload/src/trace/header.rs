//! What the names in a table's header say.

use super::fields::{BLANKS, split, width};
use super::known::{self, Known};
use super::{SpaceUnit, TimeUnit};

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Time,
    Device,
    Address,
    Size,
    Op,
    Fua,
    Version,
}

pub(super) const ROLES: usize = Role::Version as usize + 1;

/// Names, without their units and `FILLERS`. Where a header has two for a role, the earlier in
/// this list counts.
const NAMES: [(Role, &str); ROLES] = [
    (Role::Time, "arrivaltime arrival timestamp time ts issuetime submittime t filetime"),
    (Role::Device, "device dev disk volume vol lun asu drive namespace nsid filename file"),
    (Role::Address, "offset lba slba lbn sector address addr block blk blkno position pos"),
    (Role::Size, "size length len sectors bytes blocks nbytes nsectors nblocks count bs"),
    (
        Role::Op,
        "op opcode operation rw rwbs readwrite direction dir type optype command cmd \
                iswrite isread write read action flags mode",
    ),
    (Role::Fua, "fua"),
    (Role::Version, "version"),
];

const FILLERS: &str = "io i o in of the request req start starting logical number num nr no n id \
                       name scsi transfer xfer columns epoch unix";

/// A column with one of these in its name holds a time, but not that of the request's arrival.
const NOT_ARRIVALS: &str = "resp lat dur compl cqe end finish done serv delay delta diff inter gap \
                            wait total taken spent cost elapsed idle think exec queue disk out zone since prev";

#[derive(Clone, Default)]
pub(super) struct Header {
    /// The public format whose columns these are.
    pub(super) known: Option<&'static Known>,
    /// The names of the columns that have no role.
    pub(super) unused: Vec<String>,
    pub(super) separator: u8,
    pub(super) width: usize,
    /// By role: the column, and its name as words.
    columns: [Option<(usize, Vec<String>)>; ROLES],
    /// A role that two columns have an equal claim to.
    pub(super) doubled: Option<Role>,
}

/// `ArrivalTime (µs)` has the words arrival, time and us.
fn words(name: &[u8]) -> Vec<String> {
    // What is not UTF-8 is taken for Latin-1.
    let name = str::from_utf8(name)
        .map_or_else(|_| name.iter().map(|&byte| char::from(byte)).collect(), String::from);
    let (mut text, mut follows_lower) = (String::new(), false);
    for letter in name.replace(['µ', 'μ'], "u").replace("KiB", "kib").replace("kB", "kb").chars()
    {
        if letter.is_uppercase() && follows_lower {
            text.push(' ');
        }
        text.push(if letter.is_alphanumeric() { letter.to_ascii_lowercase() } else { ' ' });
        follows_lower = letter.is_lowercase();
    }
    let text = text.replace("100 ns", "100ns").replace("u sec", "usec");
    text.split_whitespace().map(String::from).collect()
}

/// The role of a name, and its rank among the names for that role.
fn role(words: &[String]) -> Option<(Role, usize)> {
    let is_filler = |word: &&String| FILLERS.split(' ').any(|filler| filler == *word);
    let is_unit =
        |word: &&String| word.parse::<TimeUnit>().is_ok() || word.parse::<SpaceUnit>().is_ok();
    let find = |name: &str| {
        let names = [name, name.strip_prefix("io").unwrap_or(name)];
        NAMES.iter().find_map(|(role, known)| {
            Some((*role, known.split_whitespace().position(|known| names.contains(&known))?))
        })
    };
    let told = || words.iter().filter(|word| !is_filler(word));
    let name: String = told().map(String::as_str).collect();
    let bare: String = told().filter(|word| !is_unit(word)).map(String::as_str).collect();
    match (&*name, &*bare) {
        // These say how large a sector or a block is, or how many there are.
        ("sectorcount" | "blockcount" | "bytecount" | "blocksize", _) => Some((Role::Size, 20)),
        ("sectorsize", _) => None,
        ("disknumber" | "devno" | "deviceid", _) => Some((Role::Device, 0)),
        ("", _) if words == ["start"] => Some((Role::Address, 20)),
        (_, "") if name.parse::<TimeUnit>().is_ok() => Some((Role::Time, 20)),
        _ => find(&name).or_else(|| find(&bare)),
    }
}

/// Whether a name that no list has is that of an arrival time, as `issue_ts` and `Start (ms)` are.
fn is_arrival(words: &[String]) -> bool {
    let name = words.concat();
    let is_time = |word: &String| word == "ts" || word.parse::<TimeUnit>().is_ok();
    (name.contains("time")
        || name.contains("stamp")
        || name == "start"
        || words.iter().any(is_time))
        && !NOT_ARRIVALS.split_whitespace().any(|part| name.contains(part))
}

impl Header {
    /// For rows of a known format that come without a header.
    pub(super) fn implied(known: &'static Known, separator: u8) -> Self {
        let width = known.columns.len();
        let mut header = Self { known: Some(known), separator, width, ..Self::default() };
        for (column, (_, role)) in known.columns.iter().enumerate() {
            if let Some(role) = role {
                header.columns[*role as usize] = Some((column, Vec::new()));
            }
        }
        header
    }

    pub(super) fn new(line: &[u8], separator: u8) -> Self {
        let mut names: Vec<Vec<String>> = Vec::new();
        for field in split(line, separator).take(width(line, separator)) {
            match (names.last_mut(), field) {
                (Some(name), [b'(' | b'[', ..]) if separator == BLANKS => name.extend(words(field)),
                _ => names.push(words(field)),
            }
        }
        let mut header = Self { separator, width: names.len(), ..Self::default() };
        let claims = names.iter().cloned().enumerate();
        let mut claims: Vec<_> =
            claims.filter_map(|(column, words)| Some((role(&words)?, column, words))).collect();
        claims.sort_by_key(|((_, rank), ..)| *rank);
        let mut best = [None; ROLES];
        for ((role, rank), column, words) in claims {
            match &header.columns[role as usize] {
                None => header.columns[role as usize] = Some((column, words)),
                Some((_, first)) if best[role as usize] == Some(rank) && *first == words => {
                    header.doubled = Some(role);
                }
                Some(_) => {}
            }
            best[role as usize].get_or_insert(rank);
        }
        let plain = Vec::from_iter(names.iter().map(|words| words.concat()));
        if let Some((known, columns)) = known::by_names(&plain) {
            header.known = Some(known);
            for (role, column) in columns {
                header.columns[role as usize] = Some((column, names[column].clone()));
            }
        }
        for (column, words) in names.into_iter().enumerate() {
            if header.columns.iter().flatten().any(|(taken, _)| *taken == column) {
                continue;
            } else if header.column(Role::Time).is_none() && is_arrival(&words) {
                header.columns[Role::Time as usize] = Some((column, words));
            } else if !words.is_empty() {
                header.unused.push(words.join("_"));
            }
        }
        header
    }

    pub(super) fn column(&self, role: Role) -> Option<usize> {
        self.columns[role as usize].as_ref().map(|(column, _)| *column)
    }

    /// Whether these roles are in these columns.
    pub(super) fn has(&self, layout: &[(Role, usize)]) -> bool {
        layout.iter().all(|&(role, column)| self.column(role) == Some(column))
    }

    pub(super) fn known_columns(&self) -> usize {
        self.columns.iter().flatten().count()
    }

    /// The first column that a trace needs and this header lacks.
    pub(super) fn lacks(&self) -> Option<&'static str> {
        let needed = [(Role::Op, "op"), (Role::Address, "offset or lba"), (Role::Size, "size")];
        needed.into_iter().find(|(role, _)| self.column(*role).is_none()).map(|(_, name)| name)
    }

    fn words(&self, role: Role) -> impl DoubleEndedIterator<Item = &str> {
        self.columns[role as usize].iter().flat_map(|(_, words)| words).map(String::as_str)
    }

    pub(super) fn time_unit(&self) -> Option<TimeUnit> {
        self.words(Role::Time).find_map(|word| word.parse().ok())
    }

    /// The unit that a column's name states.
    pub(super) fn space_unit(&self, role: Role) -> Option<SpaceUnit> {
        let joined = |word| match word {
            "nsectors" => Some(SpaceUnit::SECTOR),
            "nbytes" => Some(SpaceUnit::BYTE),
            _ => None,
        };
        let told = self.words(role).rev().find_map(|word| word.parse().ok());
        told.or_else(|| self.words(role).find_map(joined))
    }

    /// Whether addresses are called block numbers, which mostly count sectors.
    pub(super) fn has_block_numbers(&self) -> bool {
        self.words(Role::Address).any(|word| matches!(word, "lba" | "slba" | "lbn"))
    }

    /// Whether a true operation is a read, if the column's name says.
    pub(super) fn one_is_read(&self) -> Option<bool> {
        match &*self.words(Role::Op).collect::<String>() {
            "isread" | "read" => Some(true),
            "iswrite" | "write" => Some(false),
            _ => None,
        }
    }
}

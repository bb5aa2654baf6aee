//! Where the fields of a table's row are.

use super::fields::{comment, digits, shown, split, width};
use super::header::{Header, ROLES, Role};
use super::known::Kind;
use super::{Sample, ops};

/// A row's fields by role. Those that the table lacks are empty.
pub(super) type Picked<'a> = [&'a [u8]; ROLES];

pub(super) struct Layout {
    pub(super) separator: u8,
    /// One for each field that a row must have.
    roles: Vec<Option<Role>>,
    /// Whether more fields may follow. Otherwise one too many is a sign of a stray separator.
    has_extras: bool,
    is_fiu: bool,
}

/// FIU's row: time, process ID, process name, sector, sectors, R or W, major, minor and digest.
#[inline]
pub(super) fn fiu(line: &[u8], separator: u8) -> Option<Picked<'_>> {
    let mut fields = split(line, separator);
    let (time, _) = (fields.next()?, fields.next()?);
    let mut last = [&line[..0]; 5];
    for field in fields {
        last = [last[1], last[2], last[3], last[4], field];
        let [address, size, op, major, minor] = last;
        if [address, size, major, minor].iter().all(|field| digits(field).is_some())
            && ops::word(op).or_else(|| ops::letters(op)).is_some()
        {
            let offset = |field: &[u8]| field.as_ptr().addr() - line.as_ptr().addr();
            let device = &line[offset(major)..offset(minor) + minor.len()];
            return Some([time, device, address, size, op, &[], &[]]);
        }
    }
    None
}

/// The median, so that a few bad rows do not count.
fn usual(sample: &Sample, measure: impl Fn(&[u8]) -> usize) -> usize {
    let rows = sample.iter().filter(|(_, row)| comment(row).is_none());
    let mut all = Vec::from_iter(rows.map(|(_, row)| measure(row)));
    all.sort_unstable();
    all.get(all.len().saturating_sub(1) / 2).copied().unwrap_or(0)
}

impl Layout {
    /// `sample` has the rows after the header, which `is_implied` if the file has none.
    pub(super) fn new(header: &Header, roles: &[Role], is_implied: bool, sample: &Sample) -> Self {
        let (separator, kind) = (header.separator, header.known.map(|known| known.kind));
        let role = |at| roles.iter().copied().find(|role| header.column(*role) == Some(at));
        let mut roles = Vec::from_iter((0..header.width).map(role));
        if is_implied {
            // People drop the last columns, for which nobody has a use.
            let needed = roles.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
            roles.truncate(usual(sample, |row| split(row, separator).count()).max(needed));
        }
        // SPC's specification lets any row have optional fields.
        let has_extras = kind == Some(Kind::Spc)
            || kind.is_some() && usual(sample, |row| split(row, separator).count()) > header.width;
        Self { separator, roles, has_extras, is_fiu: kind == Some(Kind::Fiu) }
    }

    #[inline]
    pub(super) fn pick<'a>(&self, line: &'a [u8]) -> Option<Picked<'a>> {
        if self.is_fiu {
            return fiu(line, self.separator);
        }
        let (mut picked, mut fields) = ([&line[..0]; ROLES], split(line, self.separator));
        for role in &self.roles {
            let field = fields.next()?;
            if let Some(role) = role {
                picked[*role as usize] = field;
            }
        }
        (self.has_extras || fields.all(<[u8]>::is_empty)).then_some(picked)
    }

    /// Why [`Self::pick`] found no fields.
    #[cold]
    pub(super) fn misfit(&self, line: &[u8]) -> String {
        if self.is_fiu {
            let form = "TIME PID PROCESS SECTOR COUNT R|W MAJOR MINOR DIGEST";
            return format!("{} is not of FIU's form {form}", shown(line));
        }
        let (found, wanted) = (width(line, self.separator), self.roles.len());
        format!("{} has {found} fields, not {wanted}", shown(line))
    }

    /// The sample's good rows. The bad ones are reported when they are parsed.
    pub(super) fn rows<'a>(&self, sample: &'a Sample) -> Vec<Picked<'a>> {
        let rows = sample.iter().filter(|(_, line)| comment(line).is_none());
        rows.filter_map(|(_, line)| self.pick(line)).collect()
    }
}

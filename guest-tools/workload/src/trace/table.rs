//! Traces with a request in each row: five-column text, MSR Cambridge, and CSV with a header.

use super::fields::{BLANKS, decimal, not_a_number, shown, split, whole, width};
use super::header::{Header, ROLES, Role};
use super::ops::{self, Action};
use super::{Format, Op, Options, Reading, Row, Sample, SpaceUnit, TimeUnit};

/// In the order of trial: a line with semicolons can have commas in its numbers.
pub(super) const SEPARATORS: [u8; 5] = [b';', b',', b'|', BLANKS, b'\t'];

/// The newest `version` of flashrig's command log that is understood.
const COMMAND_LOG_VERSION: u64 = 1;

const FIVE_COLUMNS: [(Role, usize); 5] =
    [(Role::Time, 0), (Role::Device, 1), (Role::Address, 2), (Role::Size, 3), (Role::Op, 4)];
const MSR: [(Role, usize); 5] =
    [(Role::Time, 0), (Role::Device, 2), (Role::Op, 3), (Role::Address, 4), (Role::Size, 5)];

/// Where the fields of a row are.
struct Layout {
    separator: u8,
    roles: Vec<Option<Role>>,
}

pub(super) struct Table {
    layout: Layout,
    /// Files that were joined repeat it.
    header_line: Vec<u8>,
    has_decimal_comma: bool,
    /// That of SCSI opcodes.
    radix: u32,
    reading: Reading,
}

impl Layout {
    fn new(separator: u8, width: usize, columns: &[(Role, usize)]) -> Self {
        let role = |index| columns.iter().find(|(_, column)| *column == index).map(|found| found.0);
        Self { separator, roles: (0..width).map(role).collect() }
    }

    /// The fields by role; those that the table lacks are empty.
    #[inline]
    fn pick<'a>(&self, line: &'a [u8]) -> Option<[&'a [u8]; ROLES]> {
        let (mut picked, mut fields) = ([&line[..0]; ROLES], split(line, self.separator));
        for role in &self.roles {
            let field = fields.next()?;
            if let Some(role) = role {
                picked[*role as usize] = field;
            }
        }
        fields.all(<[u8]>::is_empty).then_some(picked)
    }

    /// A column of the sample's good rows. The bad ones are reported when they are parsed.
    fn column<'a>(&self, sample: &'a Sample, role: Role) -> Vec<&'a [u8]> {
        sample.iter().filter_map(|(_, line)| Some(self.pick(line)?[role as usize])).collect()
    }
}

/// A header for rows that come without one, if they have the shape of a format that needs none.
pub(super) fn implied_header(line: &[u8]) -> Option<Header> {
    SEPARATORS.into_iter().find_map(|separator| {
        let fields: Vec<_> = split(line, separator).take(width(line, separator)).collect();
        let is_number = |field| decimal(field, 0, true).is_some();
        let names = match fields[..] {
            [time, _, address, ..] if !is_number(time) || whole(address, true).is_none() => None,
            [_, device, _, _, _] if is_number(device) => Some("time device lba size op"),
            [_, _, _, op, _, _, _] => ops::word(op).and(Some("time host disk op offset size _")),
            _ => None,
        }?;
        let mut header = Header::new(names.as_bytes(), BLANKS);
        header.separator = separator;
        Some(header)
    })
}

/// Whether a comma in this number cannot be one between thousands.
fn has_decimal_comma(field: &[u8]) -> bool {
    let parts: Vec<_> = field.split(|byte| *byte == b',').collect();
    matches!(parts[..], [whole, part] if whole.len() > 3 || whole == b"0" || part.len() != 3)
}

/// The unit of sizes that have none, beside addresses that are not in bytes.
fn size_unit(sizes: &[u64], address: SpaceUnit) -> Option<SpaceUnit> {
    let round = sizes.iter().filter(|size| size.is_multiple_of(512)).count();
    // As sectors, 4096 would be 2 MiB, which is past what most hosts send at once.
    if round * 10 >= sizes.len() * 9 && sizes.iter().any(|size| *size >= 4096) {
        Some(SpaceUnit::BYTE)
    } else {
        (round * 2 < sizes.len()).then_some(address)
    }
}

/// Bytes, if the numbers allow hardly anything else.
fn address_unit(addresses: &[u64], sizes: &[u64]) -> Option<SpaceUnit> {
    let are_round = addresses.iter().chain(sizes).all(|number| number.is_multiple_of(512));
    let has_usual_size = sizes.iter().any(|size| (4096..=65536).contains(size));
    (are_round && has_usual_size && !addresses.is_empty()).then_some(SpaceUnit::BYTE)
}

impl Table {
    /// `sample` has the rows after the header.
    pub(super) fn new(
        header: &Header,
        header_line: &[u8],
        sample: &Sample,
        options: &Options,
    ) -> Result<Self, String> {
        let is_log = header.column(Role::Version).is_some()
            && header.time_unit() == Some(TimeUnit::MICRO)
            && header.space_unit(Role::Address) == Some(SpaceUnit::BYTE);
        let roles = [Role::Time, Role::Device, Role::Address, Role::Size, Role::Op, Role::Fua];
        // Other traces have a version column of their own.
        let roles = roles.into_iter().chain(is_log.then_some(Role::Version));
        let columns: Vec<_> = roles.filter_map(|role| Some((role, header.column(role)?))).collect();
        let layout = Layout::new(header.separator, header.width, &columns);

        let (times, ops) = (layout.column(sample, Role::Time), layout.column(sample, Role::Op));
        let has_truths = ops.iter().any(|op| ops::truth(op).is_some());
        let is_hex = |op: &&[u8]| ops::scsi(op, 10).is_none() && ops::scsi(op, 16).is_some();
        let mut table = Self {
            has_decimal_comma: header.separator == b';'
                || times.iter().copied().any(has_decimal_comma),
            radix: if ops.iter().any(is_hex) { 16 } else { 10 },
            header_line: header_line.trim_ascii().into(),
            layout,
            reading: options.over("CSV with a header", None, SpaceUnit::BYTE),
        };
        let (mut time, mut space, mut one_is_read) = (None, None, None);
        // The same columns in a CSV with a header say nothing about their units.
        let is_labelled_text =
            header.separator.is_ascii_whitespace() && has_truths && header.one_is_read().is_none();
        if is_log {
            table.reading.format = "flashrig command log";
        } else if header.width == 5
            && header.has(&FIVE_COLUMNS)
            && (header_line.is_empty() || is_labelled_text)
        {
            let is_whole = |time: &&[u8]| decimal(time, 0, true).is_none_or(|number| number.1);
            let has_point = |time: &&[u8]| time.iter().any(|byte| b".,".contains(byte));
            let has_exponent = |time: &&[u8]| time.iter().any(|byte| b"eE".contains(byte));
            // A spreadsheet shows large whole numbers as 9.38E+08.
            let is_disksim = |time| has_point(time) && !(has_exponent(time) && is_whole(time));
            (table.reading.format, time) = match times.iter().any(is_disksim) {
                true => ("five-column DiskSim text", Some(TimeUnit::MILLI)),
                false => ("five-column MQSim text", Some(TimeUnit::NANO)),
            };
            (space, one_is_read) = (Some(SpaceUnit::SECTOR), Some(true));
        } else if header.width == 7 && header.has(&MSR) && !has_truths {
            table.reading.format = "MSR Cambridge CSV";
            (time, space) = (Some(TimeUnit::FILETIME), Some(SpaceUnit::BYTE));
        }

        let mut flags = Vec::new();
        if header.column(Role::Time).is_some() && !options.ignores_times {
            table.reading.time_unit = options.time_unit.or(header.time_unit()).or(time);
            flags.extend(table.reading.time_unit.is_none().then_some("--time-unit s|ms|us|ns"));
        }
        flags.extend(table.choose_space_units(header, sample, options, space).err());
        let one_is_read = options.one_is_read.or(header.one_is_read()).or(one_is_read);
        table.reading.one = one_is_read.map(|reads| if reads { Op::Read } else { Op::Write });
        // A stray 1 among words is a bad line.
        if one_is_read.is_none() && ops.first().is_some_and(|op| ops::truth(op).is_some()) {
            flags.push("--op-1 read|write");
        }
        // Without one good row, the first row's fault is the thing to report.
        if flags.is_empty() || ops.is_empty() {
            return Ok(table);
        }
        Err(format!("the header leaves units or meanings open; give {}", flags.join(" and ")))
    }

    /// `usual` is the format's own unit. An error is the flag to ask for.
    fn choose_space_units(
        &mut self,
        header: &Header,
        sample: &Sample,
        options: &Options,
        usual: Option<SpaceUnit>,
    ) -> Result<(), &'static str> {
        let [addresses, sizes] = [Role::Address, Role::Size].map(|role| {
            let fields = self.layout.column(sample, role).into_iter();
            Vec::from_iter(fields.filter_map(|field| whole(field, true)).filter(|n| *n > 0))
        });
        let told = options.size_unit.or(header.space_unit(Role::Size));
        let address = options.address_unit.or(header.space_unit(Role::Address)).or(usual);
        let address = address.or_else(|| {
            address_unit(&addresses, &sizes).filter(|_| told.is_none_or(|t| t == SpaceUnit::BYTE))
        });
        let address = address.ok_or("--address-unit sector|byte")?;
        let size = match address {
            SpaceUnit::BYTE if usual != Some(SpaceUnit::SECTOR) => Some(address),
            _ if Some(address) == usual || sizes.is_empty() => Some(address),
            _ => size_unit(&sizes, usual.unwrap_or(address)),
        };
        self.reading.address_unit = address;
        self.reading.size_unit = told.or(size).ok_or("--size-unit sector|byte")?;
        Ok(())
    }

    #[inline]
    fn action(&self, op: &[u8]) -> Option<Action> {
        if let (Some(one), Some(is_one)) = (self.reading.one, ops::truth(op)) {
            let reads = is_one == (one == Op::Read);
            return Some(Action::plain(Some(if reads { Op::Read } else { Op::Write })));
        }
        let by_code = || ops::scsi(op, self.radix).filter(|_| self.reading.one.is_none());
        ops::word(op).or_else(|| ops::letters(op)).or_else(by_code)
    }

    #[inline]
    fn row<'a>(&self, line: &'a [u8]) -> Result<Row<'a>, String> {
        let Some([time, device, address, size, op, fua, version]) = self.layout.pick(line) else {
            let (found, wanted) = (width(line, self.layout.separator), self.layout.roles.len());
            return Err(format!("{} has {found} fields, not {wanted}", shown(line)));
        };
        if !version.is_empty() && whole(version, false).is_none_or(|n| n > COMMAND_LOG_VERSION) {
            let version = shown(version);
            return Err(format!("version {version} of the command log needs a newer flashrig"));
        }
        let mut action = self.action(op).ok_or_else(|| {
            format!("the operation {} is not a read, write, flush or trim", shown(op))
        })?;
        if !fua.is_empty() {
            action.fua |=
                ops::truth(fua).ok_or_else(|| format!("fua {} is not 0 or 1", shown(fua)))?;
        }
        let comma = self.has_decimal_comma;
        // Only a header can say that devices have names.
        if self.header_line.is_empty() && whole(device, comma).is_none() {
            return Err(not_a_number("device", device));
        }
        let has_range = !matches!(action.op, None | Some(Op::Flush));
        let bytes = |unit: SpaceUnit, what, field: &[u8]| match field {
            [] if !has_range => Ok(0),
            _ => unit.bytes(what, field, comma),
        };
        Ok(Row {
            time: self.reading.time_unit.map_or(Ok(0), |unit| unit.nanos(time, comma))?,
            device,
            action,
            offset: bytes(self.reading.address_unit, "address", address)?,
            bytes: bytes(self.reading.size_unit, "size", size)?,
        })
    }
}

impl Format for Table {
    fn reading(&self) -> Reading {
        self.reading
    }

    fn parse<'a>(&mut self, line: &'a [u8]) -> Result<Option<Row<'a>>, String> {
        match self.row(line) {
            Err(_) if line.trim_ascii() == self.header_line => Ok(None),
            row => row.map(Some),
        }
    }
}

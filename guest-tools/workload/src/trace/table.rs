//! Traces with a request in each row: the known formats, and any table with a header.

use super::fields::{not_a_number, shown, whole};
use super::header::{Header, Role};
use super::known::{FIVE_COLUMNS, Kind, Known, MSR};
use super::layout::{Layout, Picked};
use super::ops::{self, Action};
use super::ranges::{Choice, Claim, Ranges};
use super::times::Times;
use super::{Format, Op, Options, Reading, Row, Sample, SpaceUnit, TimeUnit, blkparse};

/// The newest `version` of flashrig's command log that is understood.
const COMMAND_LOG_VERSION: u64 = 1;

const FEMU_BLOCKS: &str = "the trace does not tell the size of its blocks, so they were taken to have \
                           FEMU's default of 512 bytes; for lba_index=3, give --address-unit 4KiB";

pub(super) struct Table {
    layout: Layout,
    kind: Option<Kind>,
    /// Files that were joined repeat it.
    header_line: Vec<u8>,
    has_decimal_comma: bool,
    /// That of SCSI opcodes.
    radix: u32,
    reading: Reading,
    warnings: Vec<String>,
}

/// The options that the user must give, and why.
#[derive(Default)]
struct Questions {
    reasons: Vec<String>,
    options: Vec<&'static str>,
}

impl Questions {
    fn ask(&mut self, reason: &str, option: &'static str) {
        self.reasons.extend((!reason.is_empty()).then(|| reason.into()));
        self.options.push(option);
    }
}

/// Whether a comma in this number cannot be one between thousands.
fn has_decimal_comma(field: &[u8]) -> bool {
    let parts: Vec<_> = field.split(|byte| *byte == b',').collect();
    matches!(parts[..], [whole, part] if whole.len() > 3 || whole == b"0" || part.len() != 3)
}

fn column<'a>(rows: &[Picked<'a>], role: Role) -> impl Iterator<Item = &'a [u8]> {
    rows.iter().map(move |row| row[role as usize])
}

/// A known format whose columns a header has under other names.
fn by_order(header: &Header, rows: &[Picked]) -> Option<&'static Known> {
    let has_truths = column(rows, Role::Op).any(|op| ops::truth(op).is_some());
    // The same five columns in a CSV with a header say nothing about their units.
    let is_text = header.separator.is_ascii_whitespace() && header.one_is_read().is_none();
    if has_truths {
        (is_text && header.has(&FIVE_COLUMNS.roles())).then_some(&FIVE_COLUMNS)
    } else {
        (header.width == MSR.columns.len() && header.has(&MSR.roles())).then_some(&MSR)
    }
}

/// The units of addresses and of sizes, or why the user must choose them.
fn space_units(
    header: &Header,
    rows: &[Picked],
    options: &Options,
    known: Option<&Known>,
) -> [Choice; 2] {
    let number = |row: &Picked, role: Role| whole(row[role as usize], true);
    let range = |row| number(row, Role::Address).zip(number(row, Role::Size));
    let claim = |told: Option<SpaceUnit>, role, usual: Option<SpaceUnit>| {
        let stated = told.or(header.space_unit(role)).map(Claim::Stated);
        stated.or(usual.map(Claim::Usual)).unwrap_or(Claim::Open)
    };
    let blocks = header.has_block_numbers().then_some(SpaceUnit::SECTOR);
    let usual = blocks.or(known.map(|known| known.address));
    // Beside addresses in another unit than the format's, sizes can be anything.
    let usual_size = known.filter(|known| Some(known.address) == usual).map(|known| known.size);
    Ranges::new(rows.iter().filter_map(range)).units(
        claim(options.address_unit, Role::Address, usual),
        claim(options.size_unit, Role::Size, usual_size),
        known,
    )
}

impl Table {
    /// `sample` has the rows after the header. `header_line` is empty if the file has none.
    pub(super) fn new(
        header: &Header,
        header_line: &[u8],
        sample: &Sample,
        options: &Options,
    ) -> Result<Self, String> {
        let is_log = header.column(Role::Version).is_some()
            && header.time_unit() == Some(TimeUnit::MICRO)
            && header.space_unit(Role::Address) == Some(SpaceUnit::BYTE);
        let mut roles =
            vec![Role::Time, Role::Device, Role::Address, Role::Size, Role::Op, Role::Fua];
        // Other traces have a version column of their own.
        roles.extend(is_log.then_some(Role::Version));
        let layout = Layout::new(header, &roles, header_line.is_empty(), sample);
        let rows = layout.rows(sample);
        let known = header.known.or_else(|| by_order(header, &rows)).filter(|_| !is_log);
        let own_name = if is_log { "flashrig command log" } else { "CSV with a header" };

        let is_hex = |op| ops::scsi(op, 10).is_none() && ops::scsi(op, 16).is_some();
        let mut table = Self {
            has_decimal_comma: header.separator == b';'
                || column(&rows, Role::Time).any(has_decimal_comma),
            radix: if column(&rows, Role::Op).any(is_hex) { 16 } else { 10 },
            header_line: header_line.trim_ascii().into(),
            layout,
            kind: known.map(|known| known.kind),
            reading: options.over(
                known.map_or(own_name, |known| known.name),
                None,
                SpaceUnit::BYTE,
            ),
            warnings: Vec::new(),
        };
        let mut questions = Questions::default();
        let times = Times::new(column(&rows, Role::Time));
        if !options.ignores_times {
            table.choose_time_unit(header, &times, options, known, &mut questions);
        }
        let [address, size] = space_units(header, &rows, options, known);
        match (address, table.kind) {
            (Ok(unit), Some(Kind::Femu))
                if options.address_unit.or(options.size_unit).is_none() =>
            {
                table.reading.address_unit = unit;
                // Odd counts among eights show sectors. Eights alone could be larger blocks.
                let is_eights = |size| whole(size, false).is_none_or(|it| it.is_multiple_of(8));
                table
                    .warnings
                    .extend(column(&rows, Role::Size).all(is_eights).then(|| FEMU_BLOCKS.into()));
            }
            (Ok(unit), _) => table.reading.address_unit = unit,
            (Err(reason), Some(Kind::Femu)) => questions.ask(reason, "--address-unit sector|4KiB"),
            (Err(reason), _) => questions.ask(reason, "--address-unit sector|byte"),
        }
        if table.kind != Some(Kind::Femu) {
            let usual = known.and_then(|known| known.one_is_read);
            let one_is_read = options.one_is_read.or(header.one_is_read()).or(usual);
            table.reading.one = one_is_read.map(|reads| if reads { Op::Read } else { Op::Write });
            // A stray 1 among words is a bad line.
            if one_is_read.is_none()
                && column(&rows, Role::Op).next().and_then(ops::truth).is_some()
            {
                questions.ask("", "--op-1 read|write");
            }
        }
        match size {
            Ok(unit) => table.reading.size_unit = unit,
            Err(reason) => questions.ask(reason, "--size-unit sector|byte"),
        }
        // Without one good row, the first row's fault is the thing to report.
        if !questions.options.is_empty() && !rows.is_empty() {
            let reasons = match questions.reasons.is_empty() {
                true => "it leaves units or meanings open".into(),
                false => questions.reasons.join(", and "),
            };
            let (format, options) = (table.reading.format, questions.options.join(" and "));
            return Err(format!("read as {format}, {reasons}; give {options}"));
        }
        if table.kind == Some(Kind::FiveColumns) && table.reading.size_unit == SpaceUnit::SECTOR {
            match times.unit(None, known) {
                Ok((TimeUnit::NANO, _)) => table.reading.format = "five-column MQSim text",
                Ok((TimeUnit::MILLI, _)) => table.reading.format = "five-column DiskSim text",
                _ => {}
            }
        }
        Ok(table)
    }

    fn choose_time_unit(
        &mut self,
        header: &Header,
        times: &Times,
        options: &Options,
        known: Option<&Known>,
        questions: &mut Questions,
    ) {
        if header.column(Role::Time).is_none() {
            self.warnings.extend((!header.unused.is_empty()).then(|| {
                format!(
                    "no column has the name of an arrival time, so the trace has no times; if one \
                     of {} is that, rename it to time",
                    header.unused.join(", ")
                )
            }));
            return;
        }
        let told = options.time_unit.map(|unit| Ok((unit, None)));
        match told.unwrap_or_else(|| times.unit(header.time_unit(), known)) {
            Ok((unit, warning)) => {
                self.reading.time_unit = Some(unit);
                self.warnings.extend(warning.into_iter().chain(times.coarseness(unit)));
            }
            Err(reason) => questions.ask(&reason, "--time-unit s|ms|us|ns"),
        }
    }

    #[inline]
    fn action(&self, op: &[u8]) -> Option<Action> {
        if let (Some(one), Some(is_one)) = (self.reading.one, ops::truth(op)) {
            let reads = is_one == (one == Op::Read);
            return Some(Action::plain(Some(if reads { Op::Read } else { Op::Write })));
        }
        let by_code = || match self.kind {
            Some(Kind::Femu) => ops::nvme(op),
            // The tracer learnt the operation from the reply, and saw none.
            Some(Kind::Systor) if op.is_empty() => Some(Action::plain(None)),
            _ => ops::scsi(op, self.radix).filter(|_| self.reading.one.is_none()),
        };
        ops::word(op).or_else(|| ops::letters(op)).or_else(by_code)
    }

    #[inline]
    fn row<'a>(&self, line: &'a [u8]) -> Result<Row<'a>, String> {
        let Some([time, device, address, size, op, fua, version]) = self.layout.pick(line) else {
            return Err(self.layout.misfit(line));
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
        // Only a header can say that devices have names. blkreplay has none, and FIU two numbers.
        if self.header_line.is_empty()
            && whole(device, comma).is_none()
            && !matches!(self.kind, Some(Kind::Blkreplay | Kind::Fiu))
        {
            return Err(not_a_number("device", device));
        }
        // FEMU logs no range for a command of another command set that has the same opcode.
        if self.kind == Some(Kind::Femu) && size.is_empty() && action.op != Some(Op::Flush) {
            action.op = None;
        }
        let has_range = !matches!(action.op, None | Some(Op::Flush));
        let bytes = |unit: SpaceUnit, what, field: &[u8]| match field {
            [] if !has_range => Ok(0),
            _ => unit.bytes(what, field, comma),
        };
        let time = self.reading.time_unit.map_or(Ok(0), |unit| unit.nanos(time, comma))?;
        Ok(Row {
            time: if self.kind == Some(Kind::Blkreplay) { blkparse::unwrapped(time) } else { time },
            device,
            action,
            offset: bytes(self.reading.address_unit, "address", address)?,
            bytes: bytes(self.reading.size_unit, "size", size)?,
        })
    }

    /// blkreplay writes messages and statistics among its rows, and reads past them itself.
    fn is_remark(&self, line: &[u8]) -> bool {
        self.kind == Some(Kind::Blkreplay)
            && self.layout.separator == b';'
            && !line.contains(&b';')
            && !line.trim_ascii_start().first().is_some_and(u8::is_ascii_digit)
    }
}

impl Format for Table {
    fn reading(&self) -> Reading {
        self.reading
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    fn needs_sorting(&self) -> bool {
        matches!(self.kind, Some(Kind::Blkreplay | Kind::Femu | Kind::Systor))
    }

    fn parse<'a>(&mut self, line: &'a [u8]) -> Result<Option<Row<'a>>, String> {
        match self.row(line) {
            Err(_) if line.trim_ascii() == self.header_line || self.is_remark(line) => Ok(None),
            row => row.map(Some),
        }
    }
}

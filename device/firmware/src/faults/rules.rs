//! Fault rules as a profile writes them: `op=read lba=0-7 fail=read-error; every=100 delay=5ms`.

use std::ops::RangeInclusive;

use flashrig_flash::Nanos;
use flashrig_nvme::Status;
use flashrig_nvme::io::IoOpcode;

use crate::profile::parse_duration;

const MAX_RULES: usize = 64;
const MAX_DELAY: Nanos = Nanos(3_600_000_000_000);

const OPCODES: [(&str, IoOpcode); 6] = [
    ("read", IoOpcode::READ),
    ("write", IoOpcode::WRITE),
    ("flush", IoOpcode::FLUSH),
    ("compare", IoOpcode::COMPARE),
    ("zeroes", IoOpcode::WRITE_ZEROES),
    ("trim", IoOpcode::DATASET_MANAGEMENT),
];
const STATUSES: [(&str, Status); 3] = [
    ("read-error", Status::UNRECOVERED_READ_ERROR),
    ("write-fault", Status::WRITE_FAULT),
    ("internal", Status::INTERNAL_ERROR),
];

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Rule {
    pub(super) opcode: Option<IoOpcode>,
    pub(super) blocks: Option<RangeInclusive<u64>>,
    /// After `skip` commands that match, it hits the last of each `every`, `times` times.
    pub(super) skip: u64,
    pub(super) every: u64,
    pub(super) times: u64,
    pub(super) status: Status,
    pub(super) delay: Nanos,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Rules {
    pub(crate) text: String,
    pub(super) list: Vec<Rule>,
}

/// Whether a command names its logical blocks itself.
pub(super) fn has_blocks(opcode: IoOpcode) -> bool {
    matches!(opcode, IoOpcode::READ | IoOpcode::WRITE | IoOpcode::COMPARE | IoOpcode::WRITE_ZEROES)
}

impl Rules {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let rules = text.split([';', '\n']).map(str::trim).filter(|rule| !rule.is_empty());
        let rules: Vec<_> = rules.take(MAX_RULES + 1).collect();
        if rules.len() > MAX_RULES {
            return Err(format!("there can be {MAX_RULES} rules at most"));
        }
        let parse = |text: &&str| {
            rule(&text.to_lowercase()).map_err(|cause| format!("in {text:?}, {cause}"))
        };
        Ok(Self {
            list: rules.iter().map(parse).collect::<Result<_, _>>()?,
            text: rules.join("; "),
        })
    }
}

fn number<T: TryFrom<u64>>(text: &str) -> Option<T> {
    let number = text.strip_prefix("0x").map_or(text.parse(), |hex| u64::from_str_radix(hex, 16));
    number.ok()?.try_into().ok()
}

/// By its name, or else by its number.
fn named<T: Copy>(table: &[(&str, T)], text: &str, other: Option<T>) -> Result<T, String> {
    table.iter().find(|entry| entry.0 == text).map(|entry| entry.1).or(other).ok_or_else(|| {
        let names = Vec::from_iter(table.iter().map(|entry| entry.0)).join(", ");
        format!("{text:?} is none of {names}, nor a number that stands for one")
    })
}

fn rule(text: &str) -> Result<Rule, String> {
    let (status, delay) = (Status::SUCCESS, Nanos::ZERO);
    let mut rule =
        Rule { opcode: None, blocks: None, skip: 0, every: 1, times: u64::MAX, status, delay };
    let mut seen = Vec::new();
    for field in text.split([' ', '\t', ',']).filter(|field| !field.is_empty()) {
        let (name, value) = field.split_once('=').ok_or(format!("{field:?} is not NAME=VALUE"))?;
        let count = |least: u64| {
            number(value)
                .filter(|&n| n >= least)
                .ok_or(format!("{name} needs a whole number from {least}"))
        };
        match name {
            _ if seen.contains(&name) => {
                return Err(format!("{name} comes twice; put a ; between rules"));
            }
            "op" => rule.opcode = Some(named(&OPCODES, value, number(value).map(IoOpcode))?),
            "lba" => {
                let (first, last) = value.split_once('-').unwrap_or((value, value));
                let blocks = number(first).zip(number(last)).filter(|(first, last)| first <= last);
                let (first, last) = blocks.ok_or("lba needs N or FIRST-LAST")?;
                rule.blocks = Some(first..=last);
            }
            "skip" => rule.skip = count(0)?,
            "every" => rule.every = count(1)?,
            "times" => rule.times = count(1)?,
            "fail" => {
                let code = number(value).filter(|&code| code < 1 << 15).map(Status);
                rule.status =
                    named(&STATUSES, value, code.filter(|code| !code.is(Status::SUCCESS)))?;
            }
            "delay" => rule.delay = parse_duration(value, None)?,
            _ => {
                return Err(format!(
                    "{name:?} is none of op, lba, skip, every, times, fail and delay"
                ));
            }
        }
        seen.push(name);
    }
    match rule {
        Rule { status: Status::SUCCESS, delay: Nanos::ZERO, .. } => {
            Err("give fail or delay".into())
        }
        Rule { delay, .. } if delay > MAX_DELAY => Err("a delay is 1h at most".into()),
        Rule { opcode: Some(opcode), blocks: Some(_), .. } if !has_blocks(opcode) => {
            Err("lba goes only with read, write, compare and zeroes".into())
        }
        rule => Ok(rule),
    }
}

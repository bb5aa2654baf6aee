//! The one table of profile keys, from which profiles are read and printed.

use flashrig_flash::{Suspend, victim_policies};
use toml::Value;

use super::Profile;
use super::values::{
    parse_bandwidth, parse_choice, parse_count, parse_duration, parse_share, parse_size,
    parse_switch, show_bandwidth, show_duration, show_size,
};
use crate::arbitration::Weights;
use crate::faults::Rules;
use crate::{arbitration, interrupts};

pub(super) const CAPACITY: &str = "capacity";
pub(super) const BLOCKS: &str = "geometry.blocks";
pub(super) const PAGES: &str = "geometry.pages";
pub(super) const OVERPROVISION: &str = "ftl.overprovision";

pub(super) struct Key {
    pub(super) name: &'static str,
    pub(super) help: &'static str,
    pub(super) set: fn(&mut Profile, &str) -> Result<(), String>,
    pub(super) get: fn(&Profile) -> Value,
}

impl Key {
    pub(super) fn assign(&self, profile: &mut Profile, value: &str) -> Result<(), String> {
        let value = value.trim().trim_matches('"');
        (self.set)(profile, value).map_err(|cause| format!("{}: {cause}", self.name))
    }
}

/// How the names of the keys start that a running drive can change.
const LIVE: &[&str] = &[
    "nand.",
    "link.",
    "firmware.",
    "gc.preemptive",
    "gc.delay",
    "gc.dwpd",
    "faults.",
    "interrupts.",
    "arbitration.",
];

/// A key from its name, its field, how to read and show its value, and its help.
macro_rules! key {
    ($name:expr, $($field:ident).+, $parse:expr, $show:expr, $help:expr) => {
        Key {
            name: $name,
            help: $help,
            set: |profile, text| $parse(text).map(|value| profile.$($field).+ = value),
            get: |profile| $show(profile.$($field).+.clone()).into(),
        }
    };
}

fn count(text: &str) -> Result<u32, String> {
    parse_count(text, u32::MAX.into())
}

fn duration(text: &str) -> Result<flashrig_flash::Nanos, String> {
    parse_duration(text, None)
}

fn small_size(text: &str) -> Result<u32, String> {
    parse_size(text)?.try_into().map_err(|_| format!("{text:?} is too large"))
}

fn block_size(text: &str) -> Result<u32, String> {
    let size = small_size(text).ok().filter(|size| matches!(size, 512 | 4096));
    size.ok_or_else(|| format!("{text:?} is neither 512 nor 4096"))
}

const BARRIERS: &[(&str, bool)] = &[("relaxed", false), ("strict", true)];
const CELLS: &[(&str, u32)] = &[("slc", 1), ("mlc", 2), ("tlc", 3)];
const SUSPENDS: &[(&str, Suspend)] =
    &[("none", Suspend::None), ("erase", Suspend::Erase), ("all", Suspend::All)];

fn by_name<T: Copy>(table: &[(&str, T)], text: &str) -> Result<T, String> {
    let name = parse_choice(text, &Vec::from_iter(table.iter().map(|entry| entry.0)))?;
    Ok(table.iter().find(|entry| entry.0 == name).expect("it was a choice").1)
}

fn name_of<T: PartialEq>(table: &[(&'static str, T)], value: T) -> &'static str {
    table.iter().find(|entry| entry.1 == value).expect("each value has a name").0
}

fn count_or_none(text: &str) -> Result<Option<u32>, String> {
    if text == "0" { Ok(None) } else { count(text).map(Some) }
}

fn pmr_size(text: &str) -> Result<u64, String> {
    let size = parse_size(text)?;
    let fits = size == 0 || size.is_power_of_two() && (4 << 10..=1 << 30).contains(&size);
    fits.then_some(size)
        .ok_or_else(|| format!("{text:?} is neither 0 nor a power of two from 4KiB to 1GiB"))
}

fn memory_limit(text: &str) -> Result<Option<u64>, String> {
    if text.eq_ignore_ascii_case("unlimited") { Ok(None) } else { parse_size(text).map(Some) }
}

#[rustfmt::skip]
pub(super) const KEYS: &[Key] = &[
    key!(CAPACITY, flash.capacity, parse_size, show_size,
        "The size that the host sees."),

    key!("geometry.channels", flash.geometry.channels, count, i64::from,
        "Channels. Each carries one transfer at a time."),
    key!("geometry.dies", flash.geometry.dies, count, i64::from,
        "Dies on each channel. Each does one operation at a time."),
    key!("geometry.planes", flash.geometry.planes, count, i64::from,
        "Planes in each die. They are read, programmed and erased together."),
    key!(BLOCKS, flash.geometry.blocks, count, i64::from,
        "Blocks in each plane. Any two of this, capacity and ftl.overprovision give the third."),
    key!(PAGES, flash.geometry.pages, count, i64::from,
        "Pages in each block."),
    key!("geometry.page_size", flash.geometry.page_size, small_size, |n: u32| show_size(n.into()),
        "A multiple of the FTL's mapping unit, which is 4KiB."),

    key!("nand.read", flash.timing.read, duration, show_duration,
        "Sensing a page: the mean over the page types."),
    key!("nand.program", flash.timing.program, duration, show_duration,
        "Programming a page: likewise."),
    key!("nand.erase", flash.timing.erase, duration, show_duration,
        "Erasing a block."),
    key!("nand.transfer", flash.timing.transfer, duration, show_duration,
        "Moving 4KiB over a channel."),
    key!("nand.cell", flash.timing.cell_bits, |text| by_name(CELLS, text), |bits| name_of(CELLS, bits),
        "slc, mlc or tlc: a block's pages take turns at one, two or three types."),
    key!("nand.read_spread", flash.timing.read_spread, parse_share, f64::from,
        "With mlc or tlc, the fastest type senses this share sooner, and the slowest as much later."),
    key!("nand.program_spread", flash.timing.program_spread, parse_share, f64::from,
        "The same for programs."),
    key!("nand.suspend", flash.timing.suspend, |text| by_name(SUSPENDS, text), |what| name_of(SUSPENDS, what),
        "What makes way for reads: none, erase, or all, which is erases and programs."),
    key!("nand.suspend_time", flash.timing.suspend_time, duration, show_duration,
        "Setting such an operation aside."),
    key!("nand.suspend_limit", flash.timing.suspend_limit, count, i64::from,
        "The most reads that one operation makes way for."),
    key!("nand.delay", flash.timing.nand_delay, parse_switch, bool::from,
        "If false, dies and channels take no time."),
    key!("nand.endurance", endurance, count, i64::from,
        "Rated erases of a block. Only SMART's percentage used depends on it."),

    key!("link.bandwidth", flash.timing.link_bandwidth, parse_bandwidth, show_bandwidth,
        "The host link, in each direction, or \"unlimited\"."),

    key!("firmware.command", flash.timing.command, duration, show_duration,
        "The firmware's time for each I/O command. It works on one at a time."),
    key!("firmware.read_delay", flash.timing.read_delay, duration, show_duration,
        "Added to each read, without holding up others."),
    key!("firmware.write_delay", flash.timing.write_delay, duration, show_duration,
        "Added to each write before it is in the cache, likewise."),
    key!("firmware.read_ahead", flash.timing.read_ahead, parse_size, show_size,
        "How far past a sequential read idle dies sense ahead, up to 16MiB; 0 for not at all."),

    key!(OVERPROVISION, overprovision, parse_share, f64::from,
        "The share of raw flash that is hidden from the host."),
    key!("ftl.wear_gap", flash.gc.wear_gap, count_or_none, |gap: Option<u32>| i64::from(gap.unwrap_or(0)),
        "Cold data is moved when erase counts on a die differ by more than this; 0 for never."),

    key!("gc.policy", flash.gc.policy, |text| parse_choice(text, &victim_policies()), String::from,
        "Victim choice: greedy, cost-benefit or fifo; or none, for media that needs no erase."),
    key!("gc.background", flash.gc.background, parse_share, f64::from,
        "An idle die collects while no more than this share of its spare blocks is free."),
    key!("gc.forced", flash.gc.forced, parse_share, f64::from,
        "At or below this share, a die collects and takes no writes."),
    key!("gc.preemptive", flash.gc.preemptive, parse_switch, bool::from,
        "Whether host commands get a die between two NAND operations of GC, or wait for the erase."),
    key!("gc.delay", flash.gc.delay, parse_switch, bool::from,
        "If false, GC takes no time, though it still moves pages."),
    key!("gc.dwpd", dwpd, count_or_none, |dwpd: Option<u32>| i64::from(dwpd.unwrap_or(0)),
        "The drive writes per day that its busy window in an array is to last for; 0 for any burst."),

    key!("cache.size", flash.cache.size, parse_size, show_size,
        "The write cache. With 0, a write completes once it is programmed."),
    key!("cache.protected", flash.cache.protected, parse_switch, bool::from,
        "Whether the cache is durable, so that Flush and FUA need not wait for the NAND."),
    key!("cache.retain", flash.cache.retain, parse_share, f64::from,
        "The share of the cache that stays unprogrammed until more comes or the host flushes."),
    key!("cache.merge", flash.cache.merge, parse_switch, bool::from,
        "Whether writes to one page merge in the cache. If false, each write is programmed."),

    key!("namespace.block_size", block_size, block_size, i64::from,
        "512 or 4096, until the host formats the drive."),

    key!("pmr.size", pmr_size, pmr_size, show_size,
        "The Persistent Memory Region: 0, or a power of two from 4KiB to 1GiB."),

    key!("controller.queues", queues, |text| parse_count(text, 256), i64::from,
        "I/O queue pairs, up to 256."),
    key!("controller.commands", commands, |text| parse_count(text, 16384), i64::from,
        "I/O commands in service, up to 16384. The rest wait in their queues."),

    key!("interrupts.policy", interrupts.policy, |text| by_name(&interrupts::policies(), text),
        |number| name_of(&interrupts::policies(), number),
        "none; nvme, which is standard coalescing and off until it is set; adaptive; or calibrated."),
    key!("interrupts.quiet", interrupts.quiet, duration, show_duration,
        "adaptive and calibrated interrupt after this long without a completion."),
    key!("interrupts.threshold", interrupts.threshold, count, i64::from,
        "They also interrupt once so many completions wait."),
    key!("interrupts.timeout", interrupts.timeout, duration, show_duration,
        "With the threshold, nvme's aggregation time until the host sets its own; 0 for none."),
    key!("interrupts.barrier", interrupts.strict_barrier, |text| by_name(BARRIERS, text), |strict| name_of(BARRIERS, strict),
        "relaxed: a BARRIER interrupts when it completes; strict: when all before it have too."),
    key!("interrupts.out_of_order", interrupts.out_of_order, parse_switch, bool::from,
        "Whether the driver may leave other completions unreaped at an URGENT one's interrupt."),
    key!("interrupts.max_rate", interrupts.max_rate, |text| count_or_none(text).map(Option::unwrap_or_default), i64::from,
        "Storm protection: interrupts in a second on each vector; 0 for no limit."),
    key!("interrupts.pointer_timeout", interrupts.pointer_timeout, duration, show_duration,
        "The longest that a completion waits for an interrupt pointer to be reached."),

    key!("arbitration.policy", arbitration, |text| parse_choice(text, &arbitration::names()), String::from,
        "How the controller chooses among I/O commands: round-robin, by queue; or fair, by flow and weight."),
    key!("arbitration.weights", fairness.weights, Weights::parse, Weights::show,
        "For fair: weights from 1 to 10000 by flow ID, such as 7=300 9=50. The others are 100."),
    key!("arbitration.write_factor", fairness.write_factor, |text| parse_count(text, 100), i64::from,
        "For fair: the cost of a byte written, where a byte read costs 1."),
    key!("arbitration.depth", fairness.depth, count_or_none, |depth: Option<u32>| i64::from(depth.unwrap_or(0)),
        "For fair: the commands that are in the flash at once; 0 for as many as keep it busy, by size."),
    key!("arbitration.shelter", fairness.shelter, parse_switch, bool::from,
        "For fair: whether the flash is kept less than full while a light flow reads."),

    key!("faults.rules", faults, Rules::parse, |rules: Rules| rules.text,
        "I/O commands to fail or delay, such as: op=read lba=0-7 fail=read-error; every=100 delay=5ms"),

    key!("memory.limit", flash.memory_limit, memory_limit,
        |limit: Option<u64>| limit.map_or("unlimited".into(), show_size),
        "The most host memory for this drive's data and map, or \"unlimited\". Writes past it fail."),
    key!("memory.reserve", flash.memory_reserve, parse_size, show_size,
        "Host memory to take at the start, so that first writes are not late. Not used with --state."),
];

/// Finds a key whatever its case, or names the nearest.
pub(super) fn find(name: &str) -> Result<&'static Key, String> {
    let plain = name.trim().to_lowercase().replace('-', "_");
    KEYS.iter().find(|key| key.name == plain).ok_or_else(|| {
        let nearest = nearest(&plain, KEYS.iter().map(|key| key.name));
        format!(
            "there is no profile key {name:?}; did you mean {nearest}? \
             `flashrig profile default` lists them all"
        )
    })
}

/// Like [`find`], for a running drive.
pub(super) fn find_live(name: &str) -> Result<&'static Key, String> {
    let key = find(name)?;
    LIVE.iter().any(|start| key.name.starts_with(start)).then_some(key).ok_or_else(|| {
        let live = LIVE.join(", ").replace(".,", ".*,") + "*";
        format!(
            "{} cannot change while the drive runs, so give it with --set; these can: {live}",
            key.name
        )
    })
}

/// The candidate most like `name`, with or without its section.
pub(super) fn nearest<'a>(name: &str, candidates: impl Iterator<Item = &'a str>) -> &'a str {
    let name: String = name.chars().take(64).collect();
    let likeness = |candidate: &&str| {
        let last = candidate.rsplit('.').next().unwrap_or(candidate);
        let [whole, part] = [candidate, last].map(|text| {
            strsim::normalized_damerau_levenshtein(&name, text) + strsim::jaro(&name, text)
        });
        (1e6 * whole.max(part)) as u64
    };
    candidates.max_by_key(likeness).expect("there are candidates")
}

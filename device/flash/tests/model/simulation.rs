//! Random drives under random concurrent load, judged by a plain byte array.

use std::ops::Range;

use flashrig_flash::{Location, Permit, Precondition, Stats, Suspend, victim_policies};

use super::*;

const DEPTH: usize = 8;

/// A small drive, often as full as is allowed.
pub(crate) fn random_config(random: &mut fastrand::Rng) -> Config {
    let mut config = small(random.u32(1..4), random.u32(8..24), 1 << random.u32(2..5), 1);
    config.geometry.dies = random.u32(1..3);
    config.geometry.planes = random.choice([1, 1, 2]).unwrap();
    config.geometry.page_size = random.choice([4096, 4096, 8192]).unwrap();
    config.gc.policy = random.choice(victim_policies()).unwrap().into();
    if config.gc.policy == "none" && random.bool() {
        config.gc.policy = "greedy".into();
    } else if config.gc.policy == "none" {
        let geometry = &mut config.geometry;
        (geometry.blocks, geometry.pages) = (geometry.blocks * geometry.pages, 1);
        (geometry.planes, geometry.page_size) = (1, 4096);
    }
    config.gc.preemptive = random.bool();
    config.gc.delay = random.u8(..8) > 0;
    config.gc.wear_gap = random.choice([None, Some(1), Some(4)]).unwrap();
    config.timing.cell_bits = random.u32(1..=3);
    config.timing.suspend = random.choice([Suspend::None, Suspend::Erase, Suspend::All]).unwrap();
    config.timing.suspend_limit = random.u32(1..5);
    config.timing.write_delay = Nanos(random.u64(..2) * 7000);
    config.gc.background = random.choice([0.05, 0.5]).unwrap();
    config.cache.size = random.choice([0, 1, 8, 1024]).unwrap() * K4;
    config.cache.protected = random.u8(..4) == 0;
    config.cache.retain = random.choice([0.0, 0.0, 0.5, 0.99]).unwrap();
    config.cache.merge = random.u8(..4) > 0;
    config.timing.read_ahead = random.choice([0, 8 * K4]).unwrap();
    if random.u8(..4) == 0 {
        let timing = &mut config.timing;
        [timing.read, timing.program, timing.erase, timing.transfer] = [Nanos::ZERO; 4];
    }
    config.capacity = config.geometry.stripe_bytes() as u64 * u64::from(config.geometry.blocks);
    while config.validate().is_err() {
        config.capacity -= K4;
    }
    if random.bool() {
        config.capacity = (config.capacity / 2).next_multiple_of(K4);
    }
    config
}

pub(crate) fn random_request(random: &mut fastrand::Rng, capacity: u64) -> Request {
    let grain = random.choice([512, K4]).unwrap();
    let start = random.u64(..capacity / grain) * grain;
    let range = start..capacity.min(start + random.u64(1..=12) * grain);
    match random.u8(..40) {
        0 => Request::Flush,
        1 => Request::Zero { range, fua: random.bool() },
        2..14 => Request::Read(range),
        n => Request::Write { range, fua: n == 14 },
    }
}

pub(crate) fn span(request: &Request) -> Range<usize> {
    match request {
        Request::Read(range) | Request::Write { range, .. } | Request::Zero { range, .. } => {
            range.start as usize..range.end as usize
        }
        _ => 0..0,
    }
}

/// Requests in service never share a byte, though they share pages. `tamper` slips in one write
/// that the array does not hear of.
fn simulate(seed: u64, tamper: bool) -> Result<(Stats, Nanos), String> {
    let mut random = fastrand::Rng::with_seed(seed);
    let config = random_config(&mut random);
    let mut rig = Rig::new(&config);
    let state = random.choice([Precondition::None, Precondition::Fill, Precondition::Steady]);
    rig.flash.precondition(state.unwrap(), seed, |_, _| {}).unwrap();
    let mut expected = vec![0u8; config.capacity as usize];
    let mut in_service: [Option<Request>; DEPTH] = Default::default();

    if seed % 2 == 1 {
        let length = Nanos::micros(random.u64(100..20_000));
        rig.flash.permit_gc(rig.now, Permit::Windows { start: length, length, turns: 3, turn: 1 });
    }
    let mut left = 3000;
    while left > 0 || in_service.iter().any(Option::is_some) {
        let request = random_request(&mut random, config.capacity);
        let forecast = rig.flash.gc_delay(rig.now, 0..config.capacity.min(16 * K4));
        assert_ne!(forecast, Some(Nanos::ZERO));
        let new = span(&request);
        let mut others = in_service.iter().flatten().map(span);
        let is_clear = others.all(|other| other.end <= new.start || new.end <= other.start);
        if let Some(tag) = in_service.iter().position(Option::is_none)
            && is_clear
            && left > 0
        {
            left -= 1;
            rig.submit(tag as Tag, request.clone(), 0xee);
            match request {
                Request::Write { .. } => {
                    random.fill(&mut rig.host.data[tag]);
                    expected[new].copy_from_slice(&rig.host.data[tag]);
                }
                Request::Zero { .. } => expected[new].fill(0),
                _ => {}
            }
            in_service[tag] = Some(request);
            continue;
        }
        let (tag, _, outcome) = rig.wait();
        outcome.unwrap();
        let request = in_service[usize::from(tag)].take().unwrap();
        if matches!(request, Request::Read(_))
            && rig.host.data[usize::from(tag)] != expected[span(&request)]
        {
            return Err(format!("seed {seed}: {request:?} returned other bytes"));
        }
    }

    if tamper {
        rig.run(write(512, 512, false));
    }
    rig.run(Request::Flush);
    let mut places = (0..config.capacity).step_by(4096).map(|offset| rig.flash.locate(offset));
    if !config.cache.protected && places.any(|place| place == Some(Location::Cached)) {
        return Err(format!("seed {seed}: a flush left a page in the cache"));
    }
    rig.flash.permit_gc(rig.now, Permit::Always);
    rig.settle();
    rig.run(read(0, config.capacity));
    if rig.host.data[0] != expected {
        return Err(format!("seed {seed}: the drive ends with other bytes"));
    }
    Ok((rig.flash.stats(), rig.now))
}

#[test]
fn every_read_returns_what_was_written() {
    let seeds = std::env::var("FLASHRIG_SEEDS").map_or(200, |seeds| seeds.parse().unwrap());
    let mut collected = 0;
    for seed in 0..seeds {
        let run = std::panic::catch_unwind(|| simulate(seed, false));
        let (stats, _) = run.unwrap_or_else(|_| panic!("seed {seed} panicked")).unwrap();
        collected += u64::from(stats.gc_pages_moved > 0);
    }
    assert!(collected > seeds * 3 / 4, "only {collected} runs moved pages");
}

#[test]
fn the_checker_sees_one_wrong_sector() {
    assert!(simulate(3, true).unwrap_err().contains("seed 3: the drive ends with other bytes"));
}

#[test]
fn a_seed_repeats_its_run() {
    assert_eq!(simulate(5, false), simulate(5, false));
    assert_ne!(simulate(5, false), simulate(6, false));
}

//! Seeded power cuts under load, judged by a model that knows only what the host was told.

use flashrig_flash::Precondition;

use super::simulation::{random_config, random_request, span};
use super::*;

const DEPTH: usize = 8;

/// What one sector may hold. Each write fills its sectors with a stamp of its own, and 0 is zeros.
#[derive(Clone, Default)]
struct Sector {
    /// Stamps in the order written, each with the tick at which its write completed. The first is
    /// durable, and older ones are dropped.
    history: Vec<(u32, u64)>,
}

#[derive(Debug, Default)]
struct Tally {
    cuts: u64,
    during_gc: u64,
    during_recovery: u64,
    /// Sectors whose completed write was lost, and cuts that lost one but kept a later one.
    lost: u64,
    out_of_order: u64,
}

struct Run {
    rig: Rig,
    random: fastrand::Rng,
    sectors: Vec<Sector>,
    /// Each request with its stamp and the tick of its submission.
    in_service: [Option<(Request, u32, u64)>; DEPTH],
    tick: u64,
    /// Whether the checker takes every completed write for durable.
    trusts_cache: bool,
}

fn sectors_of(request: &Request) -> std::ops::Range<usize> {
    span(request).start / 512..span(request).end / 512
}

impl Run {
    fn submit(&mut self) {
        let request = random_request(&mut self.random, self.rig.flash.config().capacity);
        let new = sectors_of(&request);
        let mut others = self.in_service.iter().flatten().map(|other| sectors_of(&other.0));
        let is_clear = others.all(|other| other.end <= new.start || new.end <= other.start);
        let Some(tag) = self.in_service.iter().position(Option::is_none).filter(|_| is_clear)
        else {
            return;
        };
        self.tick += 1;
        let stamp = if matches!(request, Request::Write { .. }) { self.tick as u32 } else { 0 };
        self.rig.submit(tag as Tag, request.clone(), 0);
        if !matches!(request, Request::Read(_) | Request::Flush) {
            self.rig.host.data[tag] = stamp.to_le_bytes().repeat(new.len() * 128);
            self.sectors[new].iter_mut().for_each(|sector| sector.history.push((stamp, u64::MAX)));
        }
        self.in_service[tag] = Some((request, stamp, self.tick));
    }

    fn completed(&mut self, tag: Tag) {
        let (request, stamp, submitted) = self.in_service[usize::from(tag)].take().unwrap();
        self.tick += 1;
        match request {
            Request::Flush => {
                for Sector { history } in &mut self.sectors {
                    history.drain(
                        ..history.iter().rposition(|write| write.1 < submitted).unwrap_or(0),
                    );
                }
            }
            Request::Write { fua, .. } | Request::Zero { fua, .. } => {
                for Sector { history } in &mut self.sectors[sectors_of(&request)] {
                    *history.last_mut().unwrap() = (stamp, self.tick);
                    if fua || self.trusts_cache {
                        history.drain(..history.len() - 1);
                    }
                }
            }
            _ => {}
        }
    }

    fn cut(&mut self, tally: &mut Tally) -> Result<(), String> {
        let cut = self.rig.flash.power_cut(self.random.u64(..), self.random.u32(..3)).unwrap();
        self.in_service = Default::default();
        tally.cuts += 1;
        tally.during_gc += u64::from(cut.during_gc);
        tally.during_recovery += u64::from(cut.interrupted_recoveries > 0);

        self.rig.run(read(0, self.rig.flash.config().capacity));
        let (mut first_lost, mut last_kept) = (u64::MAX, 0);
        for (number, bytes) in self.rig.host.data[0].chunks(512).enumerate() {
            let stamp = u32::from_le_bytes(bytes[..4].try_into().unwrap());
            let history = &mut self.sectors[number].history;
            let place = history.iter().rposition(|write| write.0 == stamp);
            let Some(place) = place.filter(|_| bytes[4..] == bytes[..508]) else {
                return Err(format!("sector {number} holds {stamp}, and may hold {history:?}"));
            };
            if let Some(&(_, completed)) = history.get(place + 1).filter(|next| next.1 < u64::MAX) {
                tally.lost += 1;
                first_lost = first_lost.min(completed);
            }
            last_kept = last_kept.max(u64::from(stamp));
            *history = vec![(stamp, 0)];
        }
        tally.out_of_order += u64::from(last_kept > first_lost);
        Ok(())
    }
}

fn simulate(seed: u64, cuts: u32, too_trusting: bool, tally: &mut Tally) -> Result<(), String> {
    let mut random = fastrand::Rng::with_seed(seed);
    let config = random_config(&mut random);
    let mut rig = Rig::new(&config);
    let state = random.choice([Precondition::None, Precondition::Steady]).unwrap();
    rig.flash.precondition(state, seed, |_, _| {}).unwrap();
    let sectors = vec![Sector { history: vec![(0, 0)] }; config.capacity as usize / 512];
    let trusts_cache = too_trusting || config.cache.protected || config.cache.size == 0;
    let mut run =
        Run { rig, random, sectors, in_service: Default::default(), tick: 0, trusts_cache };
    for _ in 0..cuts {
        for _ in 0..run.random.u32(1..600) {
            run.submit();
            if run.rig.flash.next_deadline() != Nanos::NEVER {
                run.rig.step();
            }
            for (tag, _, outcome) in std::mem::take(&mut run.rig.host.done) {
                outcome.unwrap();
                run.completed(tag);
            }
        }
        run.cut(tally).map_err(|fault| format!("seed {seed}: {fault}"))?;
    }
    Ok(())
}

#[test]
fn two_thousand_cuts_lose_nothing_durable_and_invent_nothing() {
    cut_twenty_times(100);
}

mod long {
    #[test]
    fn ten_thousand_cuts_lose_nothing_durable_and_invent_nothing() {
        super::cut_twenty_times(500);
    }
}

fn cut_twenty_times(seeds: u64) {
    let seeds = std::env::var("FLASHRIG_SEEDS").map_or(seeds, |seeds| seeds.parse().unwrap());
    let mut tally = Tally::default();
    for seed in 0..seeds {
        let run = std::panic::AssertUnwindSafe(|| simulate(seed, 20, false, &mut tally));
        std::panic::catch_unwind(run).unwrap_or_else(|_| panic!("seed {seed} panicked")).unwrap();
    }
    println!("{tally:?}");
    let rare = tally.during_gc.min(tally.during_recovery).min(tally.lost).min(tally.out_of_order);
    assert!(rare > tally.cuts / 50, "{tally:?}");
}

#[test]
fn the_checker_sees_a_lost_write() {
    let mut runs = (0..20).map(|seed| simulate(seed, 20, true, &mut Tally::default()));
    assert!(runs.find_map(Result::err).unwrap().contains("may hold"));
}

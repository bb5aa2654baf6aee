//! The rule of the log-structured file system's cleaner: the block with the highest
//! `age * (1 - u) / (1 + u)`, where `u` is its valid share and its age counts from when it filled.

use super::{VictimPolicy, slot};

/// One choice weighs at most this many candidates, in rotation, so that it never stalls the drive.
const WINDOW: usize = 8192;

pub(super) struct CostBenefit {
    pages: f64,
    candidates: Vec<Candidate>,
    /// Each block's place in `candidates`.
    places: Vec<u32>,
    cursor: usize,
}

struct Candidate {
    block: u32,
    valid: u32,
    sealed_at: u64,
}

impl CostBenefit {
    pub(super) fn new(pages: u32) -> Self {
        Self { pages: pages.into(), candidates: Vec::new(), places: Vec::new(), cursor: 0 }
    }

    fn score(&self, place: usize, age: u64) -> f64 {
        let Candidate { valid, sealed_at, .. } = self.candidates[place];
        let valid = f64::from(valid);
        (age.saturating_sub(sealed_at) as f64 + 1.0) * (self.pages - valid) / (self.pages + valid)
    }
}

impl VictimPolicy for CostBenefit {
    fn sealed(&mut self, block: u32, valid: u32, age: u64) {
        *slot(&mut self.places, block) = self.candidates.len() as u32;
        self.candidates.push(Candidate { block, valid, sealed_at: age });
    }

    fn invalidated(&mut self, block: u32, valid: u32) {
        self.candidates[self.places[block as usize] as usize].valid = valid;
    }

    fn remove(&mut self, block: u32) {
        let place = self.places[block as usize];
        self.candidates.swap_remove(place as usize);
        if let Some(moved) = self.candidates.get(place as usize) {
            self.places[moved.block as usize] = place;
        }
    }

    fn take(&mut self, age: u64) -> Option<u32> {
        let count = self.candidates.len();
        let start = self.cursor.min(count);
        let window = (start..count).chain(0..start).take(WINDOW);
        let scored = window.map(|place| (self.score(place, age), place));
        let (_, best) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
        self.cursor = (start + WINDOW) % count;
        let victim = self.candidates[best].block;
        self.remove(victim);
        Some(victim)
    }
}

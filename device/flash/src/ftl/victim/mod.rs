//! Which block to collect. To add a policy, add a file and a line to [`POLICIES`].

mod cost_benefit;
mod fifo;
mod greedy;

/// Chooses among the full blocks of one die. Blocks are numbered from 0 within the die, and
/// `age` is the number of pages that the host has written to the drive.
pub(crate) trait VictimPolicy: Send {
    /// A block is full, and becomes a candidate.
    fn sealed(&mut self, block: u32, valid: u32, age: u64);

    /// A candidate lost one page, and has `valid` left.
    fn invalidated(&mut self, block: u32, valid: u32);

    /// Says that [`Self::invalidated`] will soon be called, which changes no result.
    fn prefetch(&self, _block: u32) {}

    /// A candidate is taken away, to level wear.
    fn remove(&mut self, block: u32);

    /// Removes and returns a candidate, if there is any. One without garbage will do, as long as
    /// repeated calls reach the others.
    fn take(&mut self, age: u64) -> Option<u32>;
}

/// Makes a policy for blocks of so many pages.
pub(crate) type Constructor = fn(u32) -> Box<dyn VictimPolicy>;

/// For media whose blocks are single pages. A victim then holds nothing to move.
pub(crate) const NONE: &str = "none";

const POLICIES: &[(&str, Constructor)] = &[
    ("greedy", |pages| Box::new(greedy::Greedy::new(pages))),
    ("cost-benefit", |pages| Box::new(cost_benefit::CostBenefit::new(pages))),
    ("fifo", |_| Box::<fifo::Fifo>::default()),
    (NONE, |pages| Box::new(greedy::Greedy::new(pages))),
];

/// The names that [`GcConfig::policy`](crate::GcConfig::policy) takes.
pub fn victim_policies() -> Vec<&'static str> {
    POLICIES.iter().map(|&(name, _)| name).collect()
}

pub(crate) fn named(name: &str) -> Option<Constructor> {
    POLICIES.iter().find(|policy| policy.0 == name).map(|policy| policy.1)
}

/// A block's element of a table that grows with the blocks in use.
fn slot<T: Clone + Default>(table: &mut Vec<T>, block: u32) -> &mut T {
    if table.len() <= block as usize {
        table.resize(block as usize + 1, T::default());
    }
    &mut table[block as usize]
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Block 0 is the oldest and nearly full, 1 is old and half full, and 2 is new and emptiest.
    fn order(name: &str) -> Vec<u32> {
        let mut policy = named(name).unwrap()(16);
        policy.sealed(0, 15, 0);
        policy.sealed(1, 8, 100);
        policy.sealed(2, 9, 990);
        (6..9).rev().for_each(|valid| policy.invalidated(2, valid));
        std::iter::from_fn(|| policy.take(1000)).collect()
    }

    #[test]
    fn each_policy_has_its_own_order() {
        assert_eq!(order("greedy"), [2, 1, 0]);
        assert_eq!(order("cost-benefit"), [1, 0, 2]);
        assert_eq!(order("fifo"), [0, 1, 2]);
    }
}

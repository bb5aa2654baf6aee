//! The weights of flows, as `arbitration.weights` writes them: `7=300 9=50`.

use std::collections::BTreeMap;

/// The range and the default of a cgroup's `io.weight`.
const MOST: u16 = 10_000;
const DEFAULT: u16 = 100;

/// By flow ID, those that differ from the default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Weights(BTreeMap<u16, u16>);

impl Weights {
    pub(crate) fn of(&self, flow: u16) -> u16 {
        self.0.get(&flow).copied().unwrap_or(DEFAULT)
    }

    /// None if there is no such weight.
    pub(crate) fn set(&mut self, flow: u16, weight: u16) -> Option<()> {
        match weight {
            DEFAULT => self.0.remove(&flow),
            1..=MOST => self.0.insert(flow, weight),
            _ => return None,
        };
        Some(())
    }

    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let mut weights = Self::default();
        for pair in text.split([' ', ',']).filter(|pair| !pair.is_empty()) {
            let numbers =
                pair.split_once('=').and_then(|it| it.0.parse().ok().zip(it.1.parse().ok()));
            numbers.and_then(|(flow, weight)| weights.set(flow, weight)).ok_or_else(|| {
                format!("{pair:?} is not FLOW=WEIGHT, with a flow of 0 to 65535 and a weight of 1 to {MOST}")
            })?;
        }
        Ok(weights)
    }

    pub(crate) fn show(self) -> String {
        Vec::from_iter(self.0.iter().map(|(flow, weight)| format!("{flow}={weight}"))).join(" ")
    }
}

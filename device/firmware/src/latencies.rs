//! The distribution of the commands' modelled latencies, for an owner that sees no completions.

use flashrig_flash::Nanos;
use hdrhistogram::Histogram;

use crate::firmware::Firmware;

/// The latencies of one kind of command, to three digits.
#[derive(Clone, Debug)]
pub struct Latencies(Histogram<u64>);

impl Latencies {
    fn new() -> Self {
        // A fault rule can delay a command by an hour, which is under 2^42 ns.
        Self(Histogram::new_with_max(1 << 43, 3).expect("the bounds are valid"))
    }

    #[inline(never)]
    pub(crate) fn record(&mut self, latency: Nanos) {
        self.0.saturating_record(latency.0);
    }

    pub(crate) fn clear(&mut self) {
        self.0.reset();
    }

    /// The latency that this share of the commands stayed within; zero if there were none.
    pub fn quantile(&self, share: f64) -> Nanos {
        Nanos(self.0.value_at_quantile(share))
    }
}

impl Firmware {
    /// Keeps the latencies of the reads and writes that its counters count from now on.
    pub fn keep_latencies(&mut self) {
        self.health.latencies = Some(Box::new([Latencies::new(), Latencies::new()]));
    }

    /// Those of the reads and of the writes, if they are [kept](Self::keep_latencies).
    pub fn latencies(&self) -> Option<&[Latencies; 2]> {
        self.health.latencies.as_deref()
    }
}

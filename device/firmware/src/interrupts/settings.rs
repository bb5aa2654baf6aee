//! What a vector is told: by the profile, by `ctl`, or by its host through a vendor feature.

use flashrig_flash::Nanos;
use flashrig_nvme::features::InterruptSetting;

use super::POLICIES;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Settings {
    /// An index into [`POLICIES`].
    pub(crate) policy: u32,
    /// A burst has ended after this long without a completion.
    pub(crate) quiet: Nanos,
    /// The most completions that share an interrupt.
    pub(crate) threshold: u32,
    /// Standard coalescing's time, in place of the host's; 0 for none.
    pub(crate) timeout: Nanos,
    pub(crate) strict_barrier: bool,
    pub(crate) out_of_order: bool,
    /// Interrupts in a second; 0 for no limit.
    pub(crate) max_rate: u32,
    pub(crate) pointer_timeout: Nanos,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            policy: 1,
            quiet: Nanos::micros(6),
            threshold: 32,
            timeout: Nanos::ZERO,
            strict_barrier: true,
            out_of_order: false,
            max_rate: 0,
            pointer_timeout: Nanos::micros(1_000_000),
        }
    }
}

impl Settings {
    /// The limits keep the longest wait well below a host's usual time-out of 30 s.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let require = |holds: bool, message| if holds { Ok(()) } else { Err(message) };
        require((self.policy as usize) < POLICIES.len(), "there is no such interrupts.policy")?;
        require((1..=10_000_000).contains(&self.quiet.0), "interrupts.quiet must be 1ns to 10ms")?;
        require((1..=1024).contains(&self.threshold), "interrupts.threshold must be 1 to 1024")?;
        require(self.timeout.0 <= 100_000_000, "interrupts.timeout must be 100ms at most")?;
        require(
            matches!(self.max_rate, 0 | 10..=10_000_000),
            "interrupts.max_rate must be 0, or 10 to 10000000",
        )?;
        require(
            (1000..=4_000_000_000).contains(&self.pointer_timeout.0),
            "interrupts.pointer_timeout must be 1us to 4s",
        )
    }

    pub(crate) fn get(&self, setting: InterruptSetting) -> Option<u32> {
        Some(match setting {
            InterruptSetting::POLICY => self.policy,
            InterruptSetting::QUIET => self.quiet.0 as u32,
            InterruptSetting::THRESHOLD => self.threshold,
            InterruptSetting::TIMEOUT => self.timeout.0 as u32,
            InterruptSetting::STRICT_BARRIER => self.strict_barrier.into(),
            InterruptSetting::OUT_OF_ORDER => self.out_of_order.into(),
            InterruptSetting::MAX_RATE => self.max_rate,
            InterruptSetting::POINTER_TIMEOUT => self.pointer_timeout.0 as u32,
            _ => return None,
        })
    }

    /// None if there is no such setting or value.
    pub(crate) fn with(mut self, setting: InterruptSetting, value: u32) -> Option<Self> {
        let (time, switch) = (Nanos(value.into()), (value < 2).then_some(value == 1));
        match setting {
            InterruptSetting::POLICY => self.policy = value,
            InterruptSetting::QUIET => self.quiet = time,
            InterruptSetting::THRESHOLD => self.threshold = value,
            InterruptSetting::TIMEOUT => self.timeout = time,
            InterruptSetting::STRICT_BARRIER => self.strict_barrier = switch?,
            InterruptSetting::OUT_OF_ORDER => self.out_of_order = switch?,
            InterruptSetting::MAX_RATE => self.max_rate = value,
            InterruptSetting::POINTER_TIMEOUT => self.pointer_timeout = time,
            _ => return None,
        }
        self.check().ok().map(|()| self)
    }
}

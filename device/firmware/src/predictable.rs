//! When the drive may collect, as its hosts have asked: in its turn in an array, or outside the
//! deterministic windows of Predictable Latency Mode. Both belong to the drive's one NVM Set, so
//! they outlast a controller's reset, but not a power cut.

use flashrig_flash::{Nanos, PAGE, Permit, WindowFormula};
use flashrig_nvme::Status;
use flashrig_nvme::predictable::{ArrayCdw11, Events, SetLog, Thresholds, Window};

use crate::firmware::Firmware;

/// The ID of the NVM Set, and of its Endurance Group.
pub(crate) const SET: u16 = 1;

const MILLISECOND: u64 = 1_000_000;
const LONGEST_DETERMINISTIC: Nanos = Nanos(60_000 * MILLISECOND);
/// Reads do not disturb this flash, so a window has room for any number.
const READS: u64 = u64::MAX;

/// A deterministic window that a host has asked for, with the counters at its start.
#[derive(Clone, Copy)]
struct Deterministic {
    ends: Nanos,
    units: u64,
    pages_before: u64,
    reads_before: u64,
}

#[derive(Default)]
pub(crate) struct Predictable {
    pub(crate) is_enabled: bool,
    pub(crate) thresholds: Thresholds,
    /// Those that the host has yet to read, and the warnings that this window has had.
    pub(crate) events: Events,
    warned: Events,
    deterministic: Option<Deterministic>,
    /// The busy window, if the drive is in an array.
    pub(crate) busy_window: Option<Nanos>,
    /// The flash's count, when it was last looked at.
    broken_contracts: u64,
}

impl Predictable {
    /// When the time of a deterministic window next calls for an event.
    #[inline]
    pub(crate) fn next_deadline(&self) -> Nanos {
        let Some(Deterministic { ends, .. }) = self.deterministic else { return Nanos::NEVER };
        let notice = self.thresholds.milliseconds.saturating_mul(MILLISECOND);
        if self.warned.time_warning() || notice == 0 {
            return ends;
        }
        Nanos(ends.0.saturating_sub(notice) + 1)
    }
}

impl Firmware {
    pub(crate) fn program_unit(&self) -> u64 {
        let geometry = &self.profile.flash.geometry;
        u64::from(geometry.planes) * u64::from(geometry.page_size)
    }

    fn formula(&self) -> WindowFormula {
        WindowFormula::of(&self.profile.flash).expect("the profile is valid")
    }

    /// Takes a place in an array, or leaves it. So many drives as there is parity share a turn.
    pub(crate) fn join_array(
        &mut self,
        place: ArrayCdw11,
        window_micros: u32,
        start_micros: u64,
    ) -> Result<(), Status> {
        let [parity, width, index] = [place.parity(), place.width(), place.index()].map(u32::from);
        let start = start_micros.checked_mul(1000).filter(|&start| start < 1 << 62);
        let mut permit = Permit::Always;
        if width != 0 {
            let is_valid = (1..width).contains(&parity) && index < width;
            let start = Nanos(start.filter(|_| is_valid).ok_or(Status::INVALID_FIELD)?);
            let (turns, turn) = (width.div_ceil(parity), index / parity);
            let length = match window_micros {
                0 => self.profile.busy_window(turns),
                micros => Nanos::micros(micros.into()),
            };
            permit = Permit::Windows { start, length, turns, turn };
        }
        self.predictable.busy_window =
            if let Permit::Windows { length, .. } = permit { Some(length) } else { None };
        self.predictable.deterministic = None;
        self.flash.permit_gc(self.now, permit);
        Ok(())
    }

    pub(crate) fn enable_predictable(&mut self, is_enabled: bool, thresholds: Thresholds) {
        if !is_enabled {
            self.end_deterministic();
            self.predictable.events = Events::new();
        }
        (self.predictable.is_enabled, self.predictable.thresholds) = (is_enabled, thresholds);
        self.predictable.broken_contracts = self.flash.total_stats().broken_contracts;
    }

    pub(crate) fn begin_deterministic(&mut self) {
        if self.predictable.deterministic.is_none() {
            self.flash.permit_gc(self.now, Permit::Never);
            self.predictable.warned = Events::new();
            self.predictable.deterministic = Some(Deterministic {
                ends: self.now + LONGEST_DETERMINISTIC,
                units: self.flash.headroom().min(self.typical_units()),
                pages_before: self.pages_written(),
                reads_before: self.reads(),
            });
        }
    }

    pub(crate) fn end_deterministic(&mut self) {
        if self.predictable.deterministic.take().is_some() {
            self.flash.permit_gc(self.now, Permit::Always);
        }
    }

    /// Whether a deterministic window has begun, and the last steps of GC have yet to end.
    pub(crate) fn is_settling(&self) -> bool {
        self.predictable.deterministic.is_some()
            && self.flash.dies(self.now).any(|die| die.is_collecting)
    }

    pub(crate) fn window(&self) -> Window {
        match self.flash.gc_window(self.now) {
            _ if !self.predictable.is_enabled && self.predictable.busy_window.is_none() => {
                Window::OFF
            }
            (opens, _) if opens > self.now => Window::DETERMINISTIC,
            _ => Window::NON_DETERMINISTIC,
        }
    }

    fn reads(&self) -> u64 {
        self.health.lifetime(self.now).reads
    }

    fn pages_written(&self) -> u64 {
        self.flash.total_stats().host_pages_written
    }

    /// What fits between the two GC watermarks.
    fn typical_units(&self) -> u64 {
        let formula = self.formula();
        (formula.share * formula.spare).round() as u64 / self.program_unit()
    }

    /// The reads, the writes and the time that are left of a deterministic window.
    fn estimates(&self, window: Deterministic) -> (u64, u64, Nanos) {
        let written = (self.pages_written() - window.pages_before) * PAGE as u64;
        (
            READS - (self.reads() - window.reads_before),
            window.units.saturating_sub(written.div_ceil(self.program_unit())),
            window.ends.max(self.now) - self.now,
        )
    }

    pub(crate) fn predictable_log(&self) -> SetLog {
        let (formula, mut log) = (self.formula(), SetLog::default());
        let milliseconds = |seconds: f64| (seconds * 1e3).ceil() as u64;
        (log.status, log.events) = (self.window(), self.predictable.events.into());
        (log.reads_typical, log.writes_typical) = (READS, self.typical_units());
        log.time_maximum = LONGEST_DETERMINISTIC.0 / MILLISECOND;
        log.ndwin_minimum_high = milliseconds(formula.share * formula.spare / formula.cleaning());
        log.ndwin_minimum_low = milliseconds(formula.collection());
        if log.status == Window::DETERMINISTIC {
            let (reads, writes, time) = match self.predictable.deterministic {
                Some(window) => self.estimates(window),
                None => (READS, self.flash.headroom(), self.flash.gc_window(self.now).0 - self.now),
            };
            (log.reads_estimate, log.writes_estimate) = (reads, writes);
            log.time_estimate = time.0 / MILLISECOND;
        }
        log
    }

    /// Notes the events that are due, and ends a deterministic window that is used up.
    #[inline(never)]
    pub(crate) fn watch_predictable(&mut self) {
        let broken = self.flash.total_stats().broken_contracts;
        let before = std::mem::replace(&mut self.predictable.broken_contracts, broken);
        let mut new = Events::new().with_excursion(broken > before);
        if let Some(window) = self.predictable.deterministic {
            let (reads, writes, time) = self.estimates(window);
            let Predictable { thresholds, warned, .. } = &mut self.predictable;
            let warnings = Events::new()
                .with_reads_warning(reads < thresholds.reads)
                .with_writes_warning(writes < thresholds.writes)
                .with_time_warning(time.0 < thresholds.milliseconds.saturating_mul(MILLISECOND));
            new = Events::from(new.into_bits() | warnings.into_bits() & !warned.into_bits());
            *warned = Events::from(warned.into_bits() | warnings.into_bits());
            new.set_exceeded(writes == 0 || time == Nanos::ZERO);
            if new.exceeded() || new.excursion() {
                self.end_deterministic();
            }
        }
        let (old, new) = (self.predictable.events.into_bits(), new.into_bits());
        self.predictable.events = Events::from(old | new);
        if new & !old & self.predictable.thresholds.enabled != 0 {
            self.announce_predictable();
        }
    }
}

//! The members' turns to collect: programs them, follows them on the host's clock, and adapts
//! their length (section 7.2 of the paper).

use flashrig_drive::{Clock, Drive, Nanos};
use flashrig_nvme::Command;
use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::features::Feature;
use flashrig_nvme::predictable::ArrayCdw11;

use crate::assemble::refuse;
use crate::layout::{Set, count, each};
use crate::member::Member;
use crate::{Array, Error, MAX_WIDTH, Policy, Window};

const SHORTEST: Nanos = Nanos::micros(1000);
const LONGEST: Nanos = Nanos::micros(3_600_000_000);
const LONGEST_ADAPTIVE: Nanos = Nanos::micros(60_000_000);
/// New turns start this far ahead, so that every drive has been told, and has ended its steps.
const NOTICE: Nanos = Nanos::micros(20_000);
/// An adaptive window grows by 10 ms in each 50 ms.
const TIME_PER_GROWTH: u64 = 5;
/// How often the drives are asked whether they still have their turns, which a power cut takes.
const CHECK: Nanos = Nanos::micros(1_000_000);

/// On the host's clock.
#[derive(Clone, Default)]
struct Turns {
    start: Nanos,
    length: Nanos,
    /// The members in their order. So many as the array can spare share a turn.
    order: Vec<usize>,
    sharing: usize,
}

impl Turns {
    /// The turn at `now`, counted on over all cycles.
    fn number(&self, now: Nanos) -> Option<u64> {
        now.0.checked_sub(self.start.0)?.checked_div(self.length.0)
    }

    fn in_cycle(&self) -> u64 {
        self.order.len().div_ceil(self.sharing) as u64
    }

    fn members(&self, number: u64) -> &[usize] {
        self.order
            .chunks(self.sharing)
            .nth((number % self.in_cycle()) as usize)
            .expect("it is in the cycle")
    }
}

#[derive(Default)]
pub(crate) struct Windows {
    choice: Window,
    turns: Turns,
    /// Those that hold until `turns` start.
    before: Turns,
    /// What each member's clock is ahead of the host's.
    offsets: [i64; MAX_WIDTH],
    computed: Nanos,
    next_check: Nanos,
    /// The array's counts when the window last adapted.
    reads: u64,
    rows_over_parity: u64,
    /// What was seen before this belongs to a longer window.
    heeds_from: Nanos,
}

impl Windows {
    pub(crate) fn length(&self) -> Nanos {
        self.turns.length
    }

    pub(crate) fn is_adaptive(&self) -> bool {
        self.choice == Window::Adaptive
    }

    fn at(&self, now: Nanos) -> &Turns {
        if now < self.turns.start { &self.before } else { &self.turns }
    }

    pub(crate) fn busy(&self, now: Nanos) -> Set {
        let turns = self.at(now);
        turns
            .number(now)
            .map_or(0, |number| turns.members(number).iter().map(|index| 1 << index).sum())
    }
}

pub(crate) fn check(window: Window, policy: Policy) -> Result<(), Error> {
    match window {
        Window::Computed => Ok(()),
        Window::Adaptive if policy != Policy::Ioda => {
            refuse("only the policy ioda can adapt its window".into())
        }
        _ if !policy.takes_turns() => refuse(format!("the policy {} has no window", policy.name())),
        Window::Fixed(length) if !(SHORTEST..=LONGEST).contains(&length) => {
            refuse("a window lasts from 1ms to an hour".into())
        }
        _ => Ok(()),
    }
}

/// The member's window, which is zero outside an array. None if it lacks the extension.
pub(crate) fn in_force<D: Drive>(member: &mut Member<D>, now: Nanos) -> Option<Nanos> {
    // Another maker's drive may have its own meaning for the feature.
    member.log(now)?;
    let (opcode, cdw10) = (AdminOpcode::GET_FEATURES.0, Feature::ARRAY.0.into());
    let micros = member.admin(now, Command { opcode, cdw10, ..Command::default() }, &mut [])?;
    Some(Nanos::micros(micros.into()))
}

impl<D: Drive> Array<D> {
    /// Changes the busy window while the array runs.
    pub fn set_window(&mut self, window: Window, clock: &mut impl Clock) -> Result<(), Error> {
        check(window, self.policy)?;
        if self.windows.is_none() {
            return refuse(format!("the policy {} has no window", self.policy.name()));
        }
        self.start_windows(window, clock);
        Ok(())
    }

    pub(crate) fn start_windows(&mut self, choice: Window, clock: &mut impl Clock) {
        if !self.policy.takes_turns() {
            // A server that was killed may have left some.
            return self.end_windows();
        }
        self.windows.get_or_insert_default().choice = choice;
        self.measure_clocks(clock);
        self.members_changed();
    }

    pub(crate) fn end_windows(&mut self) {
        self.windows = None;
        for index in each(self.members.present) {
            let member = self.members.get(index).expect("it is present");
            if in_force(member, self.now).is_some_and(|window| window > Nanos::ZERO) {
                member.admin(self.now, Command::set_array(ArrayCdw11::new(), 0, 0), &mut []);
            }
        }
    }

    /// Drives whose clocks cannot be told apart get the same offset, as those of one process must,
    /// so that their turns do not overlap by the error of the measurement.
    pub(crate) fn measure_clocks(&mut self, clock: &mut impl Clock) {
        let Some(windows) = &mut self.windows else { return };
        let mut first: Option<(i64, i64)> = None;
        for index in each(self.members.present) {
            let (member, asked) = (self.members.get(index).expect("it is present"), clock.now());
            let Some(log) = member.log(asked) else { continue };
            let offset = |host: Nanos| (log.drive_ns as i64).wrapping_sub(host.0 as i64);
            let own = (offset(clock.now()), offset(asked));
            let first = *first.get_or_insert(own);
            let (least, most) = if own.0 <= first.1 && first.0 <= own.1 { first } else { own };
            windows.offsets[index] = least.midpoint(most);
        }
        self.now = clock.now();
    }

    /// Deals the turns anew.
    pub(crate) fn members_changed(&mut self) {
        let Some(Windows { choice, turns, .. }) = &self.windows else { return };
        let (choice, start) =
            (*choice, if turns.order.is_empty() { self.now } else { self.now + NOTICE });
        if let Window::Fixed(length) = choice {
            return self.program(start, length);
        }
        self.program(start, Nanos::ZERO);
        let own = each(self.members.present)
            .filter_map(|index| in_force(self.members.get(index)?, self.now));
        let computed = own.min().unwrap_or(SHORTEST).max(SHORTEST);
        self.windows.as_mut().expect("it has some").computed = computed;
        self.program(start, computed);
    }

    /// The first turn goes to whoever is next, so that frequent changes starve no drive.
    fn program(&mut self, start: Nanos, length: Nanos) {
        let (now, present) = (self.now, self.members.present);
        let windows = self.windows.as_mut().expect("it has some");
        windows.before = windows.at(now).clone();
        let last = windows.before.number(Nanos(start.0.saturating_sub(1)));
        let next = last.map_or(0, |number| windows.before.members(number + 1)[0]);
        let mut order = Vec::from_iter(each(present));
        order.sort_by_key(|&index| index < next);
        let spare = self.layout.parity.saturating_sub(self.layout.width - count(present));
        let (sharing, length) = (spare.max(1), Nanos::micros(length.0 / 1000));
        for (place, &index) in order.iter().enumerate() {
            let place = ArrayCdw11::new()
                .with_parity(sharing as u8)
                .with_width(order.len() as u8)
                .with_index(place as u8);
            let own_start = start.0.saturating_add_signed(windows.offsets[index]) / 1000;
            let command = Command::set_array(place, (length.0 / 1000) as u32, own_start);
            self.members.get(index).expect("it is present").admin(now, command, &mut []);
        }
        let length = if order.is_empty() { Nanos::ZERO } else { length };
        (windows.turns, windows.next_check) =
            (Turns { start, length, order, sharing }, now + CHECK);
    }

    pub(crate) fn tend_windows(&mut self) {
        let (now, counters) = (self.now, self.counters);
        let Some(windows) = self.windows.as_mut().filter(|it| now >= it.turns.start) else {
            return;
        };
        if now >= windows.next_check {
            return self.check_windows();
        }
        let Some(number) =
            windows.turns.number(now + Nanos(NOTICE.0 / 2)).filter(|_| windows.is_adaptive())
        else {
            return;
        };
        let Turns { start, length, .. } = windows.turns;
        let seen = std::mem::replace(&mut windows.rows_over_parity, counters.rows_over_parity);
        if now < windows.heeds_from {
            return;
        }
        if counters.rows_over_parity > seen {
            let half = Nanos(length.0 / 2).max(windows.computed);
            // One cycle gives each drive its turn to make up for what it has missed.
            windows.heeds_from = now + NOTICE + Nanos(half.0 * windows.turns.in_cycle());
            if half < length {
                self.program(now + NOTICE, half);
            }
        } else if length < LONGEST_ADAPTIVE && counters.member_reads > windows.reads {
            // Only reads can tell that a window is too long, so it does not grow without them.
            let turn_ends = start + Nanos(length.0 * (number + 1));
            if turn_ends < now + NOTICE.max(Nanos(length.0 / 2)) {
                windows.reads = counters.member_reads;
                let growth = Nanos((turn_ends - start).min(length + NOTICE).0 / TIME_PER_GROWTH);
                self.program(turn_ends, (length + growth).min(LONGEST_ADAPTIVE));
            }
        }
    }

    /// Programs the turns again if a drive has forgotten them, and else follows the drives' clock.
    #[cold]
    fn check_windows(&mut self) {
        let (now, windows) = (self.now, self.windows.as_mut().expect("it has some"));
        windows.next_check = now + CHECK;
        let (mut drift, mut has_forgotten) = (None, false);
        for index in each(self.members.present) {
            let member = self.members.get(index).expect("it is present");
            if drift.is_none()
                && let Some(log) = member.log(now)
            {
                drift = Some(
                    (log.drive_ns as i64)
                        .wrapping_sub(now.0 as i64)
                        .wrapping_sub(windows.offsets[index]),
                );
            }
            has_forgotten |= in_force(member, now) == Some(Nanos::ZERO);
        }
        // Less than this may be the time that the question took.
        if let Some(drift) = drift.filter(|drift| drift.unsigned_abs() > SHORTEST.0) {
            windows.offsets.iter_mut().for_each(|offset| *offset = offset.wrapping_add(drift));
            windows.turns.start.0 =
                windows.turns.start.0.saturating_add_signed(drift.wrapping_neg());
        }
        if has_forgotten {
            let length = windows.length();
            self.program(now + NOTICE, length);
        }
    }
}

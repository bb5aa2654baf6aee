//! Fails or delays the I/O commands that match a rule.

mod rules;

use std::collections::BTreeSet;

use flashrig_flash::{Nanos, Tag};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;

pub(crate) use self::rules::Rules;
use self::rules::{Rule, has_blocks};
use crate::firmware::Firmware;

#[derive(Default)]
pub(crate) struct Faults {
    /// Each with the number of commands that have matched it.
    rules: Vec<(Rule, u64)>,
    /// Commands that wait, and until when.
    pub(crate) held: BTreeSet<(Nanos, Tag)>,
}

impl Rule {
    fn matches(&self, command: &Command) -> bool {
        let (opcode, first) = (IoOpcode(command.opcode), command.slba());
        let last = first.saturating_add(u64::from(command.blocks()) - 1);
        self.opcode.is_none_or(|wanted| wanted == opcode)
            && self
                .blocks
                .as_ref()
                .is_none_or(|b| has_blocks(opcode) && first <= *b.end() && last >= *b.start())
    }

    /// Whether it hits the `nth` command that matches, counted from 1.
    fn hits(&self, nth: u64) -> bool {
        let nth = nth.saturating_sub(self.skip);
        nth > 0 && nth.is_multiple_of(self.every) && nth / self.every <= self.times
    }
}

impl Faults {
    /// Starts counting anew.
    pub(crate) fn load(&mut self, rules: &Rules) {
        self.rules = rules.list.iter().map(|rule| (rule.clone(), 0)).collect();
    }

    #[inline]
    pub(crate) fn has_rules(&self) -> bool {
        !self.rules.is_empty()
    }

    #[inline]
    pub(crate) fn next_deadline(&self) -> Nanos {
        if self.held.is_empty() {
            Nanos::NEVER
        } else {
            self.held.first().map_or(Nanos::NEVER, |held| held.0)
        }
    }
}

impl Firmware {
    /// Holds the command back if a rule hits it. Every rule counts it, and the first that hits acts.
    #[cold]
    pub(crate) fn intercept(&mut self, tag: Tag, command: &Command) -> bool {
        let mut action = None;
        for (rule, matched) in
            self.faults.rules.iter_mut().filter(|(rule, _)| rule.matches(command))
        {
            *matched += 1;
            action = action.or(rule.hits(*matched).then_some((rule.status, rule.delay)));
        }
        let Some((status, mut delay)) = action else { return false };
        if !status.is_success() {
            delay += self.flash.config().timing.command;
        }
        self.jobs[usize::from(tag)].status = status;
        self.faults.held.insert((self.now + delay, tag));
        self.health.faults_injected += 1;
        true
    }

    /// Lets the commands go whose time has come.
    #[cold]
    pub(crate) fn release_held(&mut self) {
        while self.faults.next_deadline() <= self.now {
            let (at, tag) = self.faults.held.pop_first().expect("one is due");
            let job = &self.jobs[usize::from(tag)];
            let (command, port, status) = (job.command, job.port, job.status);
            if status.is_success() && !self.is_orphan(tag) {
                self.start_io(tag, port, &command);
            } else {
                self.complete(tag, at, status, 0);
            }
        }
    }

    /// A reset does not wait for a delay.
    pub(crate) fn hurry_held_orphans(&mut self) {
        let held = std::mem::take(&mut self.faults.held).into_iter();
        self.faults.held =
            held.map(|(at, tag)| (if self.is_orphan(tag) { self.now } else { at }, tag)).collect();
    }
}

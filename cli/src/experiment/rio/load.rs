//! The paper's threads, as state machines on one volume, and the five ways in which they write.

use std::collections::VecDeque;

use fastrand::Rng;
use flashrig_drive::Nanos;
use flashrig_ordered::{BLOCK, Flags, Result, Ticket, Volume};
use serde::Serialize;

/// The batches that a thread has under way, unless its way of writing makes it wait.
pub(super) const WINDOW: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Mode {
    Orderless,
    Synchronous,
    Horae,
    Rio,
    RioUnmerged,
}

impl Mode {
    pub(super) const ALL: [Self; 5] =
        [Self::Orderless, Self::Synchronous, Self::Horae, Self::Rio, Self::RioUnmerged];

    pub(super) fn name(self) -> &'static str {
        ["orderless", "synchronous", "HORAE", "Rio", "Rio unmerged"][self as usize]
    }
}

/// Each thread writes batches of consecutive requests, each batch to a random place of its own area.
/// Every request is a group.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub(super) struct Load {
    pub(super) threads: u16,
    pub(super) write_bytes: usize,
    pub(super) batch: usize,
}

#[derive(Default)]
struct Thread {
    under_way: VecDeque<Ticket>,
    /// What it waits for before it goes on.
    awaited: Option<Ticket>,
    /// Where its batch starts, and how many steps of that it has taken.
    offset: u64,
    steps: usize,
}

pub(super) struct Writer<'a> {
    volume: &'a mut Volume,
    mode: Mode,
    load: Load,
    /// The bytes that all threads share.
    span: u64,
    data: Vec<u8>,
    random: Rng,
    bytes: u64,
}

/// What a run has written and made durable.
pub(super) struct Written {
    pub(super) bytes: u64,
    commands: u64,
    pub(super) time: Nanos,
}

impl Written {
    pub(super) fn commands_per_mib(&self) -> f64 {
        (self.commands << 20) as f64 / self.bytes as f64
    }
}

impl<'a> Writer<'a> {
    pub(super) fn new(volume: &'a mut Volume, mode: Mode, load: Load, seed: u64) -> Self {
        volume.set_merging(mode != Mode::RioUnmerged);
        let (span, data) = (volume.capacity() / 16, vec![0xa5; load.write_bytes * load.batch]);
        Self { volume, mode, load, span, data, random: Rng::with_seed(seed), bytes: 0 }
    }

    /// Starts batches for so long, and returns with them under way.
    pub(super) fn write_for(&mut self, duration: Nanos) -> Result<Vec<Ticket>> {
        let end = self.volume.now() + duration;
        let mut threads = Vec::from_iter((0..self.load.threads).map(|_| Thread::default()));
        loop {
            let is_over = self.volume.now() >= end;
            for (id, thread) in (0..).zip(&mut threads) {
                while self.may_go_on(thread)? && (thread.steps > 0 || !is_over) {
                    self.step(id, thread)?;
                }
            }
            if is_over && threads.iter().all(|thread| thread.steps == 0) {
                let tickets = |thread: Thread| thread.under_way.into_iter().chain(thread.awaited);
                return Ok(threads.into_iter().flat_map(tickets).collect());
            }
            self.volume.idle(None)?;
            self.volume.poll()?;
        }
    }

    /// Likewise, and then waits until all is durable, so that no cache flatters the result.
    pub(super) fn run(mut self, duration: Nanos) -> Result<Written> {
        let (began, before) = (self.volume.now(), self.volume.counters().commands);
        let tickets = self.write_for(duration)?;
        tickets.into_iter().try_for_each(|ticket| self.volume.wait(ticket))?;
        let mut tickets = vec![self.volume.flush()?];
        for stream in 0..self.load.threads {
            tickets.push(self.volume.sync(stream)?);
        }
        tickets.into_iter().try_for_each(|ticket| self.volume.wait(ticket))?;
        let commands = self.volume.counters().commands - before;
        Ok(Written { bytes: self.bytes, commands, time: self.volume.now() - began })
    }

    fn may_go_on(&mut self, thread: &mut Thread) -> Result<bool> {
        while let Some(&first) = thread.under_way.front().filter(|&&it| self.volume.is_done(it)) {
            self.volume.wait(first)?;
            thread.under_way.pop_front();
        }
        if let Some(awaited) = thread.awaited.take_if(|it| self.volume.is_done(*it)) {
            self.volume.wait(awaited)?;
        }
        Ok(thread.awaited.is_none() && thread.under_way.len() < WINDOW)
    }

    fn step(&mut self, id: u16, thread: &mut Thread) -> Result<()> {
        let (Load { threads, write_bytes, batch }, volume) = (self.load, &mut *self.volume);
        if thread.steps == 0 {
            let blocks = self.span / BLOCK as u64 / u64::from(threads);
            let first = self.random.u64(..=blocks - (self.data.len() / BLOCK) as u64);
            thread.offset = (u64::from(id) * blocks + first) * BLOCK as u64;
            self.bytes += self.data.len() as u64;
        }
        let (step, request) = (thread.steps, &self.data[..write_bytes]);
        let place = |index: usize| thread.offset + (index * write_bytes) as u64;
        let is_last = match self.mode {
            Mode::Synchronous => {
                let is_write = step % 2 == 0;
                let ticket =
                    if is_write { volume.write(place(step / 2), request) } else { volume.flush() };
                thread.awaited = Some(ticket?);
                step + 1 == 2 * batch
            }
            Mode::Horae if step < batch => {
                thread.awaited = Some(volume.announce(place(step), write_bytes as u64)?);
                false
            }
            // Both merge a batch, as Linux's block layer would.
            Mode::Orderless | Mode::Horae => {
                thread.under_way.push_back(volume.write(thread.offset, &self.data)?);
                true
            }
            Mode::Rio | Mode::RioUnmerged => {
                let ticket = volume.submit(id, place(step), request, Flags::END)?;
                thread.under_way.extend((step + 1 == batch).then_some(ticket));
                step + 1 == batch
            }
        };
        thread.steps = if is_last { 0 } else { step + 1 };
        Ok(())
    }
}

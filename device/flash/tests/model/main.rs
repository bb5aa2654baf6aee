//! The flash model, driven through its public interface in virtual time.

mod amplification;
mod limits;
mod power;
mod simulation;
mod small_io;
mod state;
mod steady;
mod timing;
mod wear;
mod windows;

use flashrig_flash::{Config, Failure, Flash, Host, Nanos, Request, Tag};

const K4: u64 = 4096;

/// A host with one buffer for each tag.
#[derive(Default)]
struct Buffers {
    data: Vec<Vec<u8>>,
    done: Vec<(Tag, Nanos, Result<(), Failure>)>,
}

impl Host for Buffers {
    fn fetch(&mut self, tag: Tag, offset: usize, into: &mut [u8]) -> bool {
        let source = self.data[usize::from(tag)].get(offset..offset + into.len());
        source.map(|source| into.copy_from_slice(source)).is_some()
    }

    fn deliver(&mut self, tag: Tag, offset: usize, data: &[u8]) {
        self.data[usize::from(tag)][offset..][..data.len()].copy_from_slice(data);
    }

    fn complete(&mut self, tag: Tag, at: Nanos, outcome: Result<(), Failure>) {
        self.done.push((tag, at, outcome));
    }
}

struct Rig {
    flash: Flash,
    host: Buffers,
    now: Nanos,
}

impl Rig {
    fn new(config: &Config) -> Self {
        let host = Buffers { data: vec![Vec::new(); config.tags.into()], done: Vec::new() };
        Self { flash: Flash::new(config).unwrap(), host, now: Nanos::ZERO }
    }

    /// Submits with a buffer of `fill` bytes.
    fn submit(&mut self, tag: Tag, request: Request, fill: u8) {
        if let (
            Request::Read(range) | Request::ReadUnlessBusy(range) | Request::Write { range, .. },
            true,
        ) = (&request, self.flash.config().keep_data)
        {
            self.host.data[usize::from(tag)] = vec![fill; (range.end - range.start) as usize];
        }
        self.flash.submit(self.now, tag, request);
    }

    fn step(&mut self) {
        self.now = self.flash.next_deadline();
        assert_ne!(self.now, Nanos::NEVER, "a request is stuck");
        self.flash.advance(self.now, &mut self.host);
        self.flash.use_spare_time();
    }

    fn wait(&mut self) -> (Tag, Nanos, Result<(), Failure>) {
        let mut earliest = Nanos::ZERO;
        while self.host.done.is_empty() {
            earliest = earliest.max(self.flash.earliest_completion());
            self.step();
        }
        assert!(self.host.done[0].1 >= earliest, "a request completed before {earliest:?}");
        self.host.done.remove(0)
    }

    /// Runs one request, and returns its latency in nanoseconds.
    fn run(&mut self, request: Request) -> u64 {
        let start = self.now;
        self.submit(0, request, 0xab);
        let (_, end, outcome) = self.wait();
        outcome.unwrap();
        (end - start).0
    }

    fn pass(&mut self, time: Nanos) {
        let end = self.now + time;
        while self.flash.next_deadline() <= end {
            self.step();
        }
        self.now = end;
    }

    fn settle(&mut self) {
        while self.flash.next_deadline() != Nanos::NEVER {
            self.step();
        }
    }
}

fn read(offset: u64, bytes: u64) -> Request {
    Request::Read(offset..offset + bytes)
}

fn write(offset: u64, bytes: u64, fua: bool) -> Request {
    Request::Write { range: offset..offset + bytes, fua }
}

/// The default timing on `dies` channels of one die each.
fn small(dies: u32, blocks: u32, pages: u32, capacity_pages: u64) -> Config {
    let mut config = Config::default();
    (config.geometry.channels, config.geometry.dies) = (dies, 1);
    (config.geometry.blocks, config.geometry.pages) = (blocks, pages);
    config.capacity = capacity_pages * K4;
    config
}

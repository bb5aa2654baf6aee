//! A read with its data, beside the copy that it cannot do without.

use std::hint::black_box;
use std::time::Instant;

use flashrig_drive::{Completed, Drive, Driver, Error, Info, Nanos, Shape, Tag, VirtualClock};
use flashrig_firmware::Firmware;
use flashrig_firmware::profile::Builder;
use flashrig_nvme::Command;
use flashrig_workload::{Limit, Load};
use memmap2::{Advice, MmapMut};

use crate::{judge, median, show};

const PAGE: usize = 4096;
const PAGES: usize = (2 << 30) / PAGE;
const DEPTH: usize = 32;
const READS: u64 = 1_000_000;

/// A drive that is not told of reads before they come, as one behind a guest is not.
struct Untold<'a, D>(&'a mut D);

impl<D: Drive> Drive for Untold<'_, D> {
    fn info(&self) -> Info {
        self.0.info()
    }

    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        self.0.submit(tag, command, bytes);
    }

    fn poll(&mut self, now: Nanos, quiet_until: Nanos) -> Result<Nanos, Error> {
        self.0.poll(now, quiet_until)
    }

    fn reap(&mut self, now: Nanos) -> Result<Option<Completed>, Error> {
        self.0.reap(now)
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        self.0.read_buffer(tag, into);
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        self.0.write_buffer(tag, data);
    }
}

fn nanos_each(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_nanos() as f64 / READS as f64
}

/// All take random pages of 2 GiB in huge pages to 32 buffers, in turns.
pub(crate) fn against_memcpy() {
    let profile =
        Builder::load("default").unwrap().set("capacity", "2GiB").unwrap().build().unwrap();
    let firmware = Firmware::new(&profile, "copy", true).unwrap();
    let mut drives = [Driver::in_virtual_time(firmware, Shape::new(DEPTH as u16, PAGE)).unwrap()];
    let (mut clock, mut load) = (VirtualClock::default(), Load::default());
    (load.random, load.read_percent, load.limit) = (false, 0, Limit::Commands(PAGES as u64));
    load.run(&mut drives, &mut clock).unwrap();
    (load.random, load.read_percent, load.limit) = (true, 100, Limit::Commands(READS));

    let mut memory = MmapMut::map_anon(PAGES * PAGE).unwrap();
    let _ = memory.advise(Advice::HugePage);
    memory.fill(1);
    let (mut buffers, mut random) =
        (MmapMut::map_anon(DEPTH * PAGE).unwrap(), fastrand::Rng::with_seed(0));
    let turns = [(); 7].map(|()| {
        let bare = nanos_each(|| {
            for number in 0..READS as usize {
                let page = &memory[random.usize(..PAGES) * PAGE..][..black_box(PAGE)];
                black_box(&mut buffers[number % DEPTH * PAGE..][..page.len()])
                    .copy_from_slice(page);
            }
        });
        load.seed += 1;
        let told = nanos_each(|| assert_eq!(load.run(&mut drives, &mut clock).unwrap().errors, 0));
        load.seed += 1;
        let untold = &mut [Untold(&mut drives[0])];
        [bare, told, nanos_each(|| assert_eq!(load.run(untold, &mut clock).unwrap().errors, 0))]
    });
    assert_eq!(drives[0].firmware().stats().flash.unmapped_reads, 0);
    show("ns for a bare copy of 4 KiB", median(turns.map(|turn| turn[0])));
    show("ns for a read through queues, controller and FTL", median(turns.map(|turn| turn[1])));
    judge("ratio", median(turns.map(|turn| turn[1] / turn[0])), ..=1.5);
    show("ratio if the drive is not told ahead", median(turns.map(|turn| turn[2] / turn[0])));
}

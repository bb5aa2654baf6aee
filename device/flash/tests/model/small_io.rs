//! Reads and writes of less than a die works on: the page register, reading ahead, and merging.

use flashrig_flash::Location;

use super::timing::{filled, usual};
use super::*;

/// Each die senses and programs four pages at once.
fn large_pages() -> Config {
    let mut config = usual();
    config.geometry.page_size = 4 * 4096;
    config
}

#[test]
fn a_page_that_was_just_sensed_is_not_sensed_again() {
    let mut rig = filled(&large_pages());
    assert_eq!(rig.run(read(0, 512)), 56_160);
    assert_eq!(rig.run(read(512, 512)), 1160, "it has crossed the channel too");
    assert_eq!(rig.run(read(K4, K4)), 1000 + 5000 + 1280);
    assert_eq!(rig.flash.read_time(0).media, Nanos::ZERO);
    // The next unit of the same die takes its place.
    assert_eq!([16, 2].map(|page| rig.run(read(page * K4, K4))), [57_280; 2]);
    rig.run(write(100 * K4, 16 * K4, true));
    assert_eq!(rig.run(read(2 * K4, K4)), 57_280, "a program has overwritten the register");
}

#[test]
fn idle_dies_sense_ahead_of_sequential_readers_alone() {
    let mut config = large_pages();
    config.timing.read_ahead = 8 * K4;
    let mut rig = filled(&config);
    let sequential = Vec::from_iter((0..40).map(|page| rig.run(read(page * K4, K4))));
    // The second read starts the next dies, which take 50,000 ns.
    assert_eq!(sequential[..5], [57_280, 7280, 7280, 7280, 50_000 - 3 * 7280 + 7280]);
    assert!(sequential[12..].iter().all(|&time| time < 10_000), "{sequential:?}");
    rig.settle();
    assert_eq!([300, 308, 316, 324].map(|page| rig.run(read(page * K4, K4))), [57_280; 4]);
}

/// The write amplification of sequential writes of `size` bytes, one each `gap` nanoseconds.
fn sequential_writes(config: &Config, start: u64, size: u64, gap: u64) -> f64 {
    let mut rig = filled(config);
    for number in 0..64 * K4 / size {
        rig.run(write(start + number * size, size, false));
        rig.pass(Nanos(gap));
    }
    rig.settle();
    rig.flash.stats().write_amplification()
}

#[test]
fn small_sequential_writes_merge_at_any_pace() {
    let mut config = usual();
    for (protected, gap) in [(false, 0), (false, 1_000_000), (true, 1_000_000)] {
        config.cache.protected = protected;
        assert_eq!(sequential_writes(&config, 0, 512, gap), 1.0);
        assert_eq!(sequential_writes(&config, 512, K4, gap), 65.0 / 64.0);
    }
    config.cache.merge = false;
    assert_eq!(sequential_writes(&config, 0, 512, 0), 8.0);
    (config.cache.merge, config.cache.size) = (true, 0);
    assert_eq!(sequential_writes(&config, 0, 512, 0), 8.0);
}

#[test]
fn a_page_that_fills_up_needs_no_read_and_one_that_does_not_goes_after_a_while() {
    let mut rig = filled(&usual());
    (0..8).for_each(|sector| _ = rig.run(write(sector * 512, 512, false)));
    assert_eq!(rig.run(Request::Flush), 255_000);

    rig.run(write(K4, 512, false));
    assert_eq!([K4, K4 + 512].map(|offset| rig.run(read(offset, 512))), [1160, 56_160]);
    rig.pass(Nanos::micros(49_000));
    assert_eq!(rig.flash.locate(K4), Some(Location::Cached));
    rig.pass(Nanos::micros(2000));
    assert_ne!(rig.flash.locate(K4), Some(Location::Cached));
}

#[test]
fn neither_a_flush_nor_a_small_cache_waits_for_a_partial_page() {
    let mut rig = filled(&usual());
    rig.run(write(0, 512, false));
    assert_eq!(rig.run(Request::Flush), 1000 + 55_000 + 255_000);

    let mut config = usual();
    config.cache.size = 4 * K4;
    let mut rig = filled(&config);
    assert!((0..100).all(|page| rig.run(write(page * K4, 512, false)) < 1_000_000));
}

#[test]
fn overwrites_merge_until_somebody_waits_for_the_page() {
    let mut config = usual();
    config.cache.retain = 0.5;
    let mut rig = Rig::new(&config);
    (0..10).for_each(|_| _ = rig.run(write(0, K4, false)));
    rig.submit(1, Request::Flush, 0);
    rig.run(write(0, K4, false));
    rig.wait().2.unwrap();
    rig.run(Request::Flush);
    let stats = rig.flash.stats();
    assert_eq!((stats.host_pages_written, stats.host_bytes_written), (2, 11 * K4));
}

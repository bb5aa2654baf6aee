//! Latencies against arithmetic. The default steps take, in nanoseconds: firmware 1,000, sense
//! 50,000, channel 5,000, link 1,280 for 4 KiB, program 250,000 and erase 3,000,000.

use flashrig_flash::{Location, Precondition, Suspend};

use super::*;

pub(crate) fn filled(config: &Config) -> Rig {
    let mut rig = Rig::new(config);
    rig.flash.precondition(Precondition::Fill, 0, |_, _| {}).unwrap();
    rig
}

pub(crate) fn usual() -> Config {
    small(4, 32, 16, 1024)
}

#[test]
fn idle_reads() {
    let mut rig = filled(&usual());
    assert_eq!(rig.run(read(0, K4)), 57_280);
    assert_eq!(rig.run(read(K4 + 512, 512)), 56_160);
    // Four dies sense together, and their pages take turns on the link.
    assert_eq!(rig.run(read(4 * K4, 4 * K4)), 56_000 + 4 * 1280);
    assert_eq!(rig.run(read(8 * K4, 5 * K4)), 1000 + 2 * 55_000 + 1280);
    assert_eq!(rig.flash.stats().unmapped_reads, 0);
}

#[test]
fn unwritten_and_cached_pages_skip_the_nand() {
    let mut rig = Rig::new(&usual());
    assert_eq!(rig.run(read(0, K4)), 2280);
    assert_eq!(rig.run(write(0, K4, false)), 2280);
    assert_eq!(rig.flash.locate(0), Some(Location::Cached));
    assert_eq!(rig.run(read(0, K4)), 2280);
    assert_eq!(rig.flash.stats().unmapped_reads, 1);
}

#[test]
fn dies_on_one_channel_take_turns_on_it() {
    let mut config = usual();
    (config.geometry.channels, config.geometry.dies) = (1, 4);
    assert_eq!(filled(&config).run(read(0, 4 * K4)), 51_000 + 4 * 5000 + 1280);
}

#[test]
fn the_firmware_takes_one_command_at_a_time() {
    let mut rig = filled(&usual());
    (0..2).for_each(|tag| rig.submit(tag, read(u64::from(tag) * K4, 512), 0));
    assert_eq!([rig.wait().1, rig.wait().1], [Nanos(56_160), Nanos(57_160)]);
}

#[test]
fn durable_writes_wait_for_the_program() {
    let mut rig = Rig::new(&usual());
    assert_eq!(rig.run(write(0, K4, true)), 257_280);
    assert_eq!(rig.run(Request::Flush), 1000);
    assert_eq!(rig.run(write(K4, K4, false)) + rig.run(Request::Flush), 257_280);
    rig.flash.enable_cache(false);
    assert_eq!(rig.run(write(0, K4, false)), 257_280);

    let mut config = usual();
    config.cache.size = 0;
    assert_eq!(Rig::new(&config).run(write(0, K4, false)), 257_280);
}

#[test]
fn a_protected_cache_is_durable_at_once() {
    let mut config = usual();
    config.cache.protected = true;
    let mut rig = Rig::new(&config);
    assert_eq!([rig.run(write(0, K4, true)), rig.run(Request::Flush)], [2280, 1000]);
}

#[test]
fn a_full_cache_holds_writes_back() {
    let mut config = usual();
    config.cache.size = 2 * K4;
    assert_eq!(Rig::new(&config).run(write(0, 3 * K4, false)), 257_280 + 1280);
}

#[test]
fn a_partial_write_reads_the_old_page_first() {
    assert_eq!(filled(&usual()).run(write(512, 512, true)), 1000 + 55_000 + 255_000);
    assert_eq!(Rig::new(&usual()).run(write(512, 512, true)), 1160 + 255_000);
}

#[test]
fn planes_and_large_pages_are_sensed_and_programmed_together() {
    let mut config = usual();
    (config.geometry.planes, config.geometry.page_size) = (2, 8192);
    let mut rig = Rig::new(&config);
    assert_eq!(rig.run(write(0, 4 * K4, true)), 1000 + 4 * 1280 + 4 * 5000 + 250_000);
    assert_eq!(rig.run(read(0, 4 * K4)), 51_000 + 4 * 5000 + 4 * 1280);
    rig.run(write(0, K4, true));
    assert_eq!(rig.flash.stats().padding_pages, 3);
}

/// One die that has just started on a victim with three valid pages of four.
fn collecting(preemptive: bool) -> Rig {
    let mut config = small(1, 8, 4, 16);
    config.gc.preemptive = preemptive;
    let mut rig = filled(&config);
    for page in [0, 4, 8, 12, 12] {
        rig.run(write(page * K4, K4, true));
    }
    rig
}

#[test]
fn a_collection_reads_and_programs_each_page_and_then_erases() {
    let mut rig = collecting(false);
    let collection = 3 * (55_000 + 255_000) + 3_000_000;
    assert_eq!(rig.run(read(15 * K4, K4)), collection + 55_000 + 1280);
    assert_eq!((rig.flash.stats().gc_pages_moved, rig.flash.stats().blocks_erased), (3, 1));
}

#[test]
fn a_preemptive_collection_yields_after_a_step() {
    assert_eq!(collecting(true).run(read(15 * K4, K4)), 55_000 + 55_000 + 1280);
}

#[test]
fn an_idle_drive_collects_up_to_its_watermark_and_stops() {
    let mut rig = collecting(false);
    rig.settle();
    let stats = rig.flash.stats();
    assert!(stats.blocks_erased > 0 && stats.used_pages <= 5 * 4, "{stats:?}");
}

#[test]
fn a_late_caller_loses_no_modelled_time() {
    let mut rig = filled(&usual());
    rig.submit(0, read(0, K4), 0);
    rig.flash.advance(Nanos(57_279), &mut rig.host);
    assert!(rig.host.done.is_empty());
    rig.flash.advance(Nanos(9_000_000), &mut rig.host);
    assert_eq!(rig.host.done[0].1, Nanos(57_280));
}

#[test]
fn page_types_lie_around_the_mean() {
    let cases = [(2, [40, 60, 40], [125, 375, 125]), (3, [40, 50, 60], [125, 250, 375])];
    for (bits, senses, programs) in cases {
        let mut config = small(1, 32, 12, 64);
        config.timing.cell_bits = bits;
        let mut rig = Rig::new(&config);
        assert_eq!(
            [0, 1, 2].map(|page| (rig.run(write(page * K4, K4, true)) - 7280) / 1000),
            programs
        );
        assert_eq!([0, 1, 2].map(|page| (rig.run(read(page * K4, K4)) - 7280) / 1000), senses);
    }
}

#[test]
fn the_firmwares_delays_overlap() {
    let mut config = usual();
    (config.timing.read_delay, config.timing.write_delay) = (Nanos(20_000), Nanos(9000));
    let mut rig = filled(&config);
    (0..2).for_each(|tag| rig.submit(tag, read(u64::from(tag) * K4, 512), 0));
    assert_eq!([rig.wait().1, rig.wait().1], [Nanos(76_160), Nanos(77_160)]);
    assert_eq!(rig.run(write(0, K4, false)), 11_280);
}

fn retimed(mut rig: Rig, change: impl FnOnce(&mut Config)) -> Rig {
    let mut config = rig.flash.config().clone();
    change(&mut config);
    rig.flash.retime(&config).unwrap();
    rig
}

#[test]
fn a_read_suspends_a_program_which_then_takes_its_remaining_time() {
    let finish = |suspend, limit| {
        let rig = filled(&small(1, 32, 16, 64));
        let mut rig =
            retimed(rig, |c| (c.timing.suspend, c.timing.suspend_limit) = (suspend, limit));
        rig.submit(0, write(0, K4, true), 1);
        rig.flash.advance(Nanos(99_000), &mut rig.host);
        rig.now = Nanos(99_000);
        (1..3).for_each(|tag| rig.submit(tag, read(u64::from(tag) * K4, K4), 0));
        [(); 3].map(|()| rig.wait()).map(|(tag, at, _)| (tag, at.0))
    };
    assert_eq!(finish(Suspend::Erase, 16), [(0, 257_280), (1, 313_560), (2, 368_560)]);
    // The first read reaches the die at 100 us, and setting the program aside takes 20 us.
    assert_eq!(finish(Suspend::All, 16), [(1, 176_280), (2, 231_280), (0, 257_280 + 130_000)]);
    assert_eq!(finish(Suspend::All, 1), [(1, 176_280), (0, 257_280 + 75_000), (2, 388_560)]);
}

#[test]
fn a_read_suspends_an_erase() {
    let mut rig = retimed(collecting(false), |config| config.timing.suspend = Suspend::Erase);
    assert_eq!(rig.run(read(15 * K4, K4)), 3 * 310_000 + 20_000 + 55_000 + 1280);
    assert_eq!((rig.flash.stats().suspensions, rig.flash.stats().blocks_erased), (1, 0));
}

#[test]
fn a_reads_time_is_split_by_cause() {
    let mut rig = collecting(false);
    (0..2).for_each(|tag| rig.submit(tag, read((15 - u64::from(tag)) * K4, K4), 0));
    let parts = [(); 2].map(|()| rig.wait().0).map(|tag| rig.flash.read_time(tag));
    let parts =
        parts.map(|t| [t.firmware, t.queueing(), t.gc_wait, t.media, t.transfer].map(|n| n.0));
    assert_eq!(parts[0], [1000, 0, 3_929_000, 50_000, 6280]);
    assert_eq!(parts[1], [1000, 1000 + 55_000, 3_928_000, 50_000, 6280]);
}

#[test]
fn delays_can_be_switched_off() {
    let mut rig = retimed(filled(&small(1, 8, 4, 16)), |config| config.gc.delay = false);
    assert!((0..50).all(|n| rig.run(write(n * 5 % 16 * K4, K4, true)) == 257_280));
    assert!(rig.flash.stats().gc_pages_moved > 0);
    let mut rig = retimed(rig, |config| config.timing.nand_delay = false);
    assert_eq!([rig.run(read(0, K4)), rig.run(write(0, K4, true))], [2280; 2]);
}

#[test]
fn media_without_erases_never_collects() {
    let mut config = small(2, 40, 1, 64);
    config.gc.policy = "none".into();
    let mut rig = filled(&config);
    assert!((0..500).all(|n| rig.run(write(n * 7 % 64 * K4, K4, true)) == 257_280));
    let stats = rig.flash.stats();
    assert_eq!((stats.blocks_erased, stats.write_amplification()), (0, 1.0));
}

#[test]
fn a_read_on_an_idle_die_needs_no_turn_between_its_start_and_its_end() {
    let mut rig = filled(&usual());
    rig.submit(0, read(0, K4), 0);
    assert_eq!(rig.flash.earliest_completion(), Nanos(1000));
    rig.step();
    assert_eq!(
        [rig.flash.next_deadline(), rig.flash.earliest_completion()],
        [51_000, 57_280].map(Nanos)
    );
}

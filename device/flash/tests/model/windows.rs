//! Reads that fail rather than wait for garbage collection, and the windows that confine it.

use flashrig_flash::{Permit, Precondition, Suspend, WindowFormula};

use super::*;

const PAGES: u64 = 6000;
const MS: u64 = 1_000_000;

/// Two channels of four dies, slow enough to be fought over, in steady state.
fn aged(change: impl FnOnce(&mut Config)) -> Rig {
    let mut config = small(2, 64, 16, PAGES);
    config.geometry.dies = 4;
    (config.timing.transfer, config.timing.command) = (Nanos::micros(60), Nanos(1));
    (config.gc.background, config.gc.forced, config.cache.size) = (0.5, 0.1, 0);
    change(&mut config);
    let mut rig = Rig::new(&config);
    rig.flash.precondition(Precondition::Steady, 1, |_, _| {}).unwrap();
    rig
}

impl Rig {
    /// What the last read would have taken on an idle drive, where a page may be in its register.
    fn at_best(&self, idle: u64) -> u64 {
        if self.flash.read_time(0).media > Nanos::ZERO { idle } else { 1281 }
    }

    fn is_collecting(&self) -> bool {
        self.flash.dies(self.now).any(|die| die.is_collecting)
    }
}

fn unless_busy(page: u64) -> Request {
    Request::ReadUnlessBusy(page * K4..(page + 1) * K4)
}

#[test]
fn a_read_fails_exactly_when_gc_would_delay_it() {
    for (preemptive, suspend) in
        [(false, Suspend::None), (true, Suspend::None), (true, Suspend::All)]
    {
        let mut rig = aged(|it| (it.gc.preemptive, it.timing.suspend) = (preemptive, suspend));
        let mut random = fastrand::Rng::with_seed(3);
        let idle = rig.run(read(0, K4));
        let (mut served, mut on_channel, mut on_die, mut told, mut waited) = (0, 0, 0, 0, 0);
        for _ in 0..200 {
            // Nothing but the collections is left to stand in a read's way.
            rig.flash.permit_gc(rig.now, Permit::Never);
            (0..random.u32(1..80))
                .for_each(|_| _ = rig.run(write(random.u64(..PAGES) * K4, K4, false)));
            rig.flash.permit_gc(rig.now, Permit::Always);
            rig.pass(Nanos(1));
            while rig.is_collecting() {
                let (page, start) = (random.u64(..PAGES), rig.now);
                rig.submit(0, unless_busy(page), 0);
                match rig.wait() {
                    (_, end, Ok(())) => {
                        assert_eq!((end - start).0, rig.at_best(idle), "{preemptive} {suspend:?}");
                        served += 1;
                    }
                    (_, end, Err(Failure::Busy(delay))) => {
                        assert_eq!(end - start, Nanos(1));
                        let extra = rig.run(read(page * K4, K4)) - rig.at_best(idle);
                        // The read that failed has itself taken a nanosecond.
                        let was_needed = extra > 0 || delay == Nanos(1);
                        assert!(was_needed, "{preemptive} {suspend:?}: it failed for nothing");
                        (told, waited) = (told + delay.0, waited + extra);
                        let was_die = rig.flash.read_time(0).gc_wait > Nanos::ZERO;
                        *(if was_die { &mut on_die } else { &mut on_channel }) += 1;
                    }
                    (.., Err(other)) => panic!("{other:?}"),
                }
                rig.pass(Nanos(random.u64(10_000..500_000)));
            }
        }
        assert!(served > 100 && on_channel > 30 && on_die > 30, "{served} {on_channel} {on_die}");
        let ratio = told as f64 / waited as f64;
        assert!(preemptive || (0.8..1.25).contains(&ratio), "busy times are {ratio} of the waits");
    }
}

#[test]
fn queueing_behind_other_commands_fails_no_read() {
    let mut rig = aged(|_| {});
    rig.flash.permit_gc(rig.now, Permit::Never);
    for tag in 0..300 {
        let page = u64::from(tag) * 7;
        rig.submit(
            tag,
            if tag % 3 == 0 { write(page * K4, K4, false) } else { unless_busy(page) },
            1,
        );
    }
    (0..300).for_each(|_| rig.wait().2.unwrap());
    assert!(rig.now.0 > 5 * MS, "they did queue");
}

/// Writes and reads every so often for 4 s. Returns how often a die was seen collecting outside
/// the second 20 ms of each 60, and inside, and the broken contracts.
fn confined(change: impl FnOnce(&mut Config), gap: u64) -> (u32, u32, u64) {
    let mut rig = aged(change);
    let permit = Permit::Windows { start: Nanos::ZERO, length: Nanos(20 * MS), turns: 3, turn: 1 };
    rig.flash.permit_gc(rig.now, permit);
    let mut random = fastrand::Rng::with_seed(5);
    let (mut outside, mut inside, mut free) = (0, 0, Vec::from_iter(0..1000));
    let mut arrival = Nanos::ZERO;
    while rig.now.0 < 4000 * MS {
        let next = rig.flash.next_deadline().min(arrival);
        if rig.is_collecting() && next > rig.now {
            let window = rig.now.0 / (20 * MS);
            let is_inside = window % 3 == 1 && next.0 <= (window + 1) * 20 * MS;
            *(if is_inside { &mut inside } else { &mut outside }) += 1;
        }
        rig.now = next;
        rig.flash.advance(next, &mut rig.host);
        free.extend(rig.host.done.drain(..).map(|done| done.0));
        if next == arrival {
            arrival += Nanos(random.u64(1..gap));
            let (offset, is_write) = (random.u64(..PAGES / 2) * 2 * K4, random.u8(..) < 64);
            let request = if is_write { write(offset, 2 * K4, false) } else { read(offset, K4) };
            free.pop().into_iter().for_each(|tag| rig.submit(tag, request.clone(), 1));
        }
    }
    (outside, inside, rig.flash.stats().broken_contracts)
}

#[test]
fn no_step_of_gc_outlasts_its_window() {
    let changes: [fn(&mut Config); 4] = [
        |_| {},
        |it| it.gc.preemptive = true,
        |it| (it.timing.suspend, it.timing.suspend_limit) = (Suspend::All, 4),
        |it| (it.geometry.planes, it.geometry.pages, it.timing.cell_bits) = (2, 8, 3),
    ];
    for change in changes {
        let (outside, inside, broken) = confined(change, 2 * MS);
        assert!(inside > 1000, "{inside}");
        assert_eq!((outside, broken), (0, 0));
    }
}

#[test]
fn a_drive_that_runs_out_of_space_collects_anyway_and_counts_it() {
    let (outside, _, broken) = confined(|_| {}, MS / 5);
    assert!(outside > 100 && broken > 10, "{outside} {broken}");
}

#[test]
fn windows_that_start_later_cut_the_old_ones_short() {
    let mut rig = aged(|_| {});
    let windows = |start, length, turn| Permit::Windows {
        start: Nanos(start),
        length: Nanos(length),
        turns: 4,
        turn,
    };
    rig.flash.permit_gc(Nanos(0), windows(0, 100, 0));
    rig.flash.permit_gc(Nanos(410), windows(450, 10, 2));
    let window = |now| rig.flash.gc_window(Nanos(now));
    assert_eq!(window(420), (Nanos(400), Nanos(450)));
    assert_eq!(window(450), (Nanos(470), Nanos(480)));
    assert_eq!(window(480), (Nanos(510), Nanos(520)));
}

/// Table 2 of the IODA paper, whose MB and GB are binary.
#[test]
fn the_formula_gives_the_papers_table() {
    #[rustfmt::skip]
    let table = [
        // t_cpt, t_w, t_r, t_e; S_pg, N_pg, N_blk, N_chip, N_ch; R_p, R_v; B_burst, N_ssd; T_gc, TW
        ([40, 2400, 60, 8000], [16, 512, 2048, 4, 8], [0.25, 0.5], (3200.0, 8), [658.0, 256.0]),
        ([60, 1440, 40, 3000], [16, 512, 2048, 8, 16], [0.12, 0.75], (4000.0, 4), [617.0, 790.0]),
        ([60, 140, 40, 3000], [4, 256, 256, 8, 8], [0.25, 0.7], (536.0, 4), [57.0, 97.0]),
        ([40, 960, 32, 3000], [16, 384, 2731, 4, 8], [0.2, 0.75], (3200.0, 8), [312.0, 204.0]),
        ([60, 2000, 60, 6000], [16, 256, 5461, 8, 12], [0.4, 0.75], (3204.0, 4), [425.0, 3279.0]),
        ([60, 1940, 50, 3000], [16, 256, 4096, 8, 16], [0.2, 0.75], (4000.0, 4), [408.0, 1315.0]),
    ];
    for (times, [kib, pages, blocks, dies, channels], [hidden, valid], (burst, width), paper) in
        table
    {
        let mut config = small(channels, blocks, pages, 0);
        (config.geometry.dies, config.geometry.page_size) = (dies, kib << 10);
        let raw = config.geometry.stripe_bytes() as f64 * f64::from(blocks);
        config.capacity = (raw * (1.0 - hidden)) as u64 / K4 * K4;
        let [transfer, program, read, erase] = times.map(Nanos::micros);
        (config.timing.program, config.timing.read, config.timing.erase) = (program, read, erase);
        config.timing.transfer = Nanos(transfer.0 * 4 / u64::from(kib));
        let mut formula = WindowFormula::of(&config).unwrap();
        (formula.share, formula.valid) = (0.05, valid);
        let ours = [formula.collection(), formula.bound(width, burst * 1_048_576.0)];
        for (ours, paper) in ours.into_iter().zip(paper) {
            assert!((ours * 1e3 / paper - 1.0).abs() < 0.02, "{ours} s for {paper} ms");
        }
    }
}

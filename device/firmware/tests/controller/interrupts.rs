//! When interrupts come. Each read here takes 2,280 ns, and the link lets one end every 1,280 ns.

use flashrig_flash::Nanos;

use crate::host::*;

/// The times of the interrupts for five reads, with coalescing at three or after 100 us.
fn times(policy: &str, vector_configuration: u32) -> Vec<u64> {
    let mut host = Host::new(&[("interrupts.policy", policy)]);
    host.set_feature(8, 0x0102);
    host.set_feature(9, vector_configuration);
    assert_eq!(host.take_interrupts(), [0; 4]);
    (0..5).for_each(|_| _ = host.submit(1, Cmd::on(0x02, 0, 8)));
    let mut times = Vec::new();
    while host.step() {
        times.extend(host.take_interrupts().iter().map(|_| host.now.0));
    }
    assert_eq!(host.firmware.stats().interrupts, times.len() as u64);
    times
}

#[test]
fn coalescing_waits_for_the_threshold_or_the_time() {
    assert_eq!(times("nvme", 1), [4840, 106_120]);
}

#[test]
fn without_it_every_completion_interrupts() {
    assert_eq!(times("none", 1), [2280, 3560, 4840, 6120, 7400]);
    assert_eq!(times("nvme", 0x1_0001), times("none", 1));
}

const URGENT: u32 = 1 << 8;
const BARRIER: u32 = 1 << 9;

/// Submits reads of 512 unwritten bytes, each at its time in microseconds and with its hints, and
/// returns the times of the interrupts. Each takes 1,160 ns, or 10 us more with `SLOW`.
fn timeline(host: &mut Host, reads: &[(u64, u32)]) -> Vec<u64> {
    host.take_interrupts();
    let (start, mut times) = (host.now, Vec::new());
    let arrivals = reads.iter().map(|&(at, hints)| (start + Nanos::micros(at), Some(hints)));
    for (until, hints) in arrivals.chain([(Nanos::NEVER, None)]) {
        while host.firmware.next_deadline() < until {
            host.step();
            while host.reap(1).is_some() {}
            times.extend(host.take_interrupts().iter().map(|_| (host.now - start).0));
        }
        if let Some(hints) = hints {
            host.now = until;
            host.submit(1, Cmd::on(0x02, (hints & SLOW).into(), 1).dw(13, hints & !SLOW));
            host.turn();
            times.extend(host.take_interrupts().iter().map(|_| (host.now - start).0));
        }
    }
    times
}

const SLOW: u32 = 1;

fn host_with(policy: &str, more: &[(&str, &str)]) -> Host {
    let base = [
        ("interrupts.policy", policy),
        ("interrupts.threshold", "4"),
        ("faults.rules", "lba=1 delay=10us"),
    ];
    Host::new(&[&base, more].concat())
}

#[test]
fn adaptive_waits_for_a_quiet_time_or_the_threshold_whatever_the_marks() {
    let reads = [(0, URGENT), (20, 0), (25, BARRIER), (50, 0), (55, 0), (60, 0), (65, 0), (70, 0)];
    assert_eq!(timeline(&mut host_with("adaptive", &[]), &reads), [7160, 32_160, 66_160, 77_160]);
}

#[test]
fn calibrated_interrupts_at_once_for_a_mark_and_starts_counting_anew() {
    let reads =
        [(0, URGENT), (20, 0), (25, BARRIER), (30, 0), (35, 0), (40, URGENT), (45, 0), (50, 0)];
    assert_eq!(timeline(&mut host_with("calibrated", &[]), &reads), [1160, 26_160, 41_160, 57_160]);
}

#[test]
fn out_of_order_an_urgent_interrupt_leaves_the_others_waiting() {
    let mut host = host_with("calibrated", &[("interrupts.out_of_order", "true")]);
    // Alone; beside one that then waits for the quiet time; and in a stream that the threshold ends.
    let reads =
        [(0, URGENT), (20, 0), (25, URGENT), (50, 0), (55, URGENT), (60, URGENT), (65, URGENT)];
    assert_eq!(timeline(&mut host, &reads), [1160, 26_160, 32_160, 56_160, 61_160, 66_160]);
}

#[test]
fn a_strict_barrier_waits_for_what_was_before_it_and_not_for_what_follows() {
    let reads = [(0, SLOW), (2, SLOW), (4, BARRIER), (6, SLOW)];
    let times = |barrier| {
        let settings = [("interrupts.barrier", barrier), ("interrupts.quiet", "50us")];
        timeline(&mut host_with("calibrated", &settings), &reads)
    };
    assert_eq!([times("relaxed"), times("strict")], [[5160, 67_160], [13_160, 67_160]]);
}

#[test]
fn the_profile_gives_standard_coalescing_a_finer_time() {
    let reads = [0, 5, 10, 15, 20, 25].map(|at| (at, 0));
    let mut host = host_with("nvme", &[("interrupts.timeout", "20us")]);
    assert_eq!(timeline(&mut host, &reads), [16_160, 41_160]);
}

#[test]
fn storm_protection_holds_the_rate_and_lets_go() {
    let mut host = host_with("calibrated", &[("interrupts.max_rate", "100000")]);
    let storm = Vec::from_iter((0..20_000).map(|n| (4 * n, URGENT)));
    let times = timeline(&mut host, &storm);
    for window in 0..8 {
        let count = times.iter().filter(|&&at| at / 10_000_000 == window).count();
        assert!((990..1100).contains(&count), "{count} in the 10 ms from {window}0 ms");
    }
    assert!(times.windows(2).all(|pair| pair[1] - pair[0] <= 10_001));
    assert_eq!(timeline(&mut host, &[(20, URGENT), (40, URGENT)]), [21_160, 41_160]);
}

#[test]
fn host_and_guest_switch_one_vector_and_wrong_values_change_nothing() {
    let mut host = host_with("none", &[]);
    let set = |host: &mut Host, which, value| {
        host.admin(Cmd::new(0x09).dw(10, 0xd1).dw(11, which).dw(12, value)).status
    };
    assert_eq!([set(&mut host, 0xffff, 2), set(&mut host, 0x1_0001, 9000)], [0, 0]);
    let wrong = [
        (1, 4),
        (0x1_0001, 0),
        (0x1_ffff, 10_000_001),
        (0x2_0001, 1025),
        (0x4_0001, 2),
        (0x8_0001, 0),
        (65, 0),
    ];
    assert!(wrong.iter().all(|&(which, value)| set(&mut host, which, value) == 0x02));
    let pair = |key: &str, value: &str| [(key.to_owned(), value.to_owned())];
    assert!(host.firmware.set(&pair("interrupts.threshold", "0")).is_err());
    assert!(host.firmware.set_vector(1, &pair("nand.read", "1us")).is_err());
    host.firmware.set(&pair("nand.read", "1us")).unwrap();
    assert_eq!(
        [0x1_0001, 0x1_0002].map(|which| host.get_feature(0xd1, which).result),
        [9000, 6000]
    );
    assert_eq!(timeline(&mut host, &[(0, 0)]), [10_160]);

    host.firmware.set_vector(2, &pair("interrupts.policy", "none")).unwrap();
    assert_eq!([1, 2].map(|which| host.get_feature(0xd1, which).result), [2, 0]);
}

/// Every completion is followed by an interrupt within `bound`, under random marks and settings.
fn check_wake_ups(seed: u64, bound: Nanos) -> Result<(), String> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut host = host_with("calibrated", &[]);
    let choices = [
        ("policy", &["none", "nvme", "adaptive", "calibrated", "calibrated"][..]),
        ("barrier", &["strict", "relaxed"]),
        ("out_of_order", &["true", "false"]),
        ("max_rate", &["0", "100000"]),
        ("timeout", &["0", "20us"]),
    ];
    let (mut untold, mut in_flight) = (None, 0);
    for step in 0.. {
        if step < 600 && in_flight < 7 && random.bool() {
            let hints = random.choice([0, 0, 0, URGENT, BARRIER, URGENT | BARRIER]).unwrap();
            host.submit(1, Cmd::on(0x02, random.u64(..3), 1).dw(13, hints));
            in_flight += 1;
        } else if random.u8(..20) == 0 {
            let (key, values) = random.choice(choices).unwrap();
            let value = random.choice(values).unwrap().to_string();
            host.firmware.set(&[(format!("interrupts.{key}"), value)]).unwrap();
        }
        let has_work = host.step();
        while host.reap(1).is_some() {
            (untold, in_flight) = (untold.or(Some(host.now)), in_flight - 1);
        }
        if untold.is_some_and(|since| host.now - since > bound) {
            return Err(format!("seed {seed}: a completion has waited since {untold:?}"));
        }
        if host.take_interrupts().contains(&1) {
            untold = None;
        }
        if step >= 600 && !has_work {
            break;
        }
    }
    untold.map_or(Ok(()), |_| Err(format!("seed {seed}: a wake-up was lost")))
}

#[test]
fn no_wake_up_is_lost() {
    let seeds = std::env::var("FLASHRIG_SEEDS").map_or(200, |seeds| seeds.parse().unwrap());
    (0..seeds).try_for_each(|seed| check_wake_ups(seed, Nanos::micros(4 * 6 + 10))).unwrap();
    assert!((0..20).any(|seed| check_wake_ups(seed, Nanos::micros(5)).is_err()));
}

#[test]
fn a_strict_barrier_does_not_wait_for_another_queue() {
    let settings = [("interrupts.barrier", "strict"), ("interrupts.quiet", "50us")];
    let mut host = host_with("calibrated", &settings);
    host.add_queue(2, 64, 64);
    host.firmware.set(&[("faults.rules".into(), "lba=999 delay=1s".into())]).unwrap();
    host.submit(2, Cmd::on(0x02, 999, 1));
    host.turn();
    // The first barrier finds commands in service already, and the later ones a list that is kept.
    for _ in 0..3 {
        let start = host.now;
        host.submit(1, Cmd::on(0x02, 0, 1).dw(13, BARRIER));
        while !host.take_interrupts().contains(&1) {
            host.step();
        }
        assert!(host.now - start < Nanos::micros(20) && host.reap(1).is_some());
    }
}

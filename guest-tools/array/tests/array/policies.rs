//! What the policies and the windows do to reads.

use super::*;

/// A write and a read every `gap`, for so many rounds. Returns the slowest read.
fn slowest(rig: &mut Rig, array: &mut Array<Disk>, rounds: u32, gap: u64) -> u64 {
    let mut random = fastrand::Rng::with_seed(rig.clock.now().0);
    let blocks = array.info().capacity / PAGE as u64;
    let mut round = |_| {
        assert_eq!(rig.write(array, random.u64(..blocks), &[1; PAGE]), Status::SUCCESS);
        let start = rig.clock.now() + Nanos(random.u64(..2 * gap));
        while rig.clock.now() < start {
            let next = array.poll(rig.clock.now(), start).unwrap();
            rig.clock.wait_until(next.min(start));
        }
        rig.read(array, random.u64(..blocks)).unwrap();
        (rig.clock.now() - start).0
    };
    (0..rounds).map(&mut round).max().unwrap()
}

fn broken_contracts(rig: &Rig) -> u64 {
    rig.disks
        .iter()
        .map(|disk| disk.0.borrow().driver().firmware().counters().broken_contracts)
        .sum()
}

#[test]
fn turns_take_gc_out_of_every_read() {
    for (level, width) in [(5, 4), (6, 5)] {
        let run = |policy| {
            let mut rig = Rig::new(width);
            let mut array =
                rig.start(&Vec::from_iter(0..width as usize), &options(level, policy)).unwrap();
            (
                slowest(&mut rig, &mut array, 4000, MS),
                array.state().counters,
                broken_contracts(&rig),
            )
        };
        let [base, brt, windows, ioda] =
            [Policy::Base, Policy::Brt, Policy::Windows, Policy::Ioda].map(run);
        assert!(base.0 > 3 * MS && brt.1.rows_over_parity > 0, "{base:?} {brt:?}");
        assert!(ioda.0 < 200_000 && (ioda.1.rows_over_parity, ioda.2) == (0, 0), "{ioda:?}");
        assert!(windows.0 < 200_000 && windows.1.fast_failed_reads == 0, "{windows:?}");
        assert!(ioda.1.member_reads < windows.1.member_reads, "{ioda:?} {windows:?}");
    }
}

#[test]
fn the_window_changes_live_without_two_drives_in_turn() {
    let mut rig = Rig::new(4);
    let mut array = rig.start(&[0, 1, 2, 3], &Options::default()).unwrap();
    for milliseconds in [40, 10, 100, 25].repeat(5) {
        array.set_window(Window::Fixed(Nanos(milliseconds * MS)), &mut rig.clock).unwrap();
        let slowest = slowest(&mut rig, &mut array, 150, MS);
        assert!(slowest < 200_000, "{slowest} {:?}", array.state());
    }
    assert_eq!((array.state().counters.rows_over_parity, broken_contracts(&rig)), (0, 0));
    assert!(array.set_window(Window::Fixed(Nanos(1)), &mut rig.clock).is_err());

    array.set_window(Window::Fixed(Nanos(20_000 * MS)), &mut rig.clock).unwrap();
    assert!(slowest(&mut rig, &mut array, 4000, MS) > MS);
    assert!(array.state().counters.rows_over_parity > 0 && broken_contracts(&rig) > 0);
}

#[test]
fn an_adaptive_window_grows_until_the_contract_breaks_and_then_halves() {
    let (mut rig, mut options) = (Rig::new(4), Options::default());
    options.window = Window::Adaptive;
    let mut array = rig.start(&[0, 1, 2, 3], &options).unwrap();
    let computed = array.state().window.unwrap().0;
    let mut lengths = Vec::new();
    for _ in 0..400 {
        slowest(&mut rig, &mut array, 50, MS);
        lengths.push(array.state().window.unwrap().0);
    }
    assert!(lengths.iter().any(|&length| length > 5 * computed), "{lengths:?}");
    assert!(lengths.windows(2).any(|pair| pair[1] <= pair[0] * 6 / 10), "{lengths:?}");
    assert!(lengths.iter().all(|length| (computed..2000 * MS).contains(length)), "{lengths:?}");
}

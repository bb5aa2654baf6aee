//! The interrupt pointer of queue 2, which has 8 entries and vector 2.

use flashrig_flash::Nanos;

use crate::host::*;

const POINTER: u64 = 0x108;
const ARMED: u32 = 1 << 24;

/// Without `interrupts`, the queue has none but the pointer's.
fn host(interrupts: bool) -> Host {
    let mut host = Host::new(&[]);
    host.add_queue(2, 16, 8);
    if !interrupts {
        let create_cq = Cmd::new(0x05).prp(cq_address(2), 0).dw(10, 0x7_0002).dw(11, 0x2_0001);
        let create_sq = Cmd::new(0x01).prp(sq_address(2), 0).dw(10, 0xf_0002).dw(11, 0x2_0001);
        for command in [Cmd::new(0x00).dw(10, 2), Cmd::new(0x04).dw(10, 2), create_cq, create_sq] {
            assert_eq!(host.admin(command).status, 0);
        }
    }
    host.take_interrupts();
    host
}

/// Completes one more command, and returns the interrupts since the last call.
fn complete_one(host: &mut Host) -> Vec<u16> {
    host.submit(2, Cmd::on(0x02, 0, 1));
    let end = host.now + Nanos::micros(10);
    host.turn();
    while host.firmware.next_deadline() < end {
        host.step();
    }
    host.take_interrupts()
}

#[test]
fn it_fires_once_with_the_entry_that_reaches_it_wherever_the_queue_stands() {
    let (mut host, mut head) = (host(false), 0);
    // Every head, every number of entries that are there already, and every number wanted.
    for (there, wanted) in (0..8).flat_map(|there| (1..8).map(move |wanted| (there, wanted))) {
        for _ in 0..8 {
            assert!((0..there).all(|_| complete_one(&mut host).is_empty()));
            host.set(POINTER, ARMED | ((head + wanted) % 8));
            host.turn();
            assert_eq!(host.take_interrupts().len(), usize::from(wanted <= there));
            for entries in there + 1..8 {
                assert_eq!(complete_one(&mut host), [2][..usize::from(entries == wanted)]);
                assert_eq!(host.get(POINTER) & ARMED != 0, entries < wanted);
            }
            assert_eq!(std::iter::from_fn(|| host.reap(2)).count(), 7);
            head += 7;
        }
    }
}

#[test]
fn while_it_is_armed_the_policy_is_passed_by_but_not_for_ever() {
    let mut host = host(true);
    host.set(POINTER, ARMED | 2);
    assert_eq!([(); 3].map(|()| complete_one(&mut host).len()), [0, 1, 1]);

    host.set(POINTER, ARMED | 6);
    assert!(complete_one(&mut host).is_empty());
    host.settle();
    assert!(host.take_interrupts() == [2] && host.now == Nanos(1_000_003_480));

    host.set(POINTER, ARMED | 7);
    assert!(complete_one(&mut host).is_empty());
    host.set(POINTER, 0);
    host.turn();
    assert_eq!(host.take_interrupts(), [2]);
}

#[test]
fn a_wrong_value_changes_nothing_and_raises_an_event() {
    let mut host = host(false);
    host.set(POINTER, ARMED | 1);
    for (register, value) in
        [(POINTER, ARMED | 8), (POINTER, 1 << 25), (0x100, ARMED), (0x10c, ARMED), (0xdfc, ARMED)]
    {
        host.set(register, value);
        host.turn();
    }
    assert!(host.get(POINTER) == ARMED | 1 && host.take_interrupts().is_empty());
    assert_eq!(host.admin(Cmd::new(0x0c)).result, 0x01_01_00);
    host.take_interrupts();
    assert_eq!(complete_one(&mut host), [2]);
}

//! Queues, doorbells and arbitration.

use flashrig_firmware::Bus;

use crate::host::*;

fn read() -> Cmd {
    Cmd::on(0x02, 0, 8)
}

#[test]
fn bad_queue_commands() {
    let mut host = Host::new(&[("controller.queues", "4")]);
    let cq = Cmd::new(0x05).dw(10, 0x0007_0002).dw(11, 1);
    let sq = Cmd::new(0x01).dw(10, 0x0007_0002).dw(11, 0x0001_0001);
    for create in [cq, sq] {
        let cases = [
            (create.dw(10, 0x0007_0000), 0x101),
            (create.dw(10, 0x0007_0001), 0x101),
            (create.dw(10, 0x0007_0005), 0x101),
            (create.dw(10, 0x0000_0002), 0x102),
            (create.dw(10, 0xffff_0002), 0x102),
            (create.dw(11, 0x0001_0000), 0x02),
            (create.prp(DATA + 64, 0), 0x13),
            (create.prp(MEMORY, 0), 0x02),
        ];
        assert_eq!(cases.map(|case| host.admin(case.0).status), cases.map(|case| case.1));
    }
    let cases = [
        (cq.dw(11, 0x0005_0003), 0x108),
        (sq.dw(11, 0x0000_0001), 0x101),
        (sq.dw(11, 0x0003_0001), 0x100),
        (sq.dw(11, 0x0005_0001), 0x101),
        (Cmd::new(0x00), 0x101),
        (Cmd::new(0x00).dw(10, 2), 0x101),
        (Cmd::new(0x04), 0x101),
        (Cmd::new(0x04).dw(10, 2), 0x101),
        (Cmd::new(0x04).dw(10, 1), 0x10c),
        (Cmd::new(0x7c).prp(SHADOW + 4, EVENTS), 0x02),
        (Cmd::new(0x7c).prp(SHADOW, MEMORY), 0x02),
    ];
    assert_eq!(cases.map(|case| host.admin(case.0).status), cases.map(|case| case.1));
    assert_eq!(host.io(read()), 0);
}

#[test]
fn a_small_queue_wraps_and_reports_its_head() {
    let mut host = Host::bare(&[]);
    host.add_queue(1, 3, 2);
    for n in 1..20 {
        let cid = host.submit(1, read());
        let done = host.wait(1);
        assert_eq!((done.cid, done.sq_head), (cid, n % 3));
    }
}

#[test]
fn a_full_completion_queue_holds_commands_back() {
    let mut host = Host::bare(&[]);
    host.add_queue(1, 16, 4);
    let cids = [(); 8].map(|()| host.submit(1, read()));
    host.settle();
    assert_eq!(host.firmware.stats().reads, 3);
    assert_eq!([(); 8].map(|()| host.wait(1).cid), cids);
}

/// The order in which three queues of three commands are served, one at a time.
fn service_order(burst: u32) -> Vec<u16> {
    let mut host = Host::bare(&[("controller.commands", "1")]);
    host.set_feature(1, burst);
    (1..=3).for_each(|queue| host.add_queue(queue, 8, 8));
    for queue in [1, 1, 1, 2, 2, 2, 3, 3, 3] {
        host.submit(queue, read());
    }
    host.take_interrupts();
    host.settle();
    let order = host.take_interrupts();
    // Any queue may be first.
    order.iter().map(|queue| (queue + 3 - order[0]) % 3 + 1).collect()
}

#[test]
fn queues_take_turns_of_one_burst() {
    assert_eq!(service_order(0), [1, 2, 3, 1, 2, 3, 1, 2, 3]);
    assert_eq!(service_order(1), [1, 1, 2, 2, 3, 3, 1, 2, 3]);
    assert_eq!(service_order(7), [1, 1, 1, 2, 2, 2, 3, 3, 3]);
}

#[test]
fn a_saturated_drive_still_answers_admin_commands() {
    let mut host = Host::new(&[("controller.commands", "2"), ("firmware.command", "1s")]);
    (0..9).for_each(|_| _ = host.submit(1, read()));
    host.turn();
    assert_eq!((host.log(2, 512), host.now.0), (0, 0));
}

#[test]
fn a_deletion_waits_for_the_commands_in_service() {
    let mut host = Host::new(&[]);
    let cid = host.submit(1, read());
    host.turn();
    assert_eq!(host.admin(Cmd::new(0x00).dw(10, 1)).status, 0);
    assert_eq!(host.reap(1).map(|done| (done.cid, done.status)), Some((cid, 0)));
    assert_eq!(host.admin(Cmd::new(0x04).dw(10, 1)).status, 0);
    host.put(cq_address(1), &[0; 16]);
    host.add_queue(1, 8, 8);
    assert_eq!(host.io(read()), 0);
}

#[test]
fn bad_doorbells_raise_events_and_change_nothing() {
    let mut host = Host::new(&[]);
    // Past the end; past the tail; a queue that does not exist.
    for (register, value, event) in
        [(0x1008, 64, 0x1_0100), (0x100c, 9, 0x1_0100), (0x1010, 0, 0x1_0000)]
    {
        let cid = host.submit(0, Cmd::new(0x0c));
        host.set(register, value);
        let done = host.wait(0);
        assert_eq!((done.cid, done.result), (cid, event));
        assert_eq!((host.log(1, 64), host.io(read())), (0, 0));
    }
}

/// Whether Linux would write the doorbell after moving its shadow from `old` to `new`.
fn must_ring(host: &Host, offset: u64, old: u32, new: u32) -> bool {
    host.machine.store(SHADOW + offset, new).unwrap();
    let event = host.machine.load(EVENTS + offset).unwrap();
    (new.wrapping_sub(event).wrapping_sub(1) as u16) < new.wrapping_sub(old) as u16
}

fn shadowed(cq_entries: u32) -> Host {
    let mut host = Host::bare(&[]);
    host.add_queue(1, 64, cq_entries);
    assert_eq!(host.admin(Cmd::new(0x7c).prp(SHADOW, EVENTS)).status, 0);
    host
}

#[test]
fn shadow_doorbells_spare_a_polling_drive_and_wake_a_sleeping_one() {
    let mut host = shadowed(64);
    for n in 0..300 {
        let is_asleep = n == 0 || n % 37 == 0 && host.firmware.prepare_to_sleep();
        let (_, tail) = host.stage(1, read());
        assert_eq!(must_ring(&host, 8, n % 64, tail), is_asleep, "command {n}");
        assert!(n % 41 != 40 || !host.firmware.prepare_to_sleep());
        host.settle();
        host.peek(1).unwrap();
        assert!(!must_ring(&host, 12, n % 64, tail), "completion {n}");
    }
}

#[test]
fn a_drive_that_sleeps_on_a_full_queue_is_woken_by_its_head() {
    let mut host = shadowed(2);
    host.stage(1, read());
    host.stage(1, read());
    must_ring(&host, 8, 0, 2);
    host.settle();
    assert!(host.firmware.prepare_to_sleep());
    host.peek(1).unwrap();
    assert!(must_ring(&host, 12, 0, 1));
    host.settle();
    assert!(host.peek(1).is_some());
}

#[test]
fn a_bad_shadow_value_is_one_error_and_a_reset_drops_the_buffers() {
    let mut host = shadowed(64);
    host.machine.store(SHADOW + 8, 64).unwrap();
    (0..5).for_each(|_| _ = host.turn());
    host.log(2, 512);
    assert_eq!(host.number(DATA + 176, 8), 1);

    host.set(0x14, 0);
    host.put(SHADOW, &[0x55; 8192]);
    host.enable();
    host.add_queue(1, 8, 8);
    assert_eq!(host.io(read()), 0);
    assert_eq!(host.bytes(SHADOW, 8192), [0x55; 8192]);
}

#[test]
fn entries_of_another_size_are_refused() {
    for (configuration, statuses) in
        [(0x56_0001, [0x102, 0x100]), (0x47_0001, [0, 0x102]), (1, [0, 0])]
    {
        let mut host = Host::bare(&[]);
        host.set(0x14, 0);
        host.enable_with(configuration);
        let create = |opcode, at| Cmd::new(opcode).prp(at, 0).dw(10, 7 << 16 | 1).dw(11, 0x1_0001);
        let commands = [create(0x05, cq_address(1)), create(0x01, sq_address(1))];
        assert_eq!(commands.map(|it| host.admin(it).status), statuses);
    }
}

//! Enabling, reset and shutdown.

use flashrig_flash::Location;

use crate::host::*;

#[test]
fn registers() {
    let host = Host::bare(&[]);
    let values = [0x00, 0x04, 0x08, 0x14, 0x1c, 0x24, 0x500].map(|register| host.get(register));
    assert_eq!(values, [0xff03_3fff, 0x0100_0020, 0x1_0400, 0x0046_0001, 1, 0x000f_000f, 0]);
}

#[test]
fn a_wrong_configuration_is_fatal_until_the_next_reset() {
    let mut host = Host::bare(&[]);
    // Empty queues, unreachable queues, and 8 KiB pages.
    for (register, value) in [(0x24, 0), (0x2c, 1), (0x14, 0x0046_0081)] {
        host.set(0x14, 0);
        host.set(register, value);
        host.set(0x14, 0x0046_0001);
        assert_eq!(host.get(0x1c), 2);
        host.firmware.reset(host.port);
        assert_eq!([0x14, 0x1c, 0x24].map(|register| host.get(register)), [0; 3]);
        host.enable();
        assert_eq!((host.get(0x1c), host.log(2, 512)), (1, 0));
    }
}

#[test]
fn a_queue_that_leaves_memory_is_fatal() {
    let mut host = Host::new(&[]);
    let create = Cmd::new(0x01).prp(MEMORY - 4096, 0).dw(10, 0x007f_0002).dw(11, 0x0001_0001);
    assert_eq!(host.admin(create).status, 0);
    host.set(0x1010, 70);
    while host.step() | host.reap(1).is_some() {}
    assert_eq!(host.get(0x1c) & 2, 2);
}

#[test]
fn a_reset_keeps_completed_writes_and_touches_no_memory_afterwards() {
    let mut host = Host::new(&[]);
    host.fill_block(0, 7);
    host.submit(1, Cmd::on(0x02, 0, 1));
    host.submit(1, Cmd::on(0x01, 0, 1));
    host.turn();
    host.set(0x14, 0);
    assert_eq!(host.get(0x1c), 0);

    host.put(DATA, &[0x55; 512]);
    host.enable();
    assert_eq!(host.get(0x1c), 0, "old commands are still in service");
    let before = host.bytes(0, MEMORY as usize);
    host.settle();
    assert!(host.get(0x1c) == 1 && host.bytes(0, MEMORY as usize) == before);
    host.add_queue(1, 8, 8);
    assert_eq!(host.block(0), 7);
}

#[test]
fn a_shutdown_completes_once_the_cache_is_empty() {
    let mut host = Host::new(&[("geometry.page_size", "16KiB"), ("geometry.pages", "8")]);
    host.fill_block(0, 7);
    host.settle();
    assert_eq!(host.firmware.flash().locate(0), Some(Location::Cached));
    host.set(0x14, 0x0046_4001);
    host.turn();
    assert_eq!(host.get(0x1c), 0b0101);
    host.settle();
    assert_eq!(host.get(0x1c), 0b1001);
    assert!(matches!(host.firmware.flash().locate(0), Some(Location::Nand { .. })));
}

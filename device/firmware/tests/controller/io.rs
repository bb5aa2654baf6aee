//! The NVM commands.

use flashrig_flash::Nanos;

use crate::host::*;

#[test]
fn a_partial_write_keeps_its_neighbours() {
    let mut host = Host::new(&[]);
    host.fill_block(8, 1);
    host.fill_block(10, 2);
    host.settle();
    host.fill_block(9, 3);
    assert_eq!([7, 8, 9, 10, 11].map(|lba| host.block(lba)), [0, 1, 3, 2, 0]);
}

#[test]
fn flush_fua_and_a_disabled_cache_wait_for_the_nand() {
    let mut host = Host::new(&[]);
    let mut time = |commands: &[Cmd], cache| {
        host.set_feature(6, cache);
        let start = host.now;
        assert!(commands.iter().all(|&command| host.io(command) == 0));
        let latency = host.now - start;
        host.settle();
        latency
    };
    let write = Cmd::on(0x01, 0, 8);
    assert_eq!(time(&[write], 1), Nanos(2280));
    assert_eq!(time(&[write.dw(12, 1 << 30 | 7)], 1), Nanos(257_280));
    assert_eq!(time(&[write, Cmd::new(0x00).dw(1, u32::MAX)], 1), Nanos(257_280));
    assert_eq!(time(&[write], 0), Nanos(257_280));
}

#[test]
fn compare() {
    let mut host = Host::new(&[]);
    host.fill_block(5, 9);
    assert_eq!(host.io(Cmd::on(0x05, 5, 1)), 0);
    host.put(DATA + 511, &[8]);
    assert_eq!(host.io(Cmd::on(0x05, 5, 1)), 0x285);
    assert_eq!(host.block(5), 9);
}

#[test]
fn write_zeroes_clears_exactly_its_range() {
    let mut host = Host::new(&[]);
    let lbas = [2, 3, 4000, 9002, 9003];
    lbas.iter().for_each(|&lba| host.fill_block(lba, 1));
    assert_eq!(host.io(Cmd::on(0x08, 3, 9000).prp(0, 0)), 0);
    assert_eq!(lbas.map(|lba| host.block(lba)), [1, 0, 0, 0, 1]);
}

#[test]
fn deallocation_takes_all_ranges_or_none() {
    let mut host = Host::new(&[]);
    let lbas = [0, 8, 100, 101];
    lbas.iter().for_each(|&lba| host.fill_block(lba, 1));
    let list = DATA + 0x1000;
    host.put_words(list, &[8 << 32, 0, 0, 50, 1 << 32, 100, 1 << 32, BLOCKS]);
    let trim = Cmd::new(0x09).dw(1, 1).prp(list, 0).dw(11, 4);
    assert_eq!([host.io(trim.dw(10, 3)), host.io(trim.dw(10, 2).dw(11, 1))], [0x80, 0]);
    assert_eq!(lbas.map(|lba| host.block(lba)), [1; 4]);
    assert_eq!(host.io(trim.dw(10, 2)), 0);
    assert_eq!(lbas.map(|lba| host.block(lba)), [0, 1, 0, 1]);
}

#[test]
fn wrong_ranges_namespaces_and_flags() {
    let mut host = Host::new(&[]);
    for opcode in [0x01, 0x02, 0x05, 0x08] {
        let ranges = [(BLOCKS, 1), (BLOCKS - 1, 2), (u64::MAX, 2)];
        assert_eq!(ranges.map(|(lba, n)| host.io(Cmd::on(opcode, lba, n))), [0x80; 3]);
        let last = Cmd::on(opcode, BLOCKS - 1, 1);
        assert_eq!([0, 2, u32::MAX].map(|nsid| host.io(last.dw(1, nsid))), [0x0b, 0x0b, 0x02]);
        assert_eq!([host.io(last.dw(0, 0x100 | opcode)), host.io(last)], [0x02, 0]);
    }
    assert_eq!(host.io(Cmd::on(0x02, 0, 2049)), 0x02);
}

#[test]
fn without_memory_a_write_gets_capacity_exceeded() {
    let mut host = Host::new(&[("memory.limit", "6KiB")]);
    host.fill_block(0, 1);
    assert_eq!(host.io(Cmd::on(0x01, 8, 8)), 0x81);
    assert!(host.firmware.out_of_memory().unwrap().to_string().contains("out of memory"));
    assert_eq!(host.block(0), 1);
}

#[test]
fn hints_are_counted() {
    let mut host = Host::new(&[]);
    for cdw13 in [0x100, 0x100, 0x200, 0xff] {
        host.io(Cmd::on(0x02, 0, 1).dw(13, cdw13));
    }
    let stats = host.firmware.stats();
    assert_eq!((stats.reads, stats.urgent_commands, stats.barrier_commands), (4, 2, 1));
}

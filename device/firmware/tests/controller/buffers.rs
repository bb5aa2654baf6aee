//! PRPs and SGLs.

use crate::host::*;

const LISTS: u64 = 0x8_0000;
const PLAIN: u64 = 3 << 20;

/// Writes 40 blocks through `command` from `pieces`, and checks them through a plain list.
fn check_gathers(host: &mut Host, command: Cmd, pieces: &[(u64, usize)]) {
    let mut expected = Vec::new();
    for &(address, bytes) in pieces {
        let data: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(bytes).collect();
        host.put(address, &data);
        expected.extend(data);
    }
    assert_eq!(host.io(command), 0);
    host.put_words(PLAIN - 4096, &[1, 2, 3, 4].map(|page| PLAIN + page * 4096));
    assert_eq!(host.io(Cmd::on(0x02, 3, 40).prp(PLAIN, PLAIN - 4096)), 0);
    assert!(host.bytes(PLAIN, 40 * 512) == expected);
}

fn with_sgl(address: u64, bytes: u64, kind: u64) -> Cmd {
    Cmd::on(0x01, 3, 40).dw(0, 0x4001).prp(address, kind << 60 | bytes)
}

#[test]
fn a_prp_list_may_start_anywhere_and_chain() {
    fastrand::seed(1);
    let mut host = Host::new(&[]);
    let pages = [9, 2, 7, 4, 11].map(|page| DATA + page * 4096);
    host.put_words(LISTS + 4096 - 24, &[pages[0], pages[1], LISTS + 0x3000]);
    host.put_words(LISTS + 0x3000, &pages[2..]);
    let mut pieces = vec![(DATA + 4000, 96)];
    pieces.extend(pages.map(|page| (page, 4096)));
    pieces[5].1 = 4000;
    check_gathers(&mut host, Cmd::on(0x01, 3, 40).prp(DATA + 4000, LISTS + 4096 - 24), &pieces);
}

#[test]
fn the_last_entry_of_a_page_is_data_if_nothing_follows() {
    fastrand::seed(2);
    let mut host = Host::new(&[]);
    let pages = [0, 9, 2, 7, 4].map(|page| DATA + page * 4096);
    host.put_words(LISTS + 4096 - 32, &pages[1..]);
    let command = Cmd::on(0x01, 3, 40).prp(DATA, LISTS + 4096 - 32);
    check_gathers(&mut host, command, &pages.map(|page| (page, 4096)));
}

#[test]
fn bad_prps() {
    let mut host = Host::new(&[]);
    host.put_words(LISTS, &[DATA, DATA + 8, 0, 0, DATA, MEMORY]);
    host.put_words(LISTS + 4088, &[LISTS + 4088]);
    let cases = [
        (1, DATA + 2, 0, 0x13),
        (16, DATA, DATA + 512, 0x13),
        (24, DATA, LISTS + 4, 0x13),
        (24, DATA, LISTS, 0x13),
        (24, DATA, LISTS + 4088, 0x13),
        (1, MEMORY, 0, 0x04),
        (8, u64::MAX - 3, DATA, 0x04),
        (24, DATA, MEMORY, 0x04),
        (24, DATA, LISTS + 32, 0x04),
    ];
    for (blocks, first, second, status) in cases {
        for opcode in [0x01, 0x02] {
            let command = Cmd::on(opcode, 0, blocks).prp(first, second);
            assert_eq!(host.io(command), status, "{first:#x} {second:#x}");
        }
    }
    assert_eq!(host.admin(Cmd::new(0x06).dw(10, 1).prp(MEMORY, 0)).status, 0x04);
}

#[test]
fn sgls_take_any_bytes() {
    fastrand::seed(3);
    let mut host = Host::new(&[]);
    check_gathers(&mut host, with_sgl(DATA + 1, 20480, 0), &[(DATA + 1, 20480)]);

    let pieces = [(DATA + 50_001, 7), (DATA + 3, 9000), (DATA, 0), (DATA + 20_000, 11_473)];
    let [a, b, c, d] = pieces.map(|(address, bytes)| [address, bytes as u64]);
    host.put_words(LISTS + 4088, [a, b, [LISTS, 3 << 60 | 32]].as_flattened());
    host.put_words(LISTS, [c, d].as_flattened());
    check_gathers(&mut host, with_sgl(LISTS + 4088, 48, 2), &pieces);
}

#[test]
fn bad_sgls() {
    let mut host = Host::new(&[]);
    // A segment that points at itself, and then data.
    host.put_words(LISTS, &[LISTS, 2 << 60 | 16, DATA, 20480]);
    let cases = [
        (with_sgl(DATA, 20479, 0), 0x0f),
        (with_sgl(DATA, 20481, 0), 0x0f),
        (with_sgl(u64::MAX, 20480, 0), 0x0f),
        (with_sgl(DATA, 20480, 1), 0x11),
        (with_sgl(LISTS, 0, 2), 0x0d),
        (with_sgl(LISTS, 24, 2), 0x0d),
        (with_sgl(LISTS, 16, 3), 0x0d),
        (with_sgl(LISTS, 16, 2), 0x0e),
        (with_sgl(LISTS, 32, 2), 0x0e),
        (with_sgl(MEMORY, 16, 3), 0x04),
        (with_sgl(DATA, 20480, 0).dw(0, 0xc001), 0x02),
    ];
    assert_eq!(cases.map(|(command, _)| host.io(command)), cases.map(|(_, status)| status));
}

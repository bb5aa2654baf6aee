//! Fault rules.

use flashrig_firmware::profile::Builder;

use crate::host::*;

#[test]
fn rules_match_opcode_address_and_count() {
    let rules = "op=READ lba=8-15 fail=read-error; op=write,skip=1,every=2,times=2,fail=0x280";
    let mut host = Host::new(&[("faults.rules", rules)]);
    let reads = [(7, 1), (7, 2), (15, 4), (16, 1)].map(|(lba, n)| host.io(Cmd::on(0x02, lba, n)));
    assert_eq!(reads, [0, 0x281, 0x281, 0]);
    assert_eq!([(); 8].map(|()| host.io(Cmd::on(0x01, 8, 1))), [0, 0, 0x280, 0, 0x280, 0, 0, 0]);
    assert_eq!(host.log(2, 512), 0);
    assert_eq!(host.number(DATA + 160, 8), 4, "media errors");

    host.firmware.set(&[("faults.rules".into(), String::new())]).unwrap();
    assert_eq!(host.io(Cmd::on(0x02, 8, 1)), 0);
}

#[test]
fn a_delay_holds_up_neither_other_commands_nor_a_reset() {
    let mut host = Host::new(&[("faults.rules", "lba=0 delay=5s")]);
    let (start, slow) = (host.now, host.submit(1, Cmd::on(0x02, 0, 1)));
    assert_eq!((host.io(Cmd::on(0x02, 1, 1)), (host.now - start).0), (0, 1160));
    assert_eq!((host.wait(1).cid, (host.now - start).0), (slow, 5_000_001_160));

    host.submit(1, Cmd::on(0x02, 0, 1));
    host.turn();
    let start = host.now;
    host.set(0x14, 0);
    host.enable();
    host.settle();
    assert_eq!((host.get(0x1c), host.now), (1, start));
}

#[test]
fn a_wrong_rule_is_refused_with_its_cause() {
    let cases = [
        ("op=read", "give fail or delay"),
        ("op=reed delay=1ms", "none of read, write"),
        ("lba=9-1 delay=1ms", "FIRST-LAST"),
        ("every=0 delay=1ms", "from 1"),
        ("fail=0", "none of read-error"),
        ("op=flush lba=1 fail=internal", "lba goes only"),
        ("delay=1ms delay=2ms", "comes twice"),
        (&"delay=1ms;".repeat(65), "64 rules"),
    ];
    for (rules, cause) in cases {
        let message =
            Builder::load("ram").unwrap().set("faults.rules", rules).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

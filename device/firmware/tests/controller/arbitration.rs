//! Weighted round robin, and fair queueing by flow.

use std::collections::HashMap;

use crate::host::*;

const FAIR: (&str, &str) = ("arbitration.policy", "fair");

/// A controller with weighted round robin, and a queue of each of these classes from ID 1 on.
fn weighted(classes: &[u32], feature: u32) -> Host {
    let mut host = Host::bare(&[("controller.commands", "1")]);
    assert_eq!(host.get(0x00) >> 17 & 3, 1);
    host.set(0x14, 0);
    host.set(0x14, 0x0046_0801);
    assert_eq!(host.set_feature(1, feature).status, 0);
    for (id, class) in (1..).zip(classes) {
        host.add_queue(id, 64, 64);
        assert_eq!(host.admin(Cmd::new(0x00).dw(10, id.into())).status, 0);
        let create = Cmd::new(0x01).prp(sq_address(id), 0).dw(10, 63 << 16 | u32::from(id));
        assert_eq!(host.admin(create.dw(11, u32::from(id) << 16 | class << 1 | 1)).status, 0);
    }
    host
}

/// Submits so many reads to each queue, and returns the queues in the order served.
fn order(host: &mut Host, counts: &[usize]) -> Vec<u16> {
    for (queue, &count) in (1..).zip(counts) {
        (0..count).for_each(|_| _ = host.submit(queue, Cmd::on(0x02, 0, 1)));
    }
    host.take_interrupts();
    host.settle();
    host.take_interrupts()
}

#[test]
fn urgent_comes_first_and_the_classes_go_by_weight() {
    let mut host = weighted(&[3, 2, 1, 0], 0x0201_0000);
    // The host's choice holds, whatever the profile's policy becomes.
    for policy in ["fair", "round-robin"] {
        host.firmware.set(&[(FAIR.0.into(), policy.into())]).unwrap();
    }
    let served = order(&mut host, &[4, 4, 6, 2]);
    assert_eq!(served, [4, 4, 3, 3, 3, 2, 2, 1, 3, 3, 3, 2, 2, 1, 1, 1]);
}

#[test]
fn the_queues_of_a_class_take_turns_of_one_burst() {
    let mut host = weighted(&[1, 1, 3], 0x0300_0001);
    let served = order(&mut host, &[4, 4, 2]);
    assert!(served == [1, 1, 2, 2, 3, 1, 1, 2, 2, 3] || served == [2, 2, 1, 1, 3, 2, 2, 1, 1, 3]);
}

#[test]
fn an_unknown_mechanism_is_fatal() {
    let mut host = Host::bare(&[]);
    host.set(0x14, 0);
    host.set(0x14, 0x0046_3801);
    assert_eq!(host.get(0x1c), 2);
}

fn of_flow(flow: u32, opcode: u32, blocks: u32) -> Cmd {
    Cmd::on(opcode, 0, blocks).dw(15, flow << 16)
}

/// Keeps 24 of each command outstanding on one queue, and counts 600 completions by command.
fn shares(host: &mut Host, commands: [Cmd; 2]) -> [u32; 2] {
    let mut owners = HashMap::new();
    for which in [0, 1].repeat(24) {
        owners.insert(host.submit(1, commands[which]), which);
    }
    let mut counts = [0; 2];
    for _ in 0..600 {
        let done = host.wait(1);
        let which = owners[&done.cid];
        counts[which] += u32::from(done.status == 0);
        owners.insert(host.submit(1, commands[which]), which);
    }
    (0..48).for_each(|_| _ = host.wait(1));
    counts
}

#[track_caller]
fn assert_near(counts: [u32; 2], expected: [u32; 2]) {
    assert!((0..2).all(|which| counts[which].abs_diff(expected[which]) <= 6), "{counts:?}");
}

#[test]
fn flows_on_one_queue_share_by_weight_size_and_write_factor() {
    let settings = [("arbitration.depth", "4"), ("arbitration.write_factor", "4")];
    let mut host = Host::new(&[FAIR, settings[0], settings[1], ("arbitration.weights", "9=300")]);
    let read = of_flow(7, 0x02, 8);
    assert_near(shares(&mut host, [read, of_flow(9, 0x02, 8)]), [150, 450]);
    assert_near(shares(&mut host, [read, of_flow(8, 0x02, 4)]), [200, 400]);
    assert_near(shares(&mut host, [read, of_flow(8, 0x01, 8)]), [480, 120]);

    assert_eq!(host.set_feature(0xd4, 50 << 16 | 9).status, 0);
    assert_near(shares(&mut host, [read, of_flow(9, 0x02, 8)]), [400, 200]);
    host.firmware.set(&[(FAIR.0.into(), "round-robin".into())]).unwrap();
    assert_near(shares(&mut host, [read, of_flow(9, 0x02, 8)]), [300, 300]);
}

#[test]
fn wrong_weights_are_refused() {
    let mut host = Host::new(&[FAIR, ("arbitration.weights", "65535=10000,2=1")]);
    for weight in [0, 10_001] {
        assert_eq!(host.set_feature(0xd4, weight << 16 | 2).status, 2);
    }
    let weights = [2, 3, 0xffff].map(|flow| host.get_feature(0xd4, flow).result);
    assert_eq!(weights, [0x0001_0002, 0x0064_0003, 0x2710_ffff]);
    for wrong in ["1=0", "1=-3", "65536=1", "3"] {
        let refusal = host.firmware.set(&[("arbitration.weights".into(), wrong.into())]);
        assert!(refusal.unwrap_err().to_string().contains("a weight of 1 to 10000"));
    }
    assert_eq!(host.firmware.profile().get("arbitration.weights").unwrap().1, "2=1 65535=10000");
}

#[test]
fn commands_that_never_complete_leave_no_room_taken() {
    let ends: [fn(&mut Host); 3] = [
        |host| host.firmware.reset(host.port),
        |host| _ = host.firmware.power_cut(0),
        |host| host.firmware.set(&[(FAIR.0.into(), "round-robin".into())]).unwrap(),
    ];
    for end in ends {
        let mut host =
            Host::new(&[FAIR, ("arbitration.depth", "1"), ("arbitration.shelter", "false")]);
        (0..30).for_each(|flow| _ = host.submit(1, of_flow(flow % 3, 0x02, 8)));
        host.turn();
        end(&mut host);
        host.settle();
        assert!(!host.firmware.is_busy());
        host.firmware.set(&[(FAIR.0.into(), FAIR.1.into())]).unwrap();
        host.firmware.reset(host.port);
        host.enable();
        host.add_queue(1, 64, 64);
        assert_near(shares(&mut host, [of_flow(0, 0x02, 8), of_flow(1, 0x02, 4)]), [200, 400]);
    }
}

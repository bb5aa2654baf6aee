//! A host that does anything at all. The firmware must not panic, and must work after a reset.

use fastrand::Rng;

use crate::host::*;

/// Mostly small or special, since random bits would be refused at the first check.
fn dword(random: &mut Rng) -> u32 {
    match random.u8(..8) {
        0 => random.u32(..),
        1 => u32::MAX - random.u32(..2),
        2 | 3 => random.u32(..8) << 16 | random.u32(..8),
        _ => random.u32(..13),
    }
}

fn address(random: &mut Rng) -> u64 {
    match random.u8(..10) {
        0 => random.u64(..),
        1 => u64::MAX << random.u8(..13),
        2 => random.u64(..MEMORY) & !3,
        3 => MEMORY - 4096,
        4 => random.u64(..4) << 60 | random.u64(..600) << 4,
        _ => DATA + random.u64(..8) * 4096,
    }
}

fn command(random: &mut Rng) -> Cmd {
    let opcode = random.choice([0, 1, 1, 2, 2, 4, 5, 6, 8, 9, 9, 10, 12, 0x7c, 0x80]).unwrap();
    let flags =
        if random.u8(..6) == 0 { dword(random) << 8 } else { u32::from(random.u8(..5) == 0) << 14 };
    let command = Cmd(std::array::from_fn(|_| dword(random))).dw(0, flags | opcode);
    let command = command.prp(address(random), address(random));
    let nsid = random.choice([0, 1, 1, 1, u32::MAX]).unwrap();
    if random.bool() { command.dw(1, nsid) } else { command.dw(1, nsid).dw(11, 0).dw(13, 0) }
}

fn act(host: &mut Host, random: &mut Rng) {
    match random.u8(..100) {
        0 => host.set(random.u64(..0x10) * 4, dword(random)),
        1 => host.set(0x14, random.choice([0, 1, 0x4001, 0x8000]).unwrap()),
        2..6 => host.set(0x1000 + random.u64(..20) * 4, dword(random)),
        6..12 => host.put_words(DATA + random.u64(..4096) * 8, &[address(random); 4]),
        12..16 => host.put(DATA + random.u64(..8) * 4096 + random.u64(..9) * 4, &[random.u8(..9)]),
        16..20 => _ = host.firmware.prepare_to_sleep(),
        20..25 => _ = host.submit(1, Cmd::on(random.u32(1..3), random.u64(..99), random.u32(1..9))),
        25..55 => _ = host.submit(random.u16(..2), command(random)),
        55..75 => while host.reap(random.u16(..2)).is_some() {},
        _ => _ = host.step(),
    }
}

#[test]
fn nothing_that_a_host_does_breaks_the_drive() {
    let seeds = std::env::var("FLASHRIG_SEEDS").map_or(200, |seeds| seeds.parse().unwrap());
    let mut writes = 0;
    for seed in 0..seeds {
        let run = std::panic::catch_unwind(|| {
            let mut random = Rng::with_seed(seed);
            let policy = ("arbitration.policy", if seed % 4 == 0 { "fair" } else { "round-robin" });
            let mut host =
                Host::new(&[("controller.queues", "6"), ("controller.commands", "4"), policy]);
            for _ in 0..12 {
                (0..300).for_each(|_| act(&mut host, &mut random));
                host.firmware.reset(host.port);
                host.enable();
                host.settle();
                host.add_queue(1, 16, random.u32(2..16));
            }
            let writes = host.firmware.stats().writes;
            assert_eq!(host.admin(Cmd::new(0x80).dw(1, 1)).status, 0);
            host.fill_block(9, 5);
            assert_eq!(host.block(9), 5);
            writes
        });
        writes += run.unwrap_or_else(|_| panic!("seed {seed} failed"));
    }
    assert!(writes > seeds, "the host hardly got past the checks: {writes} writes");
}

//! A host that does anything at all. The firmware must not panic, and must work after a reset.

use flashrig_fuzz::{Rng, mutate, mutate_text, number, pick};

use super::{PAGES, age, assert_works, restart, tiny};
use crate::host::*;
use crate::ordering::{group, manage};

const QUEUES: u16 = 4;
const LIST: u64 = DATA + (2 << 20);
const SETTINGS: [&str; 20] = [
    "nand.read=40us",
    "nand.program=9us",
    "nand.erase=1ms",
    "nand.cell=tlc",
    "nand.suspend=all",
    "nand.suspend_limit=2",
    "nand.delay=false",
    "link.bandwidth=5MB/s",
    "gc.preemptive=true",
    "gc.delay=false",
    "gc.dwpd=3",
    "interrupts.policy=calibrated",
    "interrupts.policy=adaptive",
    "interrupts.max_rate=100",
    "arbitration.policy=fair",
    "arbitration.policy=round-robin",
    "arbitration.weights=1=1 2=10000",
    "arbitration.depth=2",
    "arbitration.write_factor=7",
    "faults.rules=op=write every=3 delay=5ms; lba=0-70 skip=1 times=4 fail=read-error",
];

fn dword(random: &mut Rng) -> u32 {
    if random.u8(..4) == 0 {
        random.u32(..8) << 16 | random.u32(..8)
    } else {
        number(random) as u32
    }
}

fn address(random: &mut Rng) -> u64 {
    match random.u8(..10) {
        0 => number(random),
        1 => u64::MAX << random.u8(..13),
        2 => random.u64(..MEMORY) & !3,
        3 => MEMORY - 4096,
        4 => LIST + random.u64(..1024) * 8,
        _ => DATA + random.u64(..8) * 4096,
    }
}

/// Gives a command a PRP list or an SGL for so many bytes, which is mostly sound.
fn with_list(host: &Host, random: &mut Rng, command: Cmd, bytes: u64) -> Cmd {
    let list = LIST + pick(random, &[0, 0, 4096 - 16, 4096 - 8]);
    let (mut words, mut left) = (Vec::new(), bytes);
    let command = if random.bool() {
        words.extend((1..=bytes.div_ceil(4096)).map(|page| DATA + page * 4096));
        // The last entry of a page leads to the next list.
        words.insert((list.wrapping_neg() % 4096 / 8).max(1) as usize - 1, LIST + 4096);
        command.prp(DATA + pick(random, &[0, 0, 512]), if bytes > 8192 { list } else { DATA })
    } else {
        while left > 0 {
            let piece = random.u64(1..=left);
            words.extend([DATA + random.u64(..9999), piece]);
            left -= piece;
        }
        let kind = pick(random, &[0x20, 0x30]) << 56;
        command.dw(0, command.0[0] | 1 << 14).prp(list, kind | (8 * words.len() as u64))
    };
    if random.u8(..4) == 0 {
        let at = random.usize(..words.len());
        let segment = pick(random, &[0x20, 0x30]) << 56 | random.u64(..4) << 4;
        let choices = [address(random), number(random), list, segment];
        words[at] = pick(random, &choices);
    }
    host.put_words(list, &words);
    command
}

fn io_command(host: &Host, random: &mut Rng) -> Cmd {
    let most = pick(random, &[8, 8, 8, 64, PAGES as u32 * 8]);
    let blocks = random.u32(1..=most);
    let lba = random.u64(..=PAGES * 8 - u64::from(blocks));
    let (stream, number) = (random.u32(..2), random.u32(..4));
    match random.u8(..12) {
        0 => Cmd::new(0x00).dw(1, 1),
        1 => {
            host.put_words(LIST, &[u64::from(blocks) << 32, lba].repeat(3));
            Cmd::new(0x09).dw(1, 1).prp(LIST, 0).dw(10, random.u32(..4)).dw(11, 4)
        }
        2 => manage(pick(random, &[0xb0, 0xb4, 0xb8]), stream, number).dw(11, random.u32(..2)),
        3 => manage(0xb2, stream, 0).dw(10, 64),
        4 => group(stream, number, random.u32(..16) << 16),
        _ => {
            // With FUA, URGENT, BARRIER, PL and a flow.
            let command = Cmd::on(pick(random, &[1, 1, 1, 2, 2, 2, 5, 8]), lba, blocks)
                .dw(12, (blocks - 1) | random.u32(..2) << 30)
                .dw(13, random.u32(..8) << 8)
                .dw(15, random.u32(..4) << 16);
            with_list(host, random, command, u64::from(blocks) * 512)
        }
    }
}

fn admin_command(random: &mut Rng) -> Cmd {
    let queue = random.u16(1..7);
    let create = |opcode, at| Cmd::new(opcode).prp(at, 0).dw(10, 15 << 16 | u32::from(queue));
    let set = |feature, argument| Cmd::new(0x09).dw(10, feature).dw(11, argument);
    let feature =
        pick(random, &[1, 2, 4, 5, 6, 7, 8, 9, 10, 11, 0x12, 0x13, 0x14, 0xd0, 0xd1, 0xd4]);
    match random.u8(..20) {
        0 => create(0x05, cq_address(queue)).dw(11, random.u32(..8) << 16 | random.u32(..4)),
        1 => create(0x01, sq_address(queue)).dw(11, random.u32(..5) << 16 | random.u32(..8)),
        2 => Cmd::new(pick(random, &[0x00, 0x04])).dw(10, queue.into()),
        3 => Cmd::new(0x06).dw(1, random.u32(..2)).dw(10, random.u32(..5)),
        4 => Cmd::new(pick(random, &[0x08, 0x0c, 0x0c, 0xef])).dw(10, dword(random)),
        5 if random.u8(..4) == 0 => Cmd::new(0x7c).prp(SHADOW, EVENTS),
        6 if random.u8(..4) == 0 => Cmd::new(0x80).dw(1, 1).dw(10, random.u32(..5) / 4),
        5..9 => {
            let log = pick(random, &[1, 2, 3, 5, 9, 0x0a, 0x0b, 0xc0]) | random.u32(..2) << 15;
            Cmd::new(0x02).dw(10, random.u32(..256) << 16 | log).dw(11, 1 << 16)
        }
        9 | 10 => Cmd::new(0x0a).dw(10, random.u32(..4) << 8 | feature).dw(11, random.u32(..3)),
        11 | 12 => set(0x13, 1).dw(12, random.u32(..6)).prp(pick(random, &[0, LIST]), 0),
        13 | 14 => set(0x14, 1).dw(12, random.u32(1..3)),
        15 => {
            let place =
                random.u32(..3) << 16 | pick(random, &[0, 3, 4, 255]) << 8 | random.u32(1..3);
            set(0xd0, place).dw(12, dword(random)).dw(13, dword(random))
        }
        16 => {
            set(0xd1, random.u32(..8) << 16 | pick(random, &[1, 2, 0xffff])).dw(12, dword(random))
        }
        _ => set(feature, dword(random)).dw(12, dword(random)),
    }
}

fn submit(host: &mut Host, random: &mut Rng) {
    let queue = random.u16(..QUEUES);
    let mut command = if queue == 0 { admin_command(random) } else { io_command(host, random) };
    match random.u8(..12) {
        0 => command = command.prp(address(random), address(random)),
        1 => command.0[random.usize(10..16)] = dword(random),
        2 | 3 => {
            let mut bytes = command.0.map(u32::to_le_bytes);
            mutate(random, bytes.as_flattened_mut());
            command.0 = bytes.map(u32::from_le_bytes);
        }
        _ => {}
    }
    host.submit(queue, command);
}

fn write_register(host: &mut Host, random: &mut Rng) {
    let (queue, index) = (random.u64(..8), random.u32(..17));
    match random.u8(..40) {
        0 => host.set(random.u64(..0x10) * 4, dword(random)),
        1 => host.set(0x14, pick(random, &[0, 1, 0x801, 0x4001, 0x8001, 0x8000])),
        2 => host.set(number(random), dword(random)),
        3 => host.set(0xe00 + queue * 4, dword(random)),
        4..10 => _ = host.get(random.u64(..0x1100)),
        10..14 => host.put(pick(random, &[SHADOW, EVENTS]) + queue * 4, &index.to_le_bytes()),
        14..18 => host.set(0x1000 + random.u64(..20) * 4, dword(random)),
        18..24 => host.set(0x1000 + queue * 4, index),
        _ => host.set(0x100 + queue * 4, random.u32(..2) << 24 | index),
    }
}

fn change_a_setting(host: &mut Host, random: &mut Rng) {
    let (key, value) = pick(random, &SETTINGS).split_once('=').unwrap();
    let mut value = Vec::from(value);
    if random.bool() {
        mutate_text(random, &mut value, &["ns", "us", "s", "true", "false", "none", "flush"]);
    }
    let _ = host.firmware.set(&[(key.into(), String::from_utf8_lossy(&value).into())]);
}

/// Starts the controller anew, maybe with weighted round robin, and with queues of any class.
fn start(host: &mut Host, random: &mut Rng) {
    restart(host);
    host.set(0x14, 0);
    host.enable_with(0x0046_0001 | random.u32(..2) << 11);
    for id in 1..QUEUES {
        host.add_queue(id, 16, random.u32(2..16));
        let create = Cmd::new(0x01).prp(sq_address(id), 0).dw(10, 15 << 16 | u32::from(id));
        let class = u32::from(id) << 16 | random.u32(..4) << 1 | 1;
        for command in [Cmd::new(0x00).dw(10, id.into()), create.dw(11, class)] {
            assert_eq!(host.admin(command).status, 0);
        }
    }
}

/// Of a hundred actions, so many are on registers.
fn misuse(random: &mut Rng, registers: u8) -> bool {
    let mut host = Host::of_profile(&tiny(random));
    age(&mut host, random);
    for _ in 0..6 {
        start(&mut host, random);
        for _ in 0..random.u32(..600) {
            match random.u8(..100) {
                action if action < registers => write_register(&mut host, random),
                ..45 => submit(&mut host, random),
                45 => change_a_setting(&mut host, random),
                46 => host.put_words(LIST + random.u64(..8) * 8, &[number(random)]),
                47..50 => _ = host.firmware.prepare_to_sleep(),
                50..70 => _ = (0..QUEUES).filter_map(|queue| host.reap(queue)).count(),
                _ => (0..random.u8(..8)).for_each(|_| _ = host.step()),
            }
        }
        if random.u8(..4) == 0 {
            host.firmware.power_cut(random.u64(..)).unwrap();
        }
    }
    let writes = host.firmware.stats().writes;
    host.firmware.set(&[("faults.rules".into(), String::new())]).unwrap();
    restart(&mut host);
    assert_eq!(host.admin(Cmd::new(0x80).dw(1, 1)).status, 0);
    assert_works(&mut host, random, 8);
    writes > 10
}

#[test]
fn fuzz_registers_and_doorbells() {
    flashrig_fuzz::run(100, |random| misuse(random, 15));
}

#[test]
fn fuzz_commands_and_their_lists() {
    flashrig_fuzz::run(100, |random| misuse(random, 0));
}

//! Ordered commands in any order, over a log that changes under the drive or while it is off.

use flashrig_fuzz::{Rng, mutate_order_log, number, pick};

use super::{assert_works, tiny};
use crate::host::*;
use crate::ordering::{cut, group, manage, pmr, set_pmr};

/// `last` has the group that each stream has come to.
fn command(random: &mut Rng, last: &mut [u32; 3]) -> Cmd {
    let stream = random.u32(..3);
    let last = &mut last[stream as usize];
    let near = last.saturating_sub(random.u32(..3));
    let mut command = match random.u8(..16) {
        0 => manage(0xb0, 0, 0).dw(10, random.u32(..3)).dw(11, random.u32(..2)),
        1 => manage(0xb2, stream, 0).dw(10, 64).dw(11, random.u32(..3)),
        2 => manage(0xb4, stream, near),
        3 | 4 => {
            *last = near;
            manage(0xb8, stream, near).dw(11, random.u32(..2))
        }
        5 => group(stream, near + random.u32(..5), 0).dw(12, random.u32(..16) << 16),
        _ => {
            *last += 1;
            group(stream, *last, random.u32(..16) << 16).dw(15, stream << 16 | random.u32(1..3))
        }
    };
    if random.u8(..8) == 0 {
        let values = [number(random) as u32, 0x9000, 0x100_9000];
        command.0[pick(random, &[2, 3, 6, 10, 11, 12, 13, 14, 15])] = pick(random, &values);
    }
    command
}

#[test]
fn fuzz_ordered_writes_and_their_log() {
    flashrig_fuzz::run(200, |random| {
        let (mut host, mut last) = (Host::of_profile(&tiny(random)), [0; 3]);
        host.add_queue(1, 64, 64);
        for _ in 0..30 {
            for _ in 0..12 {
                host.submit(1, command(random, &mut last));
                (0..random.u8(..3)).for_each(|_| _ = host.step());
            }
            let mut log = pmr(&host, 0, 4096).try_into().unwrap();
            (0..pick(random, &[0, 0, 1, 3])).for_each(|_| mutate_order_log(random, &mut log));
            set_pmr(&host, 0, &log);
            match random.u8(..8) {
                0 | 1 => {
                    cut(&mut host);
                    continue;
                }
                2 => _ = host.admin(Cmd::new(0x80).dw(1, 1).dw(10, random.u32(..5) / 4)),
                _ => {}
            }
            (0..12).for_each(|_| _ = host.wait(1));
            assert!(!host.firmware.is_busy());
        }
        let writes = host.firmware.stats().writes;
        cut(&mut host);
        assert_eq!(host.admin(Cmd::new(0x80).dw(1, 1)).status, 0);
        // Whatever the log was, an empty one takes writes.
        let commands = [manage(0xb0, 0, 0).dw(11, 1), group(0, 1, 0)];
        assert_eq!(commands.map(|it| host.io(it)), [0, 0]);
        assert_works(&mut host, random, 4);
        writes > 20
    });
}

//! A host that sends anything, beside one that must not notice.

use std::io::Write;
use std::net::Shutdown;

use flashrig_fuzz::{Rng, mutate, pick, seal};

use crate::host::*;

const DISCOVERY: &str = "nqn.2014-08.org.nvmexpress.discovery";

/// A sound PDU's type, the rest of its header, and its data.
fn sound(random: &mut Rng, nqn: &str) -> (u8, Vec<u8>, Vec<u8>) {
    let bytes: u32 = 512 << random.u32(..6);
    let data = vec![0; bytes as usize];
    match random.u8(..40) {
        0 => (pick(random, &[0, 2]), vec![0; pick(random, &[16, 120])], Vec::new()),
        1 | 2 => {
            let (command, data) = connect(nqn, random.u16(..3), pick(random, &[2, 0xffff]), 0);
            (4, command.into(), data.into())
        }
        3..6 => {
            let (kind, register) = (pick(random, &[0, 4]), pick(random, &[0, 8, 0x14, 0x1c]));
            let value = pick(random, &[0u32, 0x46_0001, 0x46_4001]).to_le_bytes();
            let property = [(0, &[0x7f][..]), (4, &[kind]), (44, &[register]), (48, &value)];
            (4, fields::<64>(&property).into(), Vec::new())
        }
        6 => {
            let header = [(0, &[7, 0, random.u8(..2)][..]), (8, &bytes.to_le_bytes())];
            (6, fields::<16>(&header).into(), data)
        }
        _ => {
            let opcode =
                pick(random, &[0, 1, 1, 1, 2, 2, 2, 5, 6, 8, 9, 0xa, 0xc, 0x18, 0xb2, 0xb8]);
            let sgl = if opcode & 1 == 1 && random.bool() { IN_CAPSULE } else { BY_TRANSPORT };
            let mut command = io(opcode, sgl, bytes);
            command[40] = pick(random, &[0, 1, 2, 0x0f, 0x13, 0x70, 0xc0]);
            (4, command.into(), if sgl == IN_CAPSULE { data } else { Vec::new() })
        }
    }
}

fn send(wire: &mut Wire, random: &mut Rng, (kind, mut header, mut data): (u8, Vec<u8>, Vec<u8>)) {
    match random.u8(..8) {
        0 | 1 => mutate(random, &mut header),
        2 => mutate(random, &mut data),
        _ => {}
    }
    // Any host may format the drive, and the others would notice that.
    if header[0] == 0x80 {
        return;
    }
    let mut pdu = wire.pdu(kind, &header, &data);
    match random.u8(..60) {
        0 => pdu.truncate(random.usize(..pdu.len())),
        1 | 2 => {
            let has_digest = pdu[1] & 1 == 1;
            mutate(random, &mut pdu[..8]);
            if has_digest {
                seal(&mut pdu[..header.len() + 12]);
            }
        }
        _ => {}
    }
    let _ = wire.socket.write_all(&pdu);
}

/// A connection at any stage of its life.
fn stray(server: &Server, random: &mut Rng) -> Wire {
    let mut wire = if random.u8(..4) == 0 {
        let mut wire = server.open();
        send(&mut wire, random, (0, vec![0; 120], Vec::new()));
        wire
    } else {
        server.initialized(random.bool())
    };
    let (command, data) = connect(pick(random, &[DISCOVERY, &server.nqn]), 0, 0xffff, 9000);
    send(&mut wire, random, (4, command.into(), data.into()));
    let enable = fields::<64>(&[(0, &[0x7f]), (44, &[0x14]), (48, &[1, 0, 0x46])]);
    send(&mut wire, random, (4, enable.into(), Vec::new()));
    wire
}

#[test]
fn fuzz_tcp_pdus() {
    let server = Server::start(1);
    let (_admin, mut bystander) = server.queues(false);
    flashrig_fuzz::run(200, |random| {
        let (admin, queue) = server.queues(random.bool());
        let mut wires = [queue, stray(&server, random), admin];
        for _ in 0..random.usize(1..60) {
            let (wire, pdu) = (&mut wires[random.usize(..3)], sound(random, &server.nqn));
            send(wire, random, pdu);
        }
        // Otherwise they vanish with their commands in service.
        let mut answers = 0;
        if random.bool() {
            for mut wire in wires {
                let _ = wire.socket.shutdown(Shutdown::Write);
                answers += std::iter::from_fn(|| wire.receive()).count();
            }
        }
        bystander.assert_works();
        answers > 4
    });
}

//! A host that sends anything, beside one that notices only what a shared namespace must show.

use std::io::Write;
use std::net::Shutdown;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use flashrig_firmware::CommandRecord;
use flashrig_fuzz::{Rng, mutate, pick, seal};

use crate::host::*;

const FORMAT: u8 = 0x80;
/// The command ID of the host that behaves.
const BYSTANDER: u16 = 0xb5b5;

/// A PDU's type, the rest of its header, and its data.
type Pdu = (u8, Vec<u8>, Vec<u8>);

fn admin_command(random: &mut Rng) -> [u8; 64] {
    let feature = pick(random, &[0x06, 0x07, 0x0b, 0x0f, 0x13, 0x81]) | random.u32(..4) << 8;
    match random.u8(..40) {
        0 => fields(&[(0, &[FORMAT]), (4, &[1]), (40, &[random.u8(..2)])]),
        1..8 => admin(0x06, random.u32(..5), 0, 4096),
        8..16 => admin(0x02, 255 << 16 | pick(random, &[1, 2, 5, 0x70, 0x70, 0xc0]), 0, 1024),
        16..22 => admin(pick(random, &[0x08, 0x0c, 0x18]), 0, 0, 0),
        _ => admin(random.u8(9..11), feature, pick(random, &[0, 1, 9000]), pick(random, &[0, 512])),
    }
}

/// A sound PDU for an admin queue or an I/O queue.
fn sound(random: &mut Rng, nqn: &str, is_admin: bool) -> Pdu {
    let bytes: u32 = 512 << pick(random, &[0, 0, 1, 2, 3, 3, 4, 5, 6, 7]);
    let data = vec![0; bytes as usize];
    match random.u8(..80) {
        0 => (pick(random, &[0, 2]), vec![0; pick(random, &[16, 120])], Vec::new()),
        1..4 => {
            let (command, data) = connect(nqn, random.u16(..3), pick(random, &[2, 0xffff]), 0);
            (4, command.into(), data.into())
        }
        4..10 => {
            let (kind, register) = (pick(random, &[0, 4]), pick(random, &[0, 8, 0x14, 0x1c]));
            let value = pick(random, &[0u32, 0x46_0001, 0x46_4001]).to_le_bytes();
            let size = [u8::from(register == 0)];
            let property =
                [(0, &[0x7f][..]), (4, &[kind]), (40, &size), (44, &[register]), (48, &value)];
            (4, fields::<64>(&property).into(), Vec::new())
        }
        10 => (6, transfer(random.u16(..2), 0, bytes), data),
        _ if is_admin == (random.u8(..8) > 0) => (4, admin_command(random).into(), Vec::new()),
        _ => {
            let opcode = pick(random, &[0, 1, 1, 1, 2, 2, 2, 5, 8, 9, 0xb0, 0xb2, 0xb8]);
            let is_inline = random.u8(..if bytes > 16 << 10 { 20 } else { 2 }) == 0;
            let sgl = if opcode & 1 == 1 && is_inline { IN_CAPSULE } else { BY_TRANSPORT };
            let mut command = io(opcode, sgl, bytes);
            command[40] = random.u8(..64);
            (4, command.into(), if sgl == IN_CAPSULE { data } else { Vec::new() })
        }
    }
}

fn transfer(tag: u16, offset: u32, bytes: u32) -> Vec<u8> {
    [u32::from(tag) << 16 | 7, offset, bytes, 0].map(u32::to_le_bytes).concat()
}

struct Peer {
    wire: Wire,
    /// The transfer tag that the next command will get, if this is an I/O queue.
    next_tag: Option<u16>,
    has_formatted: bool,
}

impl Peer {
    fn new(wire: Wire, next_tag: Option<u16>) -> Self {
        Self { wire, next_tag, has_formatted: false }
    }

    /// A connection at any stage of its life.
    fn stray(server: &Server, random: &mut Rng) -> Self {
        let is_raw = random.u8(..4) == 0;
        let wire = if is_raw { server.open() } else { server.initialized(random.bool()) };
        let mut peer = Self::new(wire, None);
        if is_raw {
            let request = fields::<120>(&[(0, &[random.u8(..9) / 8, 0, random.u8(..40)])]);
            peer.send(random, (0, request.into(), Vec::new()));
        }
        let (command, data) = connect(pick(random, &[DISCOVERY, &server.nqn]), 0, 0xffff, 9000);
        peer.send(random, (4, command.into(), data.into()));
        let enable = fields::<64>(&[(0, &[0x7f]), (44, &[0x14]), (48, &[1, 0, 0x46])]);
        peer.send(random, (4, enable.into(), Vec::new()));
        peer
    }

    /// Sends a PDU, and the data that it will be asked for.
    fn act(&mut self, random: &mut Rng, nqn: &str) {
        let (kind, header, data) = sound(random, nqn, self.next_tag.is_none());
        let is_queued = kind == 4 && !(header[0] == 0x7f && header[4] == 1);
        let tag = self.next_tag.filter(|_| is_queued);
        let owes_data = tag.is_some() && header[0] & 3 == 1 && header[39] == BY_TRANSPORT;
        let bytes = || u32::from_le_bytes(header[32..36].try_into().unwrap());
        let half = if owes_data { bytes() / 2 } else { 0 };
        self.send(random, (kind, header, data));
        let Some(tag) = tag else { return };
        self.next_tag = Some(tag + 1);
        for offset in [0, half].into_iter().filter(|_| half > 0) {
            self.send(random, (6, transfer(tag, offset, half), vec![0; half as usize]));
        }
    }

    fn send(&mut self, random: &mut Rng, (kind, mut header, mut data): Pdu) {
        match random.u8(..8) {
            0 | 1 => mutate(random, &mut header),
            2 => mutate(random, &mut data),
            _ => {}
        }
        self.has_formatted |= header[0] == FORMAT;
        let mut pdu = self.wire.pdu(kind, &header, &data);
        match random.u8(..60) {
            0 => pdu.truncate(random.usize(..pdu.len())),
            1 | 2 => {
                let has_digest = pdu[1] & 1 == 1;
                mutate(random, &mut pdu[..8]);
                if has_digest {
                    seal(&mut pdu[..header.len() + 12]);
                }
            }
            3 => *pdu.last_mut().unwrap() ^= 1,
            _ => {}
        }
        let _ = self.wire.socket.write_all(&pdu);
    }
}

/// Writes a block where the others write too. It must read back, unless the drive's log has a
/// command of theirs that changed this very block in the meantime.
fn check_block(wire: &mut Wire, lba: u8, log: &Receiver<CommandRecord>) {
    let [write, read] = [io(WRITE, IN_CAPSULE, 512), io(READ, BY_TRANSPORT, 512)].map(|mut it| {
        it[2..4].copy_from_slice(&BYSTANDER.to_le_bytes());
        it[40] = lba;
        it
    });
    let block = [fastrand::u8(1..); 512];
    log.try_iter().for_each(drop);
    assert_eq!(wire.run(&write, &block).0, 0);
    wire.send(4, &read, &[]);
    if wire.data() == block {
        return;
    }
    let (mut records, end) = (Vec::new(), |it: &CommandRecord| it.arrived + it.latency);
    loop {
        records.push(log.recv_timeout(Duration::from_secs(60)).expect("nobody changed the block"));
        let own = |opcode| {
            records.iter().rfind(|it| (it.command.cid, it.command.opcode) == (BYSTANDER, opcode))
        };
        let Some((write, read)) = own(WRITE).zip(own(READ)) else { continue };
        let is_cause = |it: &CommandRecord| {
            let names_it = match it.command.opcode {
                1 | 8 | 9 => it.command.cid != BYSTANDER && it.range.contains(&write.range.start),
                // A roll-back erases the blocks of its stream's writes, and names none.
                opcode => opcode == 0xb8,
            };
            let has_run = it.status.is_success() || it.status.0 == 7;
            names_it && has_run && it.arrived <= end(read) && write.arrived <= end(it)
        };
        if records.iter().any(is_cause) {
            return;
        }
    }
}

#[test]
fn fuzz_tcp_pdus() {
    let (server, (records, log)) = (Server::start(1), channel());
    let sink = move |record: &CommandRecord| _ = records.send(record.clone());
    server.remote.call(|runner| runner.drives()[0].log_commands(sink));
    let (mut own_admin, mut bystander) = server.queues(false);
    flashrig_fuzz::run(100, |random| {
        let (admin, queue) = server.queues(random.bool());
        let mut peers =
            [Peer::new(queue, Some(0)), Peer::stray(&server, random), Peer::new(admin, None)];
        for _ in 0..random.usize(1..60) {
            peers[random.usize(..3)].act(random, &server.nqn);
        }
        // Otherwise they vanish with their commands in service.
        let (mut answers, has_formatted) = (0, peers.iter().any(|peer| peer.has_formatted));
        if random.bool() || has_formatted {
            for Peer { wire, .. } in &mut peers {
                let _ = wire.socket.shutdown(Shutdown::Write);
                answers += std::iter::from_fn(|| wire.receive()).count();
            }
        }
        drop(peers);
        // Any host may change the block size. This waits for its Format to end, and undoes it.
        while has_formatted && own_admin.run(&fields(&[(0, &[FORMAT]), (4, &[1])]), &[]).0 != 0 {}
        check_block(&mut bystander, random.u8(..64), &log);
        answers > 4
    });
}

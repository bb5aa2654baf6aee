//! A target in this process, and a host that spells out its bytes.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::Duration;

use flashrig_attach::{Remote, Runner, TcpAccess};
use flashrig_firmware::{Firmware, Profile};

pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    pub(crate) remote: Remote,
    pub(crate) nqn: String,
}

impl Server {
    pub(crate) fn start(slowdown: u32) -> Self {
        let drive = Firmware::new(&Profile::default(), "test", true).unwrap();
        let nqn = drive.nqn();
        let mut runner = Runner::new(vec![drive], slowdown).unwrap();
        let access = TcpAccess::new(([127, 0, 0, 1], 0).into(), &[]).unwrap();
        let (address, remote) = (runner.serve_tcp(access).unwrap(), runner.remote());
        thread::spawn(move || runner.run());
        Self { address, remote, nqn }
    }

    pub(crate) fn open(&self) -> Wire {
        let socket = TcpStream::connect(self.address).unwrap();
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        Wire { socket, has_digests: false }
    }

    pub(crate) fn initialized(&self, has_digests: bool) -> Wire {
        let (mut wire, digests) = (self.open(), 3 * u8::from(has_digests));
        wire.send(0, &fields::<120>(&[(3, &[digests])]), &[]);
        let expected = [1, 0, 128, 0, 128, 0, 0, 0, 0, 0, 0, digests, 0, 0, 2, 0];
        assert_eq!(wire.receive().unwrap()[..16], expected);
        Wire { has_digests, ..wire }
    }

    /// An enabled controller's admin queue, and its ID.
    pub(crate) fn admin(&self, keep_alive_ms: u32) -> (Wire, u16) {
        let mut admin = self.initialized(false);
        let (status, id) = admin.connect(&self.nqn, 0, 0xffff, keep_alive_ms);
        assert_eq!(status, 0);
        admin.configure(0x46_0001);
        while admin.run(&fields(&[(0, &[0x7f]), (4, &[4]), (44, &[0x1c])]), &[]) != (0, 1) {}
        (admin, id as u16)
    }

    /// An admin queue and an I/O queue.
    pub(crate) fn queues(&self, has_digests: bool) -> (Wire, Wire) {
        let ((admin, id), mut io) = (self.admin(0), self.initialized(has_digests));
        assert_eq!(io.connect(&self.nqn, 1, id, 0).0, 0);
        (admin, io)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.remote.stop();
    }
}

pub(crate) fn fields<const N: usize>(fields: &[(usize, &[u8])]) -> [u8; N] {
    let mut bytes = [0; N];
    fields.iter().for_each(|(at, field)| bytes[*at..][..field.len()].copy_from_slice(field));
    bytes
}

pub(crate) const DISCOVERY: &str = "nqn.2014-08.org.nvmexpress.discovery";

pub(crate) const WRITE: u8 = 1;
pub(crate) const READ: u8 = 2;
pub(crate) const IN_CAPSULE: u8 = 0x01;
pub(crate) const BY_TRANSPORT: u8 = 0x5a;

/// A command on the first `bytes` of the drive, with ID 7.
pub(crate) fn io(opcode: u8, sgl: u8, bytes: u32) -> [u8; 64] {
    let (length, blocks) = (bytes.to_le_bytes(), ((bytes / 512 - 1) as u16).to_le_bytes());
    fields(&[(0, &[opcode, 0x40, 7, 0, 1]), (32, &length), (39, &[sgl]), (48, &blocks)])
}

/// An admin command with CDW10 and CDW11, and a buffer of so many bytes.
pub(crate) fn admin(opcode: u8, cdw10: u32, cdw11: u32, bytes: u32) -> [u8; 64] {
    let [cdw10, cdw11, length] = [cdw10, cdw11, bytes].map(u32::to_le_bytes);
    fields(&[
        (0, &[opcode, 0x40]),
        (32, &length),
        (39, &[BY_TRANSPORT]),
        (40, &cdw10),
        (44, &cdw11),
    ])
}

/// A Connect command and its data.
pub(crate) fn connect(nqn: &str, qid: u16, id: u16, kato: u32) -> ([u8; 64], [u8; 1024]) {
    let (qid, kato) = (qid.to_le_bytes(), kato.to_le_bytes());
    let start = [0x7f, 0x40, 0, 0, 1];
    let command =
        fields(&[(0, &start), (33, &[4]), (39, &[1]), (42, &qid), (44, &[127]), (48, &kato)]);
    let data = [
        (0, &b"sixteen bytes id"[..]),
        (16, &id.to_le_bytes()),
        (256, nqn.as_bytes()),
        (512, b"nqn.test"),
    ];
    (command, fields(&data))
}

/// CRC-32C, a bit at a time.
fn crc(bytes: &[u8]) -> [u8; 4] {
    let step = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78);
    (!bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step))).to_le_bytes()
}

pub(crate) struct Wire {
    pub(crate) socket: TcpStream,
    has_digests: bool,
}

impl Wire {
    pub(crate) fn pdu(&self, kind: u8, specific: &[u8], data: &[u8]) -> Vec<u8> {
        let (hlen, digest) = (8 + specific.len(), if self.has_digests { 4 } else { 0 });
        let (pdo, trailer) = if data.is_empty() { (0, 0) } else { (hlen + digest, digest) };
        let plen = (hlen + digest + data.len() + trailer) as u32;
        let start = [kind, (digest / 4 + trailer / 2) as u8, hlen as u8, pdo as u8];
        let header = [&start, &plen.to_le_bytes(), specific].concat();
        [&header, &crc(&header)[..digest], data, &crc(data)[..trailer]].concat()
    }

    pub(crate) fn send(&mut self, kind: u8, specific: &[u8], data: &[u8]) {
        self.socket.write_all(&self.pdu(kind, specific, data)).unwrap();
    }

    /// A whole PDU, or none if the target has closed the connection.
    pub(crate) fn receive(&mut self) -> Option<Vec<u8>> {
        let mut pdu = vec![0; 8];
        if let Err(error) = self.socket.read_exact(&mut pdu) {
            assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "the target is silent");
            return None;
        }
        pdu.resize(u32::from_le_bytes(pdu[4..].try_into().unwrap()) as usize, 0);
        self.socket.read_exact(&mut pdu[8..]).ok().map(|()| pdu)
    }

    /// The status and result of the next completion.
    pub(crate) fn completion(&mut self) -> (u16, u64) {
        let pdu = self.receive().unwrap();
        assert_eq!(pdu, self.pdu(5, &pdu[8..24], &[]));
        let result = u64::from_le_bytes(pdu[8..16].try_into().unwrap());
        (u16::from_le_bytes([pdu[22], pdu[23]]) >> 1, result)
    }

    /// The data of the next command, which must succeed.
    pub(crate) fn data(&mut self) -> Vec<u8> {
        let pdu = self.receive().unwrap();
        assert_eq!((pdu[0], pdu[1] & 0xc, self.completion().0), (7, 4, 0));
        let length = u32::from_le_bytes(pdu[16..20].try_into().unwrap()) as usize;
        let (data, digest) = pdu[pdu[3].into()..].split_at(length);
        assert!(!self.has_digests || digest == crc(data));
        data.into()
    }

    pub(crate) fn run(&mut self, command: &[u8; 64], data: &[u8]) -> (u16, u64) {
        self.send(4, command, data);
        self.completion()
    }

    /// The status and information of the C2HTermReq that ends the connection.
    pub(crate) fn termination(&mut self) -> (u8, u8) {
        let pdu = self.receive().unwrap();
        assert_eq!((&pdu[..4], self.receive()), (&[3, 0, 24, 0][..], None));
        (pdu[8], pdu[10])
    }

    pub(crate) fn connect(&mut self, nqn: &str, qid: u16, id: u16, kato: u32) -> (u16, u64) {
        let (command, data) = connect(nqn, qid, id, kato);
        self.run(&command, &data)
    }

    pub(crate) fn configure(&mut self, cc: u32) {
        let command = fields(&[(0, &[0x7f]), (44, &[0x14]), (48, &cc.to_le_bytes())]);
        assert_eq!(self.run(&command, &[]).0, 0);
    }

    /// Writes a block and reads it back.
    pub(crate) fn assert_works(&mut self) {
        let block = [fastrand::u8(..); 512];
        let (mut write, mut read) = (io(WRITE, IN_CAPSULE, 512), io(READ, BY_TRANSPORT, 512));
        (write[42], read[42]) = (1, 1);
        assert_eq!(self.run(&write, &block).0, 0);
        self.send(4, &read, &[]);
        assert_eq!(self.data(), block);
    }
}

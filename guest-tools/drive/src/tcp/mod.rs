//! A drive behind an NVMe/TCP target.

mod queue;

use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::fabrics::{
    ANY_CONTROLLER, Connect, ConnectData, DISCOVERY_LOG, DISCOVERY_NQN, DiscoveryEntry,
    DiscoveryHeader, FabricsHeader, FabricsType, Property,
};
use flashrig_nvme::identify::{Cns, IDENTIFY_BYTES, IdentifyController, IdentifyNamespace, padded};
use flashrig_nvme::logs::LogCdw10;
use flashrig_nvme::registers::{Configuration, ControllerStatus, Register};
use flashrig_nvme::tcp::Digests;
use flashrig_nvme::{Command, Completion};
use zerocopy::{FromBytes, IntoBytes, transmute};

use self::queue::{PATIENCE, Queue, Slot};
use crate::{Completed, Drive, Error, Info, Nanos, Shape, Tag};

const ADMIN_ENTRIES: u16 = 32;
const MOST_DISCOVERED: usize = 256;
const HOST_ID: [u8; 16] = 0xf1a54219_0000_4000_8000_000000000002_u128.to_be_bytes();
const HOST_NQN: &str = "nqn.2014-08.org.nvmexpress:uuid:f1a54219-0000-4000-8000-000000000002";

/// Where a subsystem is, and how to connect to it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TcpTarget {
    /// The target's address.
    pub address: SocketAddr,
    /// The subsystem's NQN.
    pub subsystem: String,
    /// This host's NQN.
    pub host: String,
    /// Whether to ask for header and data digests.
    pub digests: bool,
}

impl TcpTarget {
    /// With a fixed host NQN, and without digests.
    pub fn new(address: SocketAddr, subsystem: &str) -> Self {
        Self { address, subsystem: subsystem.into(), host: HOST_NQN.into(), digests: false }
    }

    /// The subsystems that the discovery controller at an address lists, up to 256 of them.
    pub fn discover(address: SocketAddr) -> Result<Vec<Self>, Error> {
        const RECORD: usize = size_of::<DiscoveryEntry>();
        let (mut admin, _) = Self::new(address, DISCOVERY_NQN).enable()?;
        let mut record = |index: usize| {
            let cdw10 = LogCdw10::new().with_lid(DISCOVERY_LOG.0).with_numdl(RECORD as u16 / 4 - 1);
            let (opcode, cdw12) = (AdminOpcode::GET_LOG_PAGE.0, (index * RECORD) as u32);
            let command = Command { opcode, cdw10: cdw10.into(), cdw12, ..Command::default() };
            admin.commands.submit(0, command, RECORD, false);
            finish(&mut admin, "Get Log Page")?;
            Ok(*admin.commands.slots[0].buffer.first_chunk::<RECORD>().expect("it is larger"))
        };
        let header: DiscoveryHeader = transmute!(record(0)?);
        let subsystem = |index| {
            let entry: DiscoveryEntry = transmute!(record(index)?);
            Ok(Self::new(address, String::from_utf8_lossy(&entry.subnqn).trim_end_matches('\0')))
        };
        (1..=MOST_DISCOVERED.min(header.numrec as usize)).map(subsystem).collect()
    }

    /// Starts a controller, and returns its admin queue and its ID.
    fn enable(&self) -> Result<(Queue, u16), Error> {
        let admin_shape = Shape::new(ADMIN_ENTRIES - 1, IDENTIFY_BYTES);
        let (mut admin, id) = self.connect(0, ANY_CONTROLLER, admin_shape)?;
        let configuration = Configuration::new()
            .with_iosqes(size_of::<Command>().ilog2() as u8)
            .with_iocqes(size_of::<Completion>().ilog2() as u8)
            .with_en(true);
        property(&mut admin, FabricsType::PROPERTY_SET, Register::CC, configuration.into())?;
        wait("become ready", || {
            let status = property(&mut admin, FabricsType::PROPERTY_GET, Register::CSTS, 0)?;
            Ok(ControllerStatus::from(status).rdy().then_some(()))
        })?;
        Ok((admin, id))
    }

    /// Connects a queue, and returns it with its controller's ID.
    fn connect(&self, qid: u16, cntlid: u16, shape: Shape) -> Result<(Queue, u16), Error> {
        let mut slots = vec![Slot::default(); shape.depth.into()];
        for slot in &mut slots {
            slot.buffer = vec![0; shape.buffer_bytes.max(size_of::<ConnectData>())];
        }
        let digests = Digests::new().with_header(self.digests).with_data(self.digests);
        let mut queue = Queue::open(self.address, digests, slots)?;
        wait("answer", || queue.exchange().map(|()| queue.commands.max_data))?;

        let mut data = ConnectData::default();
        (data.hostid, data.cntlid) = (HOST_ID, cntlid);
        (data.subnqn, data.hostnqn) = (padded(&self.subsystem, 0), padded(&self.host, 0));
        // A drive owns no clock, so it asks for no keep-alive timer.
        let mut command = Connect::default();
        command.header = FabricsHeader::new(FabricsType::CONNECT);
        (command.qid, command.sqsize) = (qid, shape.depth);
        let buffer = &mut queue.commands.slots[0].buffer[..size_of_val(&data)];
        buffer.copy_from_slice(data.as_bytes());
        queue.commands.submit(0, transmute!(command), size_of_val(&data), true);
        let id = finish(&mut queue, "Connect")?;
        queue.commands.slots[0].buffer.fill(0);
        Ok((queue, id as u16))
    }
}

/// A [`Drive`] over NVMe/TCP, with one polled I/O queue.
pub struct Tcp {
    /// The controller lasts as long as this connection.
    _admin: Queue,
    io: Queue,
    info: Info,
}

impl Tcp {
    /// Connects to the first namespace of a subsystem, such as one of `flashrig serve --tcp`.
    pub fn connect(target: &TcpTarget, shape: Shape) -> Result<Self, Error> {
        shape.check()?;
        let (mut admin, id) = target.enable()?;
        let controller: IdentifyController = identify(&mut admin, Cns::CONTROLLER, 0)?;
        if shape.depth >= controller.maxcmd {
            let most = controller.maxcmd.saturating_sub(1);
            return Err(Error::Shape(format!("the target takes a depth of {most} at most")));
        }
        let info =
            Info::new(&identify::<IdentifyNamespace>(&mut admin, Cns::NAMESPACE, 1)?, shape)?;
        let (mut io, _) = target.connect(1, id, shape)?;
        let capsule = controller.ioccsz as usize * 16;
        io.commands.in_capsule = capsule.saturating_sub(size_of::<Command>());
        Ok(Self { _admin: admin, io, info })
    }
}

fn wait<T>(what: &str, mut check: impl FnMut() -> Result<Option<T>, Error>) -> Result<T, Error> {
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        if let Some(result) = check()? {
            return Ok(result);
        }
        std::thread::sleep(Duration::from_micros(200));
    }
    Err(Error::Controller(format!("did not {what} within {PATIENCE:?}")))
}

/// Waits for the one command in flight, and returns its result.
fn finish(queue: &mut Queue, name: &str) -> Result<u64, Error> {
    let Completed { status, result, .. } =
        wait("answer", || queue.exchange().map(|()| queue.commands.completed.pop_front()))?;
    if !status.is_success() {
        return Err(Error::Controller(format!("refused {name} with {status:?}")));
    }
    Ok(result)
}

fn property(admin: &mut Queue, how: FabricsType, at: Register, value: u32) -> Result<u32, Error> {
    let mut command = Property::default();
    command.header = FabricsHeader::new(how);
    (command.ofst, command.value) = (at.0 as u32, value.into());
    admin.commands.submit(0, transmute!(command), 0, false);
    finish(admin, "a property").map(|result| result as u32)
}

fn identify<T: FromBytes>(admin: &mut Queue, cns: Cns, nsid: u32) -> Result<T, Error> {
    let (opcode, cdw10) = (AdminOpcode::IDENTIFY.0, cns.0.into());
    let command = Command { opcode, nsid, cdw10, ..Command::default() };
    admin.commands.submit(0, command, IDENTIFY_BYTES, false);
    finish(admin, "Identify")?;
    Ok(T::read_from_bytes(&admin.commands.slots[0].buffer).expect("the buffer has that size"))
}

impl Drive for Tcp {
    fn info(&self) -> Info {
        self.info
    }

    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        self.io.commands.submit(tag, command, bytes, command.sends_data());
    }

    fn poll(&mut self, now: Nanos, _: Nanos) -> Result<Nanos, Error> {
        self.io.exchange().map(|()| now)
    }

    fn prepare_to_sleep(&mut self) -> Result<Option<BorrowedFd<'_>>, Error> {
        Ok(self.io.awaits_input())
    }

    fn reap(&mut self, _: Nanos) -> Result<Option<Completed>, Error> {
        Ok(self.io.commands.completed.pop_front())
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        into.copy_from_slice(&self.io.commands.slots[usize::from(tag)].buffer[..into.len()]);
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        self.io.commands.slots[usize::from(tag)].buffer[..data.len()].copy_from_slice(data);
    }
}

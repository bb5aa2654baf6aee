//! The Connect command, which gives a queue its controller.

use std::io;
use std::mem::offset_of;
use std::sync::Arc;

use flashrig_firmware::{Firmware, Port};
use flashrig_nvme::Status;
use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::fabrics::{
    ANY_CONTROLLER, Connect, ConnectData, DISCOVERY_NQN, FabricsType, InvalidParameter,
};
use flashrig_nvme::registers::{ControllerStatus, Register};
use flashrig_nvme::tcp::Pdu;
use zerocopy::FromBytes;

use super::association::{Association, Host};
use super::capsule::in_capsule;
use super::features::Features;
use super::queue::Queue;
use super::{Target, lock};

/// The most hosts of one drive at a time.
const MAX_CONTROLLERS: usize = 32;

type Refusal = (Status, u64);

/// One of a drive's controllers.
#[derive(Clone, Copy)]
pub(super) struct Controller {
    pub(super) drive: usize,
    pub(super) port: Port,
}

/// A Connect whose fields are valid.
pub(super) struct Request {
    /// None for discovery.
    drive: Option<usize>,
    controller_id: u16,
    host: Host,
}

pub(super) fn is_connect(pdu: &Pdu) -> bool {
    let Connect { header, .. } = pdu.specific();
    (header.opcode, header.fctype) == (AdminOpcode::FABRICS, FabricsType::CONNECT)
}

fn invalid(offset: usize, in_data: bool) -> Refusal {
    let parameter = InvalidParameter::new().with_ipo(offset as u16).with_in_data(in_data);
    (Status::CONNECT_INVALID_PARAMETERS, parameter.into_bits().into())
}

fn require(holds: bool, refusal: Refusal) -> Result<(), Refusal> {
    holds.then_some(()).ok_or(refusal)
}

fn name(field: &[u8]) -> &[u8] {
    field.split(|&byte| byte == 0).next().unwrap_or_default()
}

impl Request {
    pub(super) fn new(target: &Target, pdu: &Pdu, warn: impl Fn(String)) -> Result<Self, Refusal> {
        let Connect { recfmt, qid, sqsize, .. } = pdu.specific();
        require(is_connect(pdu), (Status::COMMAND_SEQUENCE_ERROR, 0))?;
        require(recfmt == 0, (Status::CONNECT_INCOMPATIBLE_FORMAT, 0))?;
        let data = ConnectData::read_from_bytes(in_capsule(pdu).map_err(|status| (status, 0))?);
        let data = data.map_err(|_| (Status::DATA_SGL_LENGTH_INVALID, 0))?;

        let (host, subsystem) = (name(&data.hostnqn), name(&data.subnqn));
        if !target.access.admits_host(host) {
            warn(format!("no --allow-host names {:?}", String::from_utf8_lossy(host)));
            return Err((Status::CONNECT_INVALID_HOST, 0));
        }
        let drive = target.subsystems.iter().position(|known| known.nqn.as_bytes() == subsystem);
        let exists = drive.is_some() || subsystem == DISCOVERY_NQN.as_bytes();
        require(exists, invalid(offset_of!(ConnectData, subnqn), true))?;
        let io_queues = drive.map_or(0, |drive| target.subsystems[drive].io_queues);
        require(qid <= io_queues, invalid(offset_of!(Connect, qid), false))?;
        let fits = (1..Firmware::FABRICS_QUEUE_ENTRIES).contains(&sqsize);
        require(fits, invalid(offset_of!(Connect, sqsize), false))?;
        require(qid != 0 || data.cntlid == ANY_CONTROLLER, no_such_controller())?;
        Ok(Self { drive, controller_id: data.cntlid, host: (data.hostid, host.into()) })
    }

    pub(super) fn features(&self) -> Features {
        match self.drive {
            Some(_) => Features::Drive { host_id: self.host.0 },
            None => Features::Discovery { notices: 0 },
        }
    }

    /// Hands the queue to its controller. There is none for discovery.
    pub(super) fn grant(
        self,
        target: &Target,
        queue: Arc<Queue>,
    ) -> io::Result<Result<Option<Controller>, Refusal>> {
        let Some(drive) = self.drive else { return Ok(Ok(None)) };
        let mut known = lock(&target.subsystems[drive].ports);
        let mut ports = known.clone();
        let (port, ports) = target.with_drive(drive, move |firmware| {
            let port = match queue.id {
                0 => self.claim(firmware, &mut ports),
                _ => self.join(firmware, &ports, &queue),
            };
            (port.inspect(|&port| firmware.transport::<Association>(port).add(queue)), ports)
        })?;
        *known = ports;
        Ok(port.map(|port| Some(Controller { drive, port })))
    }

    fn claim(self, firmware: &mut Firmware, ports: &mut Vec<Port>) -> Result<Port, Refusal> {
        let is_free = |&port: &Port| firmware.transport::<Association>(port).host.is_none();
        let port = match ports.iter().copied().find(is_free) {
            Some(port) => port,
            None => {
                require(ports.len() < MAX_CONTROLLERS, (Status::CONNECT_CONTROLLER_BUSY, 0))?;
                let port = firmware.attach(Association::new(firmware));
                ports.push(port);
                port
            }
        };
        firmware.transport::<Association>(port).host = Some(self.host);
        Ok(port)
    }

    fn join(self, firmware: &mut Firmware, ports: &[Port], queue: &Queue) -> Result<Port, Refusal> {
        let port = ports.iter().find(|port| port.controller_id() == self.controller_id);
        let &port = port.ok_or(no_such_controller())?;
        let status = ControllerStatus::from(firmware.read_register(port, Register::CSTS.0));
        let association = firmware.transport::<Association>(port);
        let owner = association.host.as_ref().filter(|_| association.has_queue(0));
        let (id, nqn) = owner.ok_or(no_such_controller())?;
        require(self.host.1 == *nqn, invalid(offset_of!(ConnectData, hostnqn), true))?;
        let is_own = [*id, [0; 16]].contains(&self.host.0);
        require(is_own, invalid(offset_of!(ConnectData, hostid), true))?;
        require(status.rdy(), invalid(offset_of!(Connect, qid), false))?;
        require(!association.has_queue(queue.id), (Status::COMMAND_SEQUENCE_ERROR, 0))?;
        Ok(port)
    }
}

fn no_such_controller() -> Refusal {
    invalid(offset_of!(ConnectData, cntlid), true)
}

impl Controller {
    /// Takes a queue away. With the admin queue goes the association, and the controller is free.
    pub(super) fn release(self, target: &Target, queue: Arc<Queue>) -> io::Result<()> {
        target.with_drive(self.drive, move |firmware| {
            let association = firmware.transport::<Association>(self.port);
            association.remove(&queue);
            if queue.id == 0 {
                association.host = None;
                firmware.reset(self.port);
            }
        })
    }
}

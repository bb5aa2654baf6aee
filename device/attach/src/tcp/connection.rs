//! A connection's thread: reads PDUs, and takes each to where it belongs.

use std::io::{self, ErrorKind, Read};
use std::mem::offset_of;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use flashrig_firmware::Firmware;
use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::fabrics::Connect;
use flashrig_nvme::tcp::{
    Digests, FatalError, Fault, Framing, Header, Initialize, Pdu, PduType, Reassembly, Terminate,
};
use flashrig_nvme::{Command, Status};

use super::capsule::Capsule;
use super::connect::{Controller, Request, is_connect};
use super::features::Features;
use super::outbox::Outbox;
use super::properties::Properties;
use super::queue::Queue;
use super::watchdog::Watchdog;
use super::{Target, discovery};

/// MAXH2CDATA.
const MAX_DATA: usize = 128 << 10;
const MAX_ALIGNMENT: u8 = 31;
/// For a host to get as far as a Connect that succeeds. The watchdog doubles it.
const HANDSHAKE: Duration = Duration::from_secs(5);
/// How often a silent connection looks at its watchdog, and how long it lingers after a fault.
const TICK: Duration = Duration::from_millis(500);

/// Why a connection ends.
enum End {
    /// The host or the runner has gone.
    Closed,
    Silent,
    Fault(Fault),
}

impl From<io::Error> for End {
    fn from(_: io::Error) -> Self {
        Self::Closed
    }
}

impl From<Fault> for End {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

struct Connection<'a> {
    target: &'a Target,
    local: SocketAddr,
    peer: SocketAddr,
    outbox: Arc<Outbox>,
    /// Known after ICReq.
    framing: Option<Framing>,
    /// Known after Connect.
    queue: Option<Arc<Queue>>,
    /// Likewise, but a discovery controller is none of the firmware's.
    controller: Option<Controller>,
    properties: Properties,
    features: Features,
    /// Whether a discovery controller holds its one event request.
    awaits_event: bool,
    watchdog: Watchdog,
}

/// Returns when the connection has ended and holds nothing any more.
pub(super) fn serve(target: &Target, socket: TcpStream, peer: SocketAddr) {
    let prepare = || {
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(TICK))?;
        // This ends the connections of a vanished host that has asked for no keep-alive timer.
        rustix::net::sockopt::set_socket_keepalive(&socket, true)?;
        socket.local_addr()
    };
    let Ok(local) = prepare() else { return };
    if !target.access.admits_peer(peer, local) {
        let why = "its socket is closed or another user's; --allow-host admits hosts by name";
        return target.warn(peer, why);
    }
    let outbox = Arc::new(Outbox::new(socket));
    let connection = Connection {
        target,
        local,
        peer,
        outbox: outbox.clone(),
        framing: None,
        queue: None,
        controller: None,
        properties: Properties::default(),
        features: Features::Discovery { notices: 0 },
        awaits_event: false,
        watchdog: Watchdog::new(HANDSHAKE),
    };
    thread::scope(|scope| {
        let write = || outbox.write_backlog(|| target.remote.wake());
        match thread::Builder::new().name("tcp-out".into()).spawn_scoped(scope, write) {
            Ok(_) => connection.run(),
            Err(cause) => target.warn(peer, cause),
        }
    });
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.release();
        self.outbox.close();
    }
}

impl Connection<'_> {
    fn run(mut self) {
        let mut input = Reassembly::new(MAX_DATA);
        loop {
            match self.receive(&mut input) {
                Ok(()) => {}
                Err(End::Closed) => return,
                Err(End::Silent) => return self.target.warn(self.peer, "it has fallen silent"),
                Err(End::Fault(fault)) => return self.terminate(fault, input.latest_header()),
            }
        }
    }

    fn release(&mut self) {
        if let (Some(controller), Some(queue)) = (self.controller.take(), self.queue.take()) {
            let _ = controller.release(self.target, queue);
        }
    }

    /// Waits for bytes, and handles the PDUs that they complete.
    fn receive(&mut self, input: &mut Reassembly) -> Result<(), End> {
        if let Err(error) = input.fill(&self.outbox.socket)
            && !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
        {
            return Err(End::Closed);
        }
        while let Some(pdu) = input.take(self.framing.unwrap_or_default())? {
            self.handle(&pdu)?;
        }
        if self.queue.as_ref().is_some_and(|queue| queue.ready().is_some()) {
            self.target.remote.wake();
        }
        if self.watchdog.has_expired(self.target)? { Err(End::Silent) } else { Ok(()) }
    }

    fn handle(&mut self, pdu: &Pdu) -> Result<(), End> {
        match (pdu.kind, self.framing, &self.queue) {
            (PduType::H2C_TERM_REQ, ..) => Err(End::Closed),
            (PduType::IC_REQ, None, _) => Ok(self.initialize(pdu)?),
            (PduType::CAPSULE_CMD, ..) if pdu.data.len() > Firmware::IN_CAPSULE_BYTES => {
                Err(End::Fault(FatalError::DATA_LIMIT_EXCEEDED.into()))
            }
            (PduType::CAPSULE_CMD, Some(framing), None) => Ok(self.connect(pdu, framing)?),
            (PduType::CAPSULE_CMD, _, Some(queue)) if queue.id != 0 && !is_connect(pdu) => {
                Ok(queue.push(pdu)?)
            }
            (PduType::CAPSULE_CMD, _, Some(queue)) => self.administer(pdu, &queue.clone()),
            (PduType::H2C_DATA, _, Some(queue)) => Ok(queue.add_data(pdu)?),
            _ => Err(End::Fault(FatalError::SEQUENCE_ERROR.into())),
        }
    }

    fn initialize(&mut self, pdu: &Pdu) -> Result<(), Fault> {
        let request: Initialize = pdu.specific();
        let field = |offset| Fault::field(size_of::<Header>() + offset);
        if !pdu.data.is_empty() {
            return Err(Fault::field(offset_of!(Header, plen)));
        }
        if request.pfv != 0 {
            let error = FatalError::UNSUPPORTED_PARAMETER;
            return Err(Fault { error, ..field(offset_of!(Initialize, pfv)) });
        }
        if request.pda > MAX_ALIGNMENT {
            return Err(field(offset_of!(Initialize, pda)));
        }
        let wanted = Digests::from(request.dgst);
        let digests = Digests::new().with_header(wanted.header()).with_data(wanted.data());
        let framing = *self.framing.insert(Framing { digests, alignment: request.pda });
        let (mut response, mut bytes) = (Initialize::default(), Vec::new());
        (response.dgst, response.limit) = (digests.into(), MAX_DATA as u32);
        framing.encode(&mut bytes, (PduType::IC_RESP, false), &response, &[]);
        self.outbox.send(&mut bytes);
        Ok(())
    }

    fn connect(&mut self, pdu: &Pdu, framing: Framing) -> io::Result<()> {
        let Connect { header, qid, sqsize, kato, .. } = pdu.specific();
        let queue = Arc::new(Queue::new(qid, u32::from(sqsize) + 1, self.outbox.clone(), framing));
        let granted = match Request::new(self.target, pdu, |why| self.target.warn(self.peer, why)) {
            Ok(request) => {
                self.features = request.features();
                request.grant(self.target, queue.clone())?
            }
            Err(refusal) => Err(refusal),
        };
        let answer = granted.map(|controller| {
            (self.queue, self.controller) = (Some(queue.clone()), controller);
            // The admin queue's timer watches over the whole association.
            self.watchdog = Watchdog::keep_alive(if qid == 0 { kato } else { 0 });
            controller.map_or(discovery::controller_id(self.peer), |c| c.port.controller_id())
        });
        queue.answer(header.cid, answer.map(u64::from), &[]);
        Ok(())
    }

    fn administer(&mut self, pdu: &Pdu, queue: &Queue) -> Result<(), End> {
        self.watchdog.feed();
        let command: Command = pdu.specific();
        let (opcode, mut data) = (AdminOpcode(command.opcode), Vec::new());
        let answer = if opcode == AdminOpcode::FABRICS {
            let answer = self.properties.access(self.target, self.controller, &pdu.specific())?;
            self.awaits_event &= self.properties.is_enabled();
            answer
        } else if !self.properties.is_enabled() {
            Err((Status::COMMAND_SEQUENCE_ERROR, 0))
        } else if self.features.takes(&command) {
            let outcome = self.features.run(pdu, &mut self.watchdog, &mut data);
            outcome.map(u64::from).map_err(|status| (status, 0))
        } else if self.controller.is_some() {
            return Ok(queue.push(pdu)?);
        } else if opcode == AdminOpcode::ASYNC_EVENT_REQUEST && self.awaits_event {
            Err((Status::EVENT_REQUEST_LIMIT_EXCEEDED, 0))
        } else if opcode == AdminOpcode::ASYNC_EVENT_REQUEST {
            self.awaits_event = true;
            // The discovery log never changes, so there will be no event.
            queue.advance_head();
            return Ok(());
        } else {
            let capsule = Capsule::new(pdu, Vec::new());
            let outcome = discovery::run(self.target, (self.local, self.peer), &capsule);
            outcome.map(|bytes| data = bytes).map(|()| 0).map_err(|status| (status, 0))
        };
        queue.answer(command.cid, answer, &data);
        Ok(())
    }

    /// Tells the host what it did wrong.
    fn terminate(&mut self, Fault { error, information }: Fault, header: &[u8]) {
        self.target.warn(self.peer, format_args!("it broke the protocol: {error:?}"));
        let request = Terminate { fes: error, fei: information.to_le_bytes(), reserved: [0; 10] };
        let mut bytes = Vec::new();
        Framing::default().encode(&mut bytes, (PduType::C2H_TERM_REQ, false), &request, header);
        self.release();
        self.outbox.send(&mut bytes);
        self.outbox.finish();
        // Closing with bytes unread would reset the connection, and could lose the message.
        let (start, mut socket) = (Instant::now(), &self.outbox.socket);
        while start.elapsed() < TICK && socket.read(&mut [0; 4096]).is_ok_and(|count| count > 0) {}
    }
}

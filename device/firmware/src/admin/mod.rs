//! The admin command set. Its commands take no modelled time, unless they need the flash.

mod chores;
mod events;
mod fabrics;
mod features;
mod femu;
mod format;
mod identify;
mod logs;
mod predictable;
mod queues;

use flashrig_flash::{Request, Tag};
use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::logs::Effects;
use flashrig_nvme::{Command, CommandFlags, Status};

pub(crate) use self::{events::Events, features::Features};
use crate::controller::Controller;
use crate::firmware::Firmware;
use crate::service::Work;
use crate::transport::Kind;

/// An admin command at work.
struct Call<'a> {
    firmware: &'a mut Firmware,
    tag: Tag,
    port: usize,
    command: &'a Command,
}

enum Reply {
    /// Success, with completion dword 0.
    Done(u32),
    /// Completes when the flash has done this.
    Flash(Work, Request),
    /// Keeps its tag until a chore completes it.
    Later(Work),
    /// Gives up its tag and its room in the completion queue.
    Parked,
}

type Outcome = Result<Reply, Status>;
type Handler = fn(&mut Call) -> Outcome;

const PLAIN: Effects = Effects::new().with_csupp(true);

/// The commands that a kind of controller supports. Identify and the effects log are made from this.
fn lookup_for(kind: Kind, opcode: AdminOpcode) -> Option<(Handler, Effects)> {
    match opcode {
        _ if kind != Kind::Fabrics => lookup(opcode),
        AdminOpcode::DELETE_SQ
        | AdminOpcode::CREATE_SQ
        | AdminOpcode::DELETE_CQ
        | AdminOpcode::CREATE_CQ
        | AdminOpcode::DOORBELL_BUFFER_CONFIG => None,
        // The transport has the timer, and has seen the command pass.
        AdminOpcode::KEEP_ALIVE => Some((|_| Ok(Reply::Done(0)), PLAIN)),
        _ => lookup(opcode),
    }
}

/// The commands of a PCIe controller.
fn lookup(opcode: AdminOpcode) -> Option<(Handler, Effects)> {
    Some(match opcode {
        AdminOpcode::DELETE_SQ => (queues::delete_submission, PLAIN),
        AdminOpcode::CREATE_SQ => (queues::create_submission, PLAIN),
        AdminOpcode::DELETE_CQ => (queues::delete_completion, PLAIN),
        AdminOpcode::CREATE_CQ => (queues::create_completion, PLAIN),
        AdminOpcode::DOORBELL_BUFFER_CONFIG => (queues::shadow_doorbells, PLAIN),
        AdminOpcode::GET_LOG_PAGE => (logs::get, PLAIN),
        AdminOpcode::IDENTIFY => (identify::identify, PLAIN),
        AdminOpcode::SET_FEATURES => (features::set, PLAIN),
        AdminOpcode::GET_FEATURES => (features::get, PLAIN),
        AdminOpcode::ASYNC_EVENT_REQUEST => (events::request, PLAIN),
        AdminOpcode::ABORT => (events::abort, PLAIN),
        AdminOpcode::FEMU_SWITCH => (femu::switch, PLAIN),
        AdminOpcode::FORMAT => (format::format, PLAIN.with_lbcc(true).with_ncc(true).with_cse(1)),
        _ => return None,
    })
}

impl Firmware {
    /// Never inlined, so that a debugger can stop on every admin command.
    #[inline(never)]
    pub(crate) fn start_admin(&mut self, tag: Tag, port: usize, command: &Command) {
        flashrig_flash::breakpoint_site!();
        let kind = self.controllers[port].transport.kind();
        let outcome = match lookup_for(kind, AdminOpcode(command.opcode)) {
            None => Err(Status::INVALID_OPCODE),
            Some(_) if CommandFlags::from(command.flags).fuse() != 0 => Err(Status::INVALID_FIELD),
            Some((handler, _)) => handler(&mut Call { firmware: self, tag, port, command }),
        };
        self.has_chores = true;
        match outcome {
            Ok(Reply::Done(result)) => self.complete(tag, self.now, Status::SUCCESS, result.into()),
            Ok(Reply::Flash(work, request)) => {
                self.jobs[usize::from(tag)].work = work;
                self.flash.submit(self.now, tag, request);
            }
            Ok(Reply::Later(work)) => self.jobs[usize::from(tag)].work = work,
            Ok(Reply::Parked) => {
                self.close_job(tag);
                self.controllers[port].transport.release_admin_room();
            }
            Err(status) => self.complete(tag, self.now, status, 0),
        }
    }
}

impl Call<'_> {
    fn kind(&self) -> Kind {
        self.firmware.controllers[self.port].transport.kind()
    }

    fn controller(&mut self) -> &mut Controller {
        &mut self.firmware.controllers[self.port]
    }

    /// Returns `data` to the host.
    fn send(&mut self, data: &[u8]) -> Outcome {
        let transport = &mut self.firmware.controllers[self.port].transport;
        transport.locate_data(self.tag, self.command, data.len())?;
        transport.write_data(self.tag, 0, data)?;
        Ok(Reply::Done(0))
    }
}

/// Refuses with `status` unless `condition` holds.
fn require(condition: bool, status: Status) -> Result<(), Status> {
    if condition { Ok(()) } else { Err(status) }
}

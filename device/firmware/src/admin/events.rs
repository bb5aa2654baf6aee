//! Asynchronous events, and Abort.

use std::collections::VecDeque;

use flashrig_nvme::Status;
use flashrig_nvme::admin::{AbortCdw10, AsyncEvent};
use flashrig_nvme::logs::LogPage;

use super::{Call, Outcome, Reply, require};
use crate::firmware::Firmware;
use crate::transport::{ADMIN_QUEUE, Response, Transport};

pub(super) const MAX_REQUESTS: usize = 4;

#[derive(Default)]
pub(crate) struct Events {
    /// The command IDs of outstanding requests.
    requests: VecDeque<u16>,
    /// Events not yet reported, each at most once.
    pending: Vec<AsyncEvent>,
    /// Reported events. Each masks its kind until the host reads its log page.
    reported: Vec<AsyncEvent>,
}

impl Events {
    pub(super) fn raise(&mut self, event: AsyncEvent) {
        if !self.pending.contains(&event) {
            self.pending.push(event);
        }
    }

    pub(super) fn acknowledge(&mut self, page: LogPage) {
        self.reported.retain(|event| event.log_page() != page.0);
        self.pending.retain(|event| event.log_page() != page.0);
    }

    fn reportable(&self) -> Option<usize> {
        let is_masked = |kind| self.reported.iter().any(|event| event.kind() == kind);
        self.pending.iter().position(|event| !is_masked(event.kind()))
    }
}

pub(super) fn request(call: &mut Call) -> Outcome {
    let cid = call.command.cid;
    let requests = &mut call.controller().events.requests;
    require(requests.len() < MAX_REQUESTS, Status::EVENT_REQUEST_LIMIT_EXCEEDED)?;
    requests.push_back(cid);
    Ok(Reply::Parked)
}

/// Only an event request can be aborted. Any other command ends in bounded time by itself.
pub(super) fn abort(call: &mut Call) -> Outcome {
    const NOT_ABORTED: u32 = 1;
    let target = AbortCdw10::from(call.command.cdw10);
    let controller = call.controller();
    let place = controller.events.requests.iter().position(|&cid| cid == target.cid());
    match place {
        Some(place)
            if target.sqid() == ADMIN_QUEUE && controller.transport.reserve_admin_room() =>
        {
            controller.events.requests.remove(place);
            answer(controller.transport.as_mut(), target.cid(), Status::ABORT_REQUESTED, 0);
            Ok(Reply::Done(0))
        }
        _ => Ok(Reply::Done(NOT_ABORTED)),
    }
}

/// Completes a parked request, for which room has been reserved.
fn answer(transport: &mut dyn Transport, cid: u16, status: Status, result: u32) {
    let response = Response { tag: None, queue: ADMIN_QUEUE, cid, status, result: result.into() };
    if let Some(vector) = transport.complete(&response) {
        transport.interrupt(vector);
    }
}

impl Firmware {
    #[inline]
    pub(crate) fn collect_events(&mut self, port: usize) {
        while let Some(event) = self.controllers[port].transport.take_event() {
            self.health.log_error(Status::INVALID_FIELD);
            self.controllers[port].events.raise(event);
            self.has_chores = true;
        }
    }

    pub(super) fn post_events(&mut self, port: usize) {
        let controller = &mut self.controllers[port];
        let events = &mut controller.events;
        while let Some(place) = events.reportable()
            && let Some(&cid) = events.requests.front()
        {
            if !controller.transport.reserve_admin_room() {
                self.has_chores = true;
                return;
            }
            let event = events.pending.remove(place);
            events.requests.pop_front();
            events.reported.push(event);
            answer(controller.transport.as_mut(), cid, Status::SUCCESS, event.into());
        }
    }
}

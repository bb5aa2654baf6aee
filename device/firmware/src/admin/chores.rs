//! What waits for other work to end: start-up, queue deletion, a deterministic window and shutdown.

use flashrig_flash::{Request, Tag};
use flashrig_nvme::Status;

use crate::controller::State;
use crate::firmware::Firmware;
use crate::service::{Job, Work};
use crate::transport::{ADMIN_QUEUE, QueueId};

impl Firmware {
    /// Takes each chore as far as it can go, and notes whether any is left.
    pub(crate) fn do_chores(&mut self) {
        self.has_chores = false;
        for tag in 0..self.jobs.len() {
            match self.jobs[tag].work {
                Work::DeleteQueue(queue) => self.try_deletion(tag as Tag, queue),
                Work::Settle => self.try_settling(tag as Tag),
                _ => {}
            }
        }
        for port in 0..self.controllers.len() {
            self.post_events(port);
            self.try_transition(port);
        }
    }

    pub(crate) fn shutdown_flushed(&mut self, tag: Tag) {
        if self.close_job(tag) {
            self.controllers[self.jobs[usize::from(tag)].port].state = State::ShutDown;
            // Only counters are at stake, and closing reports a disk that fails.
            let _ = self.save_record();
        }
    }

    fn try_deletion(&mut self, tag: Tag, queue: QueueId) {
        let Job { port, generation, .. } = self.jobs[usize::from(tag)];
        if generation == self.controllers[port].generation {
            let holds_it = |job: &Job| (job.port, job.queue) == (port, queue);
            if self.jobs.iter().any(|job| job.work != Work::None && holds_it(job)) {
                self.has_chores = true;
                return;
            }
            self.controllers[port].transport.delete_submission_queue(queue);
        }
        self.complete(tag, self.now, Status::SUCCESS, 0);
    }

    fn try_transition(&mut self, port: usize) {
        let controller = &mut self.controllers[port];
        match controller.state {
            State::Starting if controller.orphans == 0 => controller.state = State::Ready,
            State::Draining if controller.in_service == 0 => {
                match self.open_job(port, ADMIN_QUEUE, Work::Shutdown) {
                    Some(tag) => {
                        self.controllers[port].state = State::Flushing;
                        self.ordering.flush_begins(tag);
                        self.flash.submit(self.now, tag, Request::Flush);
                    }
                    None => self.has_chores = true,
                }
            }
            State::Starting | State::Draining => self.has_chores = true,
            _ => {}
        }
    }
}

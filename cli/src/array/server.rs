//! The process behind an array's block device.

use std::os::fd::BorrowedFd;
use std::sync::mpsc::{Receiver, Sender, channel};

use flashrig_array::{Array, Options, PAGE, State};
use flashrig_drive::ublk::Export;
use flashrig_drive::{
    Clock, Completed, Drive, Error, Info, Nanos, Passthrough, RealClock, Shape, Tag,
};
use flashrig_nvme::Command;
use serde_json::{Value, json};

use crate::daemon::{self, Starting};
use crate::stats;

/// The block device's queue, and the rows that are worked on at once.
const DEPTH: u16 = 128;
const TRANSFER: usize = 512 << 10;
const ROWS: u16 = 256;
/// With no request in flight, nothing wakes the server when a repair's command ends.
const REPAIR_TICK: Nanos = Nanos::micros(200);

type Question = (Value, Sender<Result<Value, String>>);

/// An array that answers `flashrig array` between its requests, and stops in order when dropped.
struct Served {
    array: Option<Array<Passthrough>>,
    /// It has run since before the block device's.
    clock: RealClock,
    questions: Receiver<Question>,
}

fn open(name: String) -> Result<(String, Passthrough), Error> {
    Passthrough::open(name.as_ref(), Shape::new(ROWS, PAGE)).map(|drive| (name, drive))
}

pub(super) fn serve(
    starting: Starting,
    names: Vec<String>,
    options: &Options,
) -> anyhow::Result<()> {
    let drives = names.into_iter().map(open).collect::<Result<_, _>>()?;
    let (mut clock, (asker, questions)) = (RealClock::default(), channel());
    let array = Array::start(drives, options, Shape::new(DEPTH, TRANSFER), &mut clock)?;
    match array.state().health {
        "clean" => {}
        "degraded" => log::warn!("the array is degraded; `flashrig array add` gives it a drive"),
        health => log::warn!("the array is {health}; `flashrig array status` tells how far it is"),
    }
    let served = Served { array: Some(array), clock, questions };
    Ok(Export::serve(served, super::LABEL << 32, |export| {
        let reply = move |request| {
            let (answerer, answer) = channel();
            let _ = asker.send((request, answerer));
            answer.recv().unwrap_or(Err("the array has stopped".into()))
        };
        if let Err(error) = daemon::answer(export, reply) {
            log::warn!("the array cannot be changed while it runs: {error:#}");
        }
        starting.exported(vec![export]);
    })?)
}

fn status(state: State) -> Value {
    json!({
        "version": stats::VERSION,
        "level": state.level,
        "chunk": state.chunk,
        "health": state.health,
        "progress": state.progress,
        "members": state.members,
        "journal": state.has_journal,
        "policy": state.policy.name(),
        "window_us": state.window.map(stats::micros),
        "adaptive": state.is_adaptive,
        "member_reads": state.counters.member_reads,
        "member_writes": state.counters.member_writes,
        "fast_failed_reads": state.counters.fast_failed_reads,
        "reconstructions": state.counters.reconstructions,
        "rows_over_parity": state.counters.rows_over_parity,
        "repaired_pages": state.counters.repaired_pages,
        "power_cuts": state.counters.power_cuts,
        "replayed_writes": state.counters.replayed_writes,
    })
}

impl Served {
    fn array(&self) -> &Array<Passthrough> {
        self.array.as_ref().expect("it is there until the drop")
    }

    fn parts(&mut self) -> (&mut Array<Passthrough>, &mut RealClock) {
        (self.array.as_mut().expect("it is there until the drop"), &mut self.clock)
    }

    fn obey(&mut self, request: &Value) -> anyhow::Result<Value> {
        let (array, clock) = self.parts();
        if let Some(text) = request["window"].as_str() {
            array.set_window(super::window(text).map_err(anyhow::Error::msg)?, clock)?;
        } else if let Some(name) = request["add"].as_str() {
            array.add(open(name.into())?, request["force"] == true, clock)?;
        } else if let Some(name) = request["remove"].as_str() {
            let place = array.state().members.iter().position(|it| it.as_deref() == Some(name));
            let unknown =
                || anyhow::anyhow!("{name} is no member; `flashrig array status` lists them");
            array.remove(place.ok_or_else(unknown)?, clock)?;
        }
        array.check_members(clock);
        Ok(status(array.state()))
    }
}

impl Drive for Served {
    fn info(&self) -> Info {
        self.array().info()
    }

    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        self.parts().0.submit(tag, command, bytes);
    }

    fn poll(&mut self, now: Nanos, _: Nanos) -> Result<Nanos, Error> {
        while let Ok((request, answerer)) = self.questions.try_recv() {
            let _ = answerer.send(self.obey(&request).map_err(|error| format!("{error:#}")));
        }
        let (array, clock) = self.parts();
        array.poll(clock.now(), Nanos::ZERO)?;
        Ok(if array.has_own_work() { now + REPAIR_TICK } else { now })
    }

    fn prepare_to_sleep(&mut self) -> Result<Option<BorrowedFd<'_>>, Error> {
        self.parts().0.prepare_to_sleep()
    }

    fn reap(&mut self, now: Nanos) -> Result<Option<Completed>, Error> {
        self.parts().0.reap(now)
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        self.array().read_buffer(tag, into);
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        self.parts().0.write_buffer(tag, data);
    }
}

impl Drop for Served {
    fn drop(&mut self) {
        // After a panic, the next start should recover rather than trust what is there.
        if let Some(array) = self.array.take().filter(|_| !std::thread::panicking())
            && let Err(error) = array.stop(&mut self.clock)
        {
            log::error!("{error}");
        }
    }
}

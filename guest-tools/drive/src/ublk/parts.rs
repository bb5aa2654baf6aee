//! Several block devices on parts of one drive, each with a queue for each CPU.

use std::sync::mpsc;
use std::thread;

use rustix::thread::{CpuSet, sched_setaffinity};

use super::control::send;
use super::queue::{Device, Queue};
use super::{BLOCK_DEVICES, Export, abi, failed, join};
use crate::{Drive, Error, Info, nodes};

/// Parts start at multiples of this.
const ALIGNMENT: u64 = 1 << 20;

impl Export {
    /// Like [`serve`](Self::serve), for a device on each of so many equal parts of a drive, until
    /// all are removed. `drives` are queues to that one drive, the first for CPU 0 and so on. Each
    /// gets a thread on its CPU, which serves one queue of every device.
    ///
    /// The devices divide each drive's tags equally, in their order. A drive's
    /// [descriptor](Drive::prepare_to_sleep) is watched even with nothing in flight.
    pub fn serve_parts<D: Drive + Send>(
        drives: Vec<D>,
        parts: u16,
        label: u64,
        ready: impl FnOnce(Vec<Self>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let whole = drives.first().map(D::info).filter(|it| (1..=it.depth).contains(&parts));
        let whole = whole.ok_or(Error::Shape("each part needs a queue with a tag".into()))?;
        let capacity = whole.capacity / u64::from(parts) / ALIGNMENT * ALIGNMENT;
        if capacity == 0 {
            return Err(Error::Device(format!(
                "the drive: it has less than 1 MiB for each of {parts}"
            )));
        }
        let info = Info { capacity, depth: whole.depth / parts, ..whole };
        let (mut exports, mut devices) = (Vec::new(), Vec::new());
        let added = (0..parts).try_for_each(|part| {
            let export = Self::add(info, drives.len() as u16, label)?;
            exports.push(export);
            export.open(info, u64::from(part) * capacity).map(|device| devices.push(device))
        });
        let abandon = |_: &Error| exports.iter().for_each(|export| export.abandon());
        let placed = added.and_then(|()| exports[0].place(drives)).inspect_err(abandon)?;

        thread::scope(|scope| {
            let (opened, openings) = mpsc::channel();
            let spawn = |(number, (cpus, drive)): (u16, (CpuSet, D))| {
                let (devices, opened): (Vec<Device>, _) = (devices.clone(), opened.clone());
                scope.spawn(move || {
                    // Elsewhere it is only slower.
                    let _ = sched_setaffinity(None, &cpus);
                    match Queue::new(devices, number, info) {
                        Err(cause) => _ = opened.send(Err(failed("open ublk's queue")(cause))),
                        Ok(mut queue) => {
                            let _ = opened.send(Ok(()));
                            queue.always_watches = true;
                            return queue.serve(drive);
                        }
                    }
                    Ok(())
                })
            };
            let servers = Vec::from_iter((0..).zip(placed).map(spawn));
            // A device is deleted only when nobody has it open.
            drop(devices);
            let openings = Vec::from_iter(openings.iter().take(servers.len()));
            let started = Result::<(), _>::from_iter(openings)
                .and_then(|()| exports.iter().try_for_each(|export| export.start()))
                .and_then(|()| ready(exports.clone()))
                .inspect_err(abandon);
            servers.into_iter().map(join).fold(started, Result::and)
        })
    }

    /// For each queue, the CPUs that Linux gives it, and the drive of one of them if there is one.
    fn place<D>(self, drives: Vec<D>) -> Result<Vec<(CpuSet, D)>, Error> {
        let queues = 0..drives.len() as u64;
        let mut drives = Vec::from_iter(drives.into_iter().enumerate());
        let place = |queue| {
            let (mut mask, mut cpus) = ([0; CpuSet::MAX_CPU / 8], CpuSet::new());
            send(abi::GET_AFFINITY, self.number, &mut mask, queue)
                .map_err(failed("find the CPUs of ublk's queue"))?;
            let own = (0..CpuSet::MAX_CPU).filter(|cpu| mask[cpu / 8] >> (cpu % 8) & 1 == 1);
            own.for_each(|cpu| cpus.set(cpu));
            let nearest = drives.iter().position(|drive| cpus.is_set(drive.0));
            Ok((cpus, drives.remove(nearest.unwrap_or(drives.len() - 1)).1))
        };
        queues.map(place).collect()
    }

    /// All that have its label, itself among them, in the order of their numbers.
    pub fn siblings(self) -> Vec<Self> {
        let found = nodes::entries("/sys/class/ublk-char").filter_map(|folder| {
            let number = folder.file_name()?.to_str()?.strip_prefix("ublkc")?;
            Self::find(format!("{BLOCK_DEVICES}{number}").as_ref()).ok()
        });
        let mut siblings = Vec::from_iter(found.filter(|other| other.label == self.label));
        siblings.sort_by_key(|export| export.number);
        siblings
    }

    /// [Removes](Self::remove) them all, or none if any is in use.
    pub fn remove_all(exports: &[Self]) -> Result<(), Error> {
        let claims = exports.iter().map(|export| export.claim()).collect::<Result<Vec<_>, _>>()?;
        exports.iter().zip(claims).try_for_each(|(export, claim)| export.remove_claimed(claim))
    }
}

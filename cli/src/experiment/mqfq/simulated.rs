//! A host with many queues, and the firmware, in virtual time. Its CPUs take no time but to wake.

use std::collections::VecDeque;
use std::sync::mpsc;

use anyhow::ensure;
use flashrig_drive::{Driver, Nanos, Shape, Tag, VirtualClock};
use flashrig_fair::{Config, Discipline, PROBE_BYTES, PROBE_DEPTH, Ticket, Topology, Work, probe};
use flashrig_firmware::{Firmware, Kind, QueueId, Response, Transport};
use flashrig_flash::Precondition;
use flashrig_nvme::io::{FlowCdw15, IoOpcode};
use flashrig_nvme::{Command, Status};

use super::plan::{ALONE, ANTAGONISTS, CAPACITY, Case, PROFILE, Run, Runs, SHARES, Scheduler};
use crate::experiment::{Setup, profile};
use crate::{drives, fair};

/// About what an interrupt between CPUs and a switch of threads take.
pub(super) const WAKE: Nanos = Nanos::micros(5);
/// Each thread of the plan stands for so many, which makes six queues or nine.
pub(super) const THREADS: usize = 3;
/// Long enough to fill the write cache.
const WARMING: Nanos = Nanos::micros(50_000);

/// Submission queues from ID 1 on, and the completions of all. No data moves.
struct Queues {
    ids: Vec<QueueId>,
    submissions: Vec<VecDeque<Command>>,
    completions: Vec<Response>,
}

impl Transport for Queues {
    fn kind(&self) -> Kind {
        Kind::Bridge
    }

    fn io_queues(&self) -> &[QueueId] {
        &self.ids
    }

    fn fetch(&mut self, queue: QueueId, _: Tag, into: &mut Command) -> bool {
        self.submissions[usize::from(queue)].pop_front().map(|command| *into = command).is_some()
    }

    fn locate_data(&mut self, _: Tag, _: &Command, _: usize) -> Result<(), Status> {
        Ok(())
    }

    fn read_data(&mut self, _: Tag, _: usize, _: &mut [u8]) -> Result<(), Status> {
        Ok(())
    }

    fn write_data(&mut self, _: Tag, _: usize, _: &[u8]) -> Result<(), Status> {
        Ok(())
    }

    fn complete(&mut self, response: &Response) -> Option<u16> {
        self.completions.push(*response);
        None
    }

    fn interrupt(&mut self, _: u16) -> bool {
        false
    }

    fn reset(&mut self) {}
}

fn filled(settings: &[(&str, &str)], seed: u64) -> anyhow::Result<Firmware> {
    let profile = profile(PROFILE, &[&[("capacity", CAPACITY)], settings].concat())?;
    let mut drive = Firmware::new(&profile, drives::SERIAL, false)?;
    drive.precondition(Precondition::Fill, seed, |_, _| {})?;
    Ok(drive)
}

/// Bytes a second, for each flow.
fn simulate(
    case: &Case,
    scheduler: Scheduler,
    mut config: Config,
    setup: &Setup,
) -> anyhow::Result<Vec<f64>> {
    let weights = Vec::from_iter(case.flows.iter().map(|flow| flow.weight));
    let pairs = Vec::from_iter((0..).zip(&weights).map(|(id, weight)| format!("{id}={weight}")));
    let pairs = pairs.join(" ");
    let mut settings = vec![("arbitration.weights", &*pairs)];
    match scheduler {
        Scheduler::Mqfq => {}
        Scheduler::MqfqUnsheltered => config.shelter = None,
        _ => config.discipline = Discipline::Unscheduled,
    }
    if matches!(scheduler, Scheduler::Firmware | Scheduler::FirmwareUnsheltered) {
        let shelter = if scheduler == Scheduler::Firmware { "true" } else { "false" };
        settings.extend([("arbitration.policy", "fair"), ("arbitration.shelter", shelter)]);
    }
    let mut drive = filled(&settings, setup.seed)?;
    let (capacity, block) = (drive.profile().flash().capacity, drive.block_size());

    // The flow of each CPU.
    let threads = |(id, flow): (usize, &super::plan::Flow)| {
        vec![id; if flow.is_light() { 1 } else { flow.threads * THREADS }]
    };
    let cpus = Vec::from_iter(case.flows.iter().enumerate().flat_map(threads));
    let (waker, woken) = mpsc::channel();
    let wake = move |cpu| _ = waker.send(cpu);
    let topology = Topology::uniform(1, cpus.len(), 1);
    let (_, mut queues) = flashrig_fair::Scheduler::start(&config, &weights, &topology, wake)?;
    let port = drive.attach(Queues {
        ids: (1..=cpus.len() as QueueId).collect(),
        submissions: vec![VecDeque::new(); 1 + cpus.len()],
        completions: Vec::new(),
    });

    let mut random = fastrand::Rng::with_seed(setup.seed);
    let mut submit = |queue: &mut flashrig_fair::Queue<Command>, cpu: usize, cid| {
        let flow = case.flows[cpus[cpu]];
        let (bytes, blocks) = (flow.kib << 10, (flow.kib << 10) / block);
        let first = random.u64(..capacity / u64::from(bytes)) * u64::from(blocks);
        let (opcode, work) = match flow.writes {
            true => (IoOpcode::WRITE, Work::Write(bytes)),
            false => (IoOpcode::READ, Work::Read(bytes)),
        };
        let cdw15 = FlowCdw15::new().with_flow(cpus[cpu] as u16).into();
        let command = Command { cid, cdw15, ..Command::on_blocks(opcode, first, blocks) };
        queue.submit(cpus[cpu], work, command);
    };
    let mut tickets: Vec<Vec<Option<Ticket>>> = Vec::new();
    for (cpu, queue) in queues.iter_mut().enumerate() {
        let cids = 0..case.flows[cpus[cpu]].iodepth as u16;
        cids.clone().for_each(|cid| submit(queue, cpu, cid));
        tickets.push(cids.map(|_| None).collect());
    }

    let length = Nanos::micros(if setup.quick { 100_000 } else { 1_000_000 });
    let (mut now, mut bytes) = (Nanos::ZERO, vec![0; weights.len()]);
    // The CPUs that are to dispatch, and when.
    let mut turns = VecDeque::from_iter((0..cpus.len()).map(|cpu| (now, cpu)));
    while now < WARMING + length {
        while let Some(&(_, cpu)) = turns.front().filter(|turn| turn.0 <= now) {
            turns.pop_front();
            while let Some((command, ticket)) = queues[cpu].dispatch() {
                tickets[cpu][usize::from(command.cid)] = Some(ticket);
                drive.transport::<Queues>(port).submissions[1 + cpu].push_back(command);
            }
        }
        turns.extend(woken.try_iter().map(|cpu| (now + WAKE, cpu)));
        drive.fetch();
        drive.advance(now);
        let completions = &mut drive.transport::<Queues>(port).completions;
        for Response { queue, cid, status, .. } in completions.drain(..) {
            ensure!(status.is_success(), "the drive failed a command with {status:?}");
            let cpu = usize::from(queue) - 1;
            queues[cpu].complete(tickets[cpu][usize::from(cid)].take().expect("it was sent"));
            submit(&mut queues[cpu], cpu, cid);
            turns.push_front((now, cpu));
            if now >= WARMING {
                bytes[cpus[cpu]] += u64::from(case.flows[cpus[cpu]].kib) << 10;
            }
        }
        now = turns.front().map_or(Nanos::NEVER, |turn| turn.0).min(drive.next_deadline()).max(now);
    }
    ensure!(now < Nanos::NEVER, "{} came to a stop", scheduler.name());
    Ok(bytes.into_iter().map(|bytes| bytes as f64 * 1e9 / length.0 as f64).collect())
}

pub(super) fn run(setup: &Setup) -> anyhow::Result<Runs> {
    let shape = Shape::new(PROBE_DEPTH, PROBE_BYTES);
    let mut drive = Driver::in_virtual_time(filled(&[], setup.seed)?, shape)?;
    let config = probe(&mut drive, &mut VirtualClock::default(), WAKE)?;
    let mut runs = Vec::new();
    for case in SHARES.iter().chain([&ALONE]).chain(ANTAGONISTS) {
        let mut schedulers = vec![Scheduler::None, Scheduler::Mqfq, Scheduler::Firmware];
        if case.flows[0].is_light() {
            schedulers.extend([Scheduler::MqfqUnsheltered, Scheduler::FirmwareUnsheltered]);
        }
        for scheduler in schedulers {
            runs.push(Run { case, scheduler, rates: simulate(case, scheduler, config, setup)? });
        }
    }
    Ok(Runs { settings: fair::settings(&config), runs })
}

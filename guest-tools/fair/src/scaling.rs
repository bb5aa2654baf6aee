//! What scheduling costs as CPUs are added: measured on this machine's threads, and simulated for
//! a larger one. Both use the paper's setting for its fabric: reads of 1 KiB, 128 outstanding on
//! each thread, D = 128 and T = 64 KiB. Each thread is a flow.

use std::cell::Cell;
use std::sync::{Arc, Barrier, Mutex, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

pub use crate::scheduler::Structures;
use crate::word::{Line, Word, words};
use crate::{Config, Depth, Discipline, Error, MAX_FLOWS, Queue, Scheduler, Topology, Work};

const READ: Work = Work::Read(1024);
const OUTSTANDING: usize = 128;
/// A thread looks for its wake-up so many times before it sleeps, as an idle CPU does.
const SPINS: u32 = 2000;

fn setting(discipline: Discipline, threads: usize) -> (Config, Vec<u32>) {
    let config = Config { discipline, ..Config::new(Depth::requests(128), 64 << 10) };
    (config, vec![1; threads.min(MAX_FLOWS)])
}

/// Requests a second that so many threads submit, dispatch and complete, on a device that
/// completes all that it has whenever a thread looks.
pub fn requests_per_second(
    discipline: Discipline,
    threads: usize,
    time: Duration,
) -> Result<f64, Error> {
    let (config, weights) = setting(discipline, threads);
    let handles = Vec::from_iter((0..threads).map(|_| OnceLock::<Thread>::new()));
    let cpus = Arc::new((words::<Line>(threads, 0), handles));
    let woken = cpus.clone();
    let wake = move |queue: usize| {
        woken.0[queue].store(1);
        woken.1[queue].get().into_iter().for_each(Thread::unpark);
    };
    let (_, queues) =
        Scheduler::start(&config, &weights, &Topology::of_this_machine(threads), wake)?;
    let (stop, start) = (Line::new(0), Barrier::new(threads + 1));
    let work = |number: usize, mut queue: Queue<()>| {
        let (is_woken, flow) = (&cpus.0[number], number % MAX_FLOWS);
        cpus.1[number].get_or_init(thread::current);
        let (mut device, mut completed) = (Vec::with_capacity(OUTSTANDING), 0);
        (0..OUTSTANDING).for_each(|_| queue.submit(flow, READ, ()));
        start.wait();
        while stop.load() == 0 {
            device.extend(std::iter::from_fn(|| queue.dispatch()));
            if device.is_empty() && !(0..SPINS).any(|_| is_woken.clear_bits(1)) {
                thread::park();
            }
            completed += device.len();
            for ((), ticket) in device.drain(..) {
                queue.complete(ticket);
                queue.submit(flow, READ, ());
            }
        }
        completed
    };
    thread::scope(|scope| {
        let spawn = |(number, queue)| scope.spawn(move || work(number, queue));
        let workers = Vec::from_iter(queues.into_iter().enumerate().map(spawn));
        start.wait();
        let started = Instant::now();
        thread::sleep(time);
        stop.store(1);
        workers.iter().for_each(|worker| worker.thread().unpark());
        let completed: usize = workers.into_iter().map(|it| it.join().expect("it ran")).sum();
        Ok(completed as f64 / started.elapsed().as_secs_f64())
    })
}

/// How often a request has made a cache line move from one core to another, on average.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Transfers {
    /// In all.
    pub between_cores: f64,
    /// Those of them that left a socket.
    pub between_sockets: f64,
}

thread_local! {
    /// The simulated core that is running, and its socket, each as a set of cores.
    static RUNNING: Cell<(u64, u64)> = const { Cell::new((0, 0)) };
    static COUNTED: Cell<Transfers> = Cell::default();
}

/// A value, and the set of cores that have it in their caches, which never run out of room.
struct Tracked(Mutex<(u64, u64)>);

impl Tracked {
    fn access(&self, new: Option<u64>) -> u64 {
        let (core, socket) = RUNNING.get();
        let mut line = self.0.lock().expect("nothing panics under it");
        let (old, holders) = *line;
        // A write takes the line from every other core. A read fetches it from the nearest.
        let (moves, is_far) = match new {
            Some(_) => (holders & !core != 0, holders & !socket != 0),
            None => (holders != 0 && holders & core == 0, holders != 0 && holders & socket == 0),
        };
        let mut counted = COUNTED.get();
        counted.between_cores += f64::from(moves);
        counted.between_sockets += f64::from(is_far);
        COUNTED.set(counted);
        *line = new.map_or((old, holders | core), |new| (new, core));
        old
    }
}

impl Word for Tracked {
    fn new(value: u64) -> Self {
        Self(Mutex::new((value, 0)))
    }

    fn load(&self) -> u64 {
        self.access(None)
    }

    fn store(&self, value: u64) {
        self.access(Some(value));
    }

    /// It is one access, as an atomic instruction is.
    fn update(&self, mut change: impl FnMut(u64) -> Option<u64>) -> Result<u64, u64> {
        let old = self.0.lock().expect("nothing panics under it").0;
        let new = change(old);
        self.access(new);
        new.map(|_| old).ok_or(old)
    }
}

/// Runs the scheduler on simulated caches. The machine has so many cores in each socket, and
/// threads in each core. As in the paper, the CPUs limit throughput and the device does not: they
/// take turns at random, and each turn completes one request, replaces it and dispatches.
pub fn transfers(
    structures: Structures,
    [sockets, cores, threads]: [usize; 3],
    requests: u32,
    seed: u64,
) -> Result<Transfers, Error> {
    let topology = Topology::uniform(sockets, cores, threads);
    let (config, weights) = setting(Discipline::Fair, topology.queues());
    let woken = Arc::new(Line::new(0));
    let wakes = woken.clone();
    let wake = move |queue: usize| wakes.set_bits(1 << queue);
    let (_, mut queues) =
        Scheduler::<Tracked>::with(structures, &config, &weights, &topology, wake)?;
    let run_on = |cpu: usize| {
        let (core, socket) = (cpu / threads, cpu / threads / cores);
        RUNNING.set((1 << core, u64::MAX >> (64 - cores) << (socket * cores)));
    };
    for (cpu, queue) in queues.iter_mut().enumerate() {
        run_on(cpu);
        (0..OUTSTANDING).for_each(|_| queue.submit(cpu % MAX_FLOWS, READ, ()));
        woken.set_bits(1 << cpu);
    }
    let mut in_device = Vec::from_iter(queues.iter().map(|_| Vec::new()));
    let mut random = fastrand::Rng::with_seed(seed);
    for _warming_and_counting in 0..2 {
        COUNTED.take();
        let mut left = requests;
        while left > 0 {
            let cpu = random.usize(..queues.len());
            let (queue, completed) = (&mut queues[cpu], in_device[cpu].pop());
            if !woken.clear_bits(1 << cpu) && completed.is_none() {
                continue;
            }
            run_on(cpu);
            if let Some(((), ticket)) = completed {
                queue.complete(ticket);
                queue.submit(cpu % MAX_FLOWS, READ, ());
                left -= 1;
            }
            in_device[cpu].extend(std::iter::from_fn(|| queue.dispatch()));
        }
    }
    let Transfers { between_cores, between_sockets } = COUNTED.take();
    let each = |count: f64| count / f64::from(requests);
    Ok(Transfers { between_cores: each(between_cores), between_sockets: each(between_sockets) })
}

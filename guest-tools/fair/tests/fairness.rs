//! The paper's theorems and the scheduler's other promises, on a device that completes in any order.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;
use flashrig_fair::scaling::{Structures, transfers};
use flashrig_fair::{Config, Depth, Discipline, Queue, Scheduler, Shelter, Ticket, Topology, Work};

/// A request's flow and cost.
type Request = (usize, u32);

struct Machine {
    scheduler: Arc<Scheduler>,
    queues: Vec<Queue<Request>>,
    woken: Arc<AtomicU64>,
    device: Vec<(usize, Request, Ticket)>,
    /// By flow: requests not yet dispatched, and the cost of those dispatched and of those completed.
    backlog: Vec<u32>,
    sent: Vec<u64>,
    served: Vec<u64>,
}

impl Machine {
    fn new(config: Config, weights: &[u32], topology: Topology) -> Self {
        let woken = Arc::new(AtomicU64::new(0));
        let wakes = woken.clone();
        let wake = move |queue: usize| _ = wakes.fetch_or(1 << queue, SeqCst);
        let (scheduler, queues) = Scheduler::start(&config, weights, &topology, wake).unwrap();
        let (backlog, served) = (vec![0; weights.len()], vec![0; weights.len()]);
        Self { scheduler, queues, woken, device: Vec::new(), backlog, sent: served.clone(), served }
    }

    fn dispatch(&mut self, queue: usize) {
        self.woken.fetch_and(!(1 << queue), SeqCst);
        while let Some((request, ticket)) = self.queues[queue].dispatch() {
            self.backlog[request.0] -= 1;
            self.sent[request.0] += u64::from(request.1);
            self.device.push((queue, request, ticket));
        }
    }

    fn settle(&mut self) {
        while let woken @ 1.. = self.woken.load(SeqCst) {
            self.dispatch(woken.trailing_zeros() as usize);
        }
    }

    fn submit(&mut self, queue: usize, flow: usize, work: Work) {
        let cost = match work {
            Work::Read(bytes) => bytes,
            Work::Write(bytes) => bytes * self.scheduler.config().write_factor as u32,
        };
        self.backlog[flow] += 1;
        self.queues[queue].submit(flow, work, (flow, cost));
        self.dispatch(queue);
    }

    fn complete(&mut self, index: usize) {
        let (queue, (flow, cost), ticket) = self.device.remove(index);
        self.served[flow] += u64::from(cost);
        self.queues[queue].complete(ticket);
        self.dispatch(queue);
    }

    /// Keeps these flows backlogged, each on the queue of its number. Returns what each flow got.
    fn run(&mut self, flows: &[(usize, Work)], completions: u32) -> Vec<u64> {
        self.served.fill(0);
        for _ in 0..completions {
            for &(flow, work) in flows {
                while self.backlog[flow] < 4 {
                    self.submit(flow, flow, work);
                }
            }
            self.settle();
            self.complete(0);
        }
        self.served.clone()
    }

    fn drain(&mut self) {
        self.settle();
        while !self.device.is_empty() {
            self.complete(0);
            self.settle();
        }
        assert!(self.backlog.iter().all(|&left| left == 0), "requests are stuck");
        assert_eq!(self.scheduler.free_slots(), self.scheduler.config().depth.requests);
    }
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("FLASHRIG_SEEDS").map_or(200, |count| count.parse().unwrap())
}

/// When a request counts as service.
#[derive(Clone, Copy, PartialEq)]
enum Counted {
    /// Theorem 1's bound is for this.
    Dispatched,
    /// Theorem 2's is D + 1 times as wide.
    Completed,
}

/// Flows come and go on random queues, and wake-ups are late. Returns the greatest difference in
/// weighted service over any interval in which two flows were backlogged, as a share of its bound.
fn worst_unfairness(seed: u64, depth: u32, counted: Counted, discipline: Discipline) -> f64 {
    let mut random = Rng::with_seed(seed);
    let weights = Vec::from_iter((0..random.usize(2..6)).map(|_| random.u32(1..9)));
    let largest = Vec::from_iter(weights.iter().map(|_| 1 << random.u32(0..8)));
    let threshold = [0, 1000, 16 << 10, 200 << 10][random.usize(..4)];
    let bytes = if random.bool() { u64::MAX } else { u64::from(depth) * 8192 };
    let mut config = Config::new(Depth { requests: depth, bytes }, threshold);
    (config.discipline, config.write_factor) = (discipline, 2.0);
    let topology = Topology::uniform(random.usize(1..3), random.usize(1..4), random.usize(1..3));
    let mut machine = Machine::new(config, &weights, topology);

    let longest = |flow: usize| f64::from(largest[flow] * 1024) / f64::from(weights[flow]);
    let threshold = threshold as f64 / f64::from(*weights.iter().min().unwrap());
    let factor = if counted == Counted::Dispatched { 1.0 } else { f64::from(depth + 1) };
    let pairs = (0..weights.len()).flat_map(|f| (0..f).map(move |m| (f, m)));
    // The least and the greatest difference since both became backlogged span every interval.
    let mut spans = Vec::from_iter(pairs.map(|pair| (pair, None::<(f64, f64)>)));
    let (mut is_eager, mut worst) = (vec![true; weights.len()], 0f64);
    for _ in 0..4000 {
        let (flow, queue) = (random.usize(..weights.len()), random.usize(..machine.queues.len()));
        let bytes = 512 * random.u32(1..=largest[flow]);
        match random.u32(..1000) {
            0..3 => is_eager[flow] ^= true,
            3..600 if is_eager[flow] && machine.backlog[flow] < 40 => {
                let work = if random.bool() { Work::Read(bytes) } else { Work::Write(bytes) };
                machine.submit(queue, flow, work);
            }
            600..800 if machine.woken.load(SeqCst) >> queue & 1 == 1 => machine.dispatch(queue),
            800.. if !machine.device.is_empty() => {
                machine.complete(random.usize(..machine.device.len()));
            }
            _ => continue,
        }
        if discipline != Discipline::Unscheduled {
            assert!(machine.device.len() <= depth as usize, "seed {seed}: more than D");
            let is_at_rest = machine.woken.load(SeqCst) == 0;
            let has_backlog = machine.backlog.iter().any(|&left| left > 0);
            let is_wasteful = is_at_rest && has_backlog && machine.scheduler.free_slots() > 0;
            assert!(!is_wasteful, "seed {seed}: a slot is idle beside a backlog");
        }
        let costs = if counted == Counted::Dispatched { &machine.sent } else { &machine.served };
        let service = |flow: usize| costs[flow] as f64 / f64::from(weights[flow]);
        // With no scheduler, the backlog is in the device.
        let is_backlogged = |flow| match discipline {
            Discipline::Unscheduled => machine.device.iter().any(|it| it.1.0 == flow),
            _ => machine.backlog[flow] > 0,
        };
        for &mut ((f, m), ref mut span) in &mut spans {
            let gap = service(f) - service(m);
            let (low, high) = span.map_or((gap, gap), |(low, high)| (low.min(gap), high.max(gap)));
            *span = (is_backlogged(f) && is_backlogged(m)).then_some((low, high));
            if span.is_some() {
                let bound = factor * (2.0 * threshold + longest(f) + longest(m));
                worst = worst.max((high - low) / bound);
            }
        }
    }
    if discipline != Discipline::Unscheduled {
        machine.drain();
    }
    worst
}

fn holds(counted: Counted, depth_of: fn(u64) -> u32) {
    let mut nearest = 0f64;
    for seed in seeds() {
        let discipline = if seed % 8 == 0 { Discipline::Locked } else { Discipline::Fair };
        let share = worst_unfairness(seed, depth_of(seed), counted, discipline);
        assert!(share <= 1.0 + 1e-6, "seed {seed}: {share} times the bound");
        nearest = nearest.max(share);
    }
    println!("at most {nearest:.3} of the bound");
    assert!(nearest > 0.2, "the loads do not try it");
}

#[test]
fn theorem_1_holds_over_every_interval() {
    holds(Counted::Dispatched, |seed| if seed % 3 == 0 { 8 } else { 1 });
}

#[test]
fn theorem_2_holds_over_every_interval() {
    holds(Counted::Completed, |seed| 1 + seed as u32 % 15);
}

#[test]
fn with_no_scheduler_the_bound_is_broken() {
    assert!((0..10).any(|seed| worst_unfairness(
        seed,
        2,
        Counted::Completed,
        Discipline::Unscheduled
    ) > 2.0));
}

const READ: Work = Work::Read(4096);

fn two_flows(config: Config, weights: [u32; 2]) -> Machine {
    Machine::new(config, &weights, Topology::uniform(1, 2, 1))
}

#[track_caller]
fn assert_ratio(served: &[u64], ratio: f64) {
    assert!((served[1] as f64 / served[0] as f64 / ratio - 1.0).abs() < 0.03, "{served:?}");
}

/// Virtual time passes the request in service, so a newcomer can see two of another's complete.
#[test]
fn theorem_1_is_not_for_completions() {
    let mut machine = two_flows(Config::new(Depth::requests(1), 0), [1, 1]);
    [(0, READ), (0, READ), (0, READ), (1, Work::Read(512))]
        .into_iter()
        .for_each(|(flow, work)| machine.submit(0, flow, work));
    machine.complete(0);
    machine.complete(0);
    assert_eq!(machine.served, [2 * 4096, 0]);
}

#[test]
fn a_flow_that_idles_gains_no_credit() {
    for seed in seeds() {
        let mut random = Rng::with_seed(seed);
        let (depth, ahead) = (random.u32(1..9), random.u64(0..5));
        let mut machine = two_flows(Config::new(Depth::requests(depth), ahead * 4096), [1, 1]);
        machine.run(&[(0, READ), (1, READ)], random.u32(..50));
        machine.run(&[(0, READ)], random.u32(500..2000));
        let served = machine.run(&[(0, READ), (1, READ)], 100);
        assert!(served[1] <= served[0] + (2 * ahead + 2) * 4096, "seed {seed}: {served:?}");
    }
}

#[test]
fn weights_change_live_and_only_their_ratio_counts() {
    let mut machine = two_flows(Config::new(Depth::requests(4), 8192), [2500, 7500]);
    assert_ratio(&machine.run(&[(0, READ), (1, READ)], 2000), 3.0);
    machine.scheduler.set_weight(1, 1250).unwrap();
    assert_ratio(&machine.run(&[(0, READ), (1, READ)], 2000), 0.5);
}

/// Each request is a 2^20th of a turn of the tags, and one flow sleeps through most of two turns.
#[test]
fn tags_wrap_around_and_an_idle_flow_comes_back_as_an_equal() {
    const HUGE: Work = Work::Read(1 << 28);
    let mut machine = two_flows(Config::new(Depth::requests(2), 0), [1, 1]);
    for alone in [3 << 18, 7 << 18] {
        machine.run(&[(0, HUGE)], alone);
        assert_ratio(&machine.run(&[(0, HUGE), (1, HUGE)], 1000), 1.0);
    }
}

#[test]
fn a_queue_that_is_dropped_leaks_no_slot() {
    let mut machine = two_flows(Config::new(Depth { requests: 8, bytes: 32 << 10 }, 0), [1, 1]);
    machine.run(&[(0, READ), (1, Work::Read(20 << 10))], 102);
    assert!(machine.device.iter().any(|request| request.0 == 1));
    machine.device.retain(|request| request.0 == 0);
    machine.queues.pop();
    machine.backlog[1] = 0;
    machine.woken.fetch_and(1, SeqCst);
    machine.run(&[(0, READ)], 10);
    assert_eq!(machine.device.len(), 8);
    machine.drain();
}

#[test]
fn a_slot_goes_to_the_nearest_queue_that_waits() {
    let config = Config::new(Depth::requests(1), 1 << 20);
    let mut machine = Machine::new(config, &[1], Topology::uniform(2, 2, 2));
    [3, 4, 0, 2].into_iter().for_each(|queue| machine.submit(queue, 0, READ));
    let order = [(); 4].map(|()| {
        let queue = machine.device[0].0;
        machine.complete(0);
        machine.settle();
        queue
    });
    assert_eq!(order, [3, 2, 0, 4]);
}

#[test]
fn a_light_flow_passes_and_keeps_the_device_shallow_for_a_while() {
    let mut config = Config::new(Depth::requests(8), 8192);
    config.shelter = Some(Shelter { light: 1, depth: Depth::requests(2) });
    let mut machine = two_flows(config, [1, 1]);
    let mut depth_after = |light: bool, completions| {
        if light {
            machine.submit(1, 1, READ);
            assert_eq!(machine.device.last().unwrap().1.0, 1);
            machine.complete(machine.device.len() - 1);
        }
        machine.run(&[(0, READ)], completions);
        machine.device.len()
    };
    assert_eq!([depth_after(false, 50), depth_after(true, 20), depth_after(false, 50)], [8, 2, 8]);
}

#[test]
fn wrong_settings_are_refused() {
    let good = Config::new(Depth::requests(4), 0);
    let refusal = |config, weights: &[u32], queues| {
        let started =
            Scheduler::start::<()>(&config, weights, &Topology::uniform(1, queues, 1), drop);
        started.err().unwrap().to_string()
    };
    assert_eq!(refusal(good, &[1, 0], 1), "a weight must be 1 to 10000, not 0");
    assert_eq!(refusal(good, &[1; 33], 1), "there can be 1 to 32 flows, not 33");
    assert_eq!(refusal(good, &[1], 65), "there can be 1 to 64 queues, not 65");
    assert!(refusal(Config::new(Depth::requests(0), 0), &[1], 1).contains("depth"));
    let scheduler = two_flows(good, [1, 2]).scheduler;
    assert!(scheduler.set_weight(0, 0).is_err() && scheduler.set_weight(2, 1).is_err());
    assert_eq!(scheduler.weights(), [1, 2]);
}

#[test]
fn lines_move_only_between_cores_and_least_with_the_trees() {
    let count = |structures, machine| transfers(structures, machine, 20_000, 0).unwrap();
    assert_eq!(count(Structures::GlobalCounter, [1, 1, 2]).between_cores, 0.0);
    assert_eq!(count(Structures::GlobalCounter, [1, 4, 1]).between_sockets, 0.0);
    let [trees, scan, counter] =
        [Structures::Scalable, Structures::ArrayScan, Structures::GlobalCounter]
            .map(|structures| count(structures, [2, 8, 2]));
    println!("{trees:?} {scan:?} {counter:?}");
    assert!(trees.between_cores < scan.between_cores.min(counter.between_cores));
}

//! Loom runs the scheduler's threads in every order with few preemptions.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use loom::sync::atomic::AtomicU64;
use loom::sync::{Condvar, Mutex};
use loom::thread;

use crate::mindicator::Mindicator;
use crate::scheduler::Structures;
use crate::word::Word;
use crate::{Config, Depth, Queue, Scheduler, Topology, Work, tag};

/// Loom takes sequentially consistent loads and stores for weaker than they are. So the value is a
/// plain one, and a step on one of loom's words gives each access its place in the order.
struct Checked {
    value: std::sync::atomic::AtomicU64,
    steps: AtomicU64,
}

impl Word for Checked {
    fn new(value: u64) -> Self {
        Self { value: value.into(), steps: AtomicU64::new(0) }
    }

    fn load(&self) -> u64 {
        self.steps.fetch_add(1, SeqCst);
        self.value.load(SeqCst)
    }

    fn store(&self, value: u64) {
        self.steps.fetch_add(1, SeqCst);
        self.value.store(value, SeqCst);
    }

    fn update(&self, mut change: impl FnMut(u64) -> Option<u64>) -> Result<u64, u64> {
        loop {
            let old = self.load();
            let new = change(old).ok_or(old)?;
            self.steps.fetch_add(1, SeqCst);
            if self.value.compare_exchange(old, new, SeqCst, SeqCst).is_ok() {
                return Ok(old);
            }
        }
    }
}

fn explore(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 10_000;
    builder.check(model);
}

#[derive(Default)]
struct Cpus {
    woken: u64,
    asleep: u64,
    /// Requests that have not completed.
    left: usize,
    is_stuck: bool,
}

/// Each queue is a flow that reads these sizes. The one that `dies` does so with all that it has
/// after its first dispatch. Says whether all slept with work left; else checks the slots.
fn gets_stuck(config: Config, reads: &[&'static [u32]], dies: Option<usize>, wakes: bool) -> bool {
    let (topology, weights) = (Topology::uniform(1, reads.len(), 1), vec![1; reads.len()]);
    let left = reads.iter().map(|reads| reads.len()).sum();
    let cpus = Arc::new((Mutex::new(Cpus { left, ..Cpus::default() }), Condvar::new()));
    let woken = cpus.clone();
    let wake = move |queue: usize| {
        woken.0.lock().unwrap().woken |= u64::from(wakes) << queue;
        woken.1.notify_all();
    };
    let (scheduler, queues) =
        Scheduler::<Checked>::with(Structures::Scalable, &config, &weights, &topology, wake)
            .unwrap();
    let everyone = (1 << reads.len()) - 1;
    let work = |(number, mut queue): (usize, Queue<(), Checked>)| {
        let (cpus, reads, bit) = (cpus.clone(), reads[number], 1 << number);
        thread::spawn(move || {
            reads.iter().for_each(|&bytes| queue.submit(number, Work::Read(bytes), ()));
            let mut queue = Some(queue);
            let mut ended = 0;
            if dies == Some(number) {
                let _abandoned = queue.take().unwrap().dispatch();
                ended = reads.len();
            }
            loop {
                while let Some(queue) = &mut queue
                    && let Some(((), ticket)) = queue.dispatch()
                {
                    queue.complete(ticket);
                    ended += 1;
                }
                let mut state = cpus.0.lock().unwrap();
                state.left -= std::mem::take(&mut ended);
                state.asleep |= bit;
                while state.woken & bit == 0 {
                    if state.asleep == everyone && state.woken == 0 {
                        state.is_stuck = state.left > 0;
                        cpus.1.notify_all();
                        return queue;
                    }
                    state = cpus.1.wait(state).unwrap();
                }
                (state.woken, state.asleep) = (state.woken & !bit, state.asleep & !bit);
            }
        })
    };
    let threads = Vec::from_iter(queues.into_iter().enumerate().map(work));
    let _queues = Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()));
    let is_stuck = cpus.0.lock().unwrap().is_stuck;
    assert!(is_stuck || scheduler.free_slots() == config.depth.requests, "a slot is lost or made");
    is_stuck
}

const NEVER_THROTTLED: u64 = 1 << 20;

#[test]
fn a_queue_that_waits_for_a_slot_is_woken() {
    let config = Config::new(Depth::requests(1), NEVER_THROTTLED);
    explore(2, move || assert!(!gets_stuck(config, &[&[4096], &[4096]], None, true)));
    explore(1, move || assert!(!gets_stuck(config, &[&[4096], &[4096], &[4096]], None, true)));
}

#[test]
fn a_throttled_queue_is_woken() {
    for threshold in [0, 2048] {
        let config = Config::new(Depth::requests(2), threshold);
        explore(2, move || assert!(!gets_stuck(config, &[&[4096, 512], &[512]], None, true)));
    }
}

#[test]
fn debts_are_paid() {
    let config = Config::new(Depth { requests: 2, bytes: 8192 }, NEVER_THROTTLED);
    explore(2, move || assert!(!gets_stuck(config, &[&[8192], &[4096]], None, true)));
}

#[test]
fn a_queue_that_dies_leaves_its_slots_and_holds_up_nobody() {
    let config = Config::new(Depth::requests(1), 0);
    explore(2, move || assert!(!gets_stuck(config, &[&[512, 512], &[4096, 512]], Some(0), true)));
}

#[test]
fn a_lost_wake_up_would_be_found() {
    let config = Config::new(Depth::requests(1), NEVER_THROTTLED);
    let found = Arc::new(std::sync::atomic::AtomicBool::new(false));
    let finds = found.clone();
    explore(1, move || {
        finds.fetch_or(gets_stuck(config, &[&[4096], &[4096]], None, false), SeqCst);
    });
    assert!(found.load(SeqCst));
}

/// Two threads of one core move their heads across the wrap, and one head comes late and low.
#[test]
fn time_never_goes_back_or_past_a_head_and_ends_at_the_least() {
    let at = |kib: u64| tag::FIRST.wrapping_add(tag::span(kib << 10));
    explore(3, move || {
        let time = Arc::new(Mindicator::<Checked>::new(Topology::uniform(1, 2, 2).tree()));
        for (queue, head) in [(0, 0), (1, 0), (2, 500)] {
            time.publish(queue, at(head));
        }
        let moves = |queue, heads: [u64; 2]| {
            let time = time.clone();
            thread::spawn(move || {
                let mut seen = time.time();
                for head in heads {
                    time.publish(queue, at(head));
                    let now = time.time();
                    assert!(!tag::is_after(seen, now) && !tag::is_after(now, at(head)));
                    seen = now;
                }
            })
        };
        for thread in [moves(0, [60, 90]), moves(1, [70, 80])] {
            thread.join().unwrap();
        }
        assert_eq!(time.time(), at(80));
        time.publish(3, at(10));
        assert_eq!(time.time(), at(80));
    });
}

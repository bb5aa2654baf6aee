//! What the queues share: the flows, and the structures that keep time and slots.

use std::iter;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::config::{Config, Discipline, check_weights};
use crate::mindicator::Mindicator;
use crate::queue::Queue;
use crate::ready::Ready;
use crate::tokens::TokenTree;
use crate::topology::Topology;
use crate::wheel::Wheel;
use crate::word::{Line, Word};
use crate::{Error, MAX_QUEUES, tag};

pub(crate) struct Flow<W> {
    weight: W,
    /// Of its last request.
    finish: W,
    /// The cost of its requests that have not completed. It is kept only for a shelter.
    pub(crate) outstanding: W,
}

/// The paper's structures, or one of them replaced by what it is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Structures {
    /// The mindicator and the token tree.
    Scalable,
    /// Virtual time comes from reading the head of every queue.
    ArrayScan,
    /// Every slot is taken from one counter, and returned to it.
    GlobalCounter,
}

/// The part of a scheduler that any thread may use.
pub struct Scheduler<W = Line> {
    pub(crate) config: Config,
    pub(crate) structures: Structures,
    pub(crate) flows: Vec<Flow<W>>,
    least_weight: W,
    pub(crate) mindicator: Mindicator<W>,
    pub(crate) tokens: TokenTree<W>,
    pub(crate) ready: Ready<W>,
    pub(crate) wheel: Wheel<W>,
    /// Counts the requests that light flows have completed.
    pub(crate) light_requests: W,
    wake: Box<dyn Fn(usize) + Send + Sync>,
    /// Held to change a weight, and for every call of [`Discipline::Locked`].
    lock: Mutex<()>,
}

type Started<T, W> = Result<(Arc<Scheduler<W>>, Vec<Queue<T, W>>), Error>;

impl Scheduler {
    /// A scheduler with a flow for each weight, and its queues. Any of them may call `wake` with
    /// the number of another, whose owner must then [dispatch](Queue::dispatch).
    pub fn start<T>(
        config: &Config,
        weights: &[u32],
        topology: &Topology,
        wake: impl Fn(usize) + Send + Sync + 'static,
    ) -> Started<T, Line> {
        Self::with(Structures::Scalable, config, weights, topology, wake)
    }
}

impl<W: Word> Scheduler<W> {
    pub(crate) fn with<T>(
        structures: Structures,
        config: &Config,
        weights: &[u32],
        topology: &Topology,
        wake: impl Fn(usize) + Send + Sync + 'static,
    ) -> Started<T, W> {
        config.check().and(check_weights(weights))?;
        let queues = topology.queues();
        if !(1..=MAX_QUEUES).contains(&queues) {
            return Err(Error(format!("there can be 1 to {MAX_QUEUES} queues, not {queues}")));
        }
        let flow = |&weight: &u32| Flow {
            weight: W::new(weight.into()),
            finish: W::new(tag::FIRST),
            outstanding: W::new(0),
        };
        let time_tree = match structures {
            Structures::ArrayScan => Topology::uniform(1, queues, 1).tree(),
            _ => topology.tree(),
        };
        let scheduler = Arc::new(Self {
            config: *config,
            structures,
            flows: weights.iter().map(flow).collect(),
            least_weight: W::new(weights.iter().copied().min().expect("it is checked").into()),
            mindicator: Mindicator::new(time_tree),
            tokens: TokenTree::new(topology.tree(), config.depth.requests),
            ready: Ready::new(topology.sockets(), queues),
            wheel: Wheel::new(tag::span(config.threshold)),
            light_requests: W::new(0),
            wake: Box::new(wake),
            lock: Mutex::new(()),
        });
        let queues = (0..queues).map(|number| Queue::new(scheduler.clone(), number)).collect();
        Ok((scheduler, queues))
    }

    /// What it was started with.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The weight of each flow.
    pub fn weights(&self) -> Vec<u32> {
        self.flows.iter().map(|flow| flow.weight.load() as u32).collect()
    }

    /// Changes a flow's weight for the requests that it submits from now on.
    pub fn set_weight(&self, flow: usize, weight: u32) -> Result<(), Error> {
        check_weights(&[weight])?;
        let flow = self.flows.get(flow).ok_or_else(|| Error(format!("there is no flow {flow}")))?;
        let _only_writer = self.lock.lock();
        flow.weight.store(weight.into());
        self.least_weight.store(self.weights().into_iter().fold(weight, u32::min).into());
        Ok(())
    }

    /// The slots that no request holds. It is exact only while no queue is at work.
    pub fn free_slots(&self) -> u32 {
        self.tokens.free() as u32
    }

    #[inline]
    pub(crate) fn serialise(&self) -> Option<MutexGuard<'_, ()>> {
        let lock = || self.lock.lock().unwrap_or_else(PoisonError::into_inner);
        (self.config.discipline == Discipline::Locked).then(lock)
    }

    /// Gives a flow's next request its start tag.
    #[inline]
    pub(crate) fn stamp(&self, flow: usize, cost: u64) -> u64 {
        let Flow { weight, finish, .. } = &self.flows[flow];
        // While weights change, the least may be stale.
        let weight = weight.load();
        let step = tag::step(cost, weight, self.least_weight.load().min(weight));
        let now = self.mindicator.time();
        let last = finish.update(|last| Some(tag::later(last, now).wrapping_add(step)));
        tag::later(last.unwrap_or_else(|last| last), now)
    }

    /// The time from which a request with this start tag is not throttled.
    #[inline]
    pub(crate) fn due(&self, start: u64) -> u64 {
        start.wrapping_sub(tag::span(self.config.threshold))
    }

    /// Tells the others of a queue's head. Says whether that has made any queue ready.
    pub(crate) fn publish(&self, queue: usize, head: u64) -> bool {
        let Some((old, new)) = self.mindicator.publish(queue, head) else { return false };
        if tag::is_new_era(old, new) {
            // Half a turn on, the tag of an idle flow would seem to lie ahead.
            for flow in &self.flows {
                let _ = flow.finish.update(|last| tag::is_after(new, last).then_some(new));
            }
        }
        let released = self.wheel.turn(old, new);
        self.ready.add(released);
        released != 0
    }

    /// Hands slots to the nearest ready queue, or leaves them at the giver's leaf.
    pub(crate) fn give(&self, giver: usize, slots: u64) {
        let tree = &self.tokens.tree;
        let taker = self.ready.claim_nearest(giver, tree);
        let node = match self.structures {
            Structures::GlobalCounter => tree.root(),
            _ => tree.meeting(giver, taker.unwrap_or(giver)),
        };
        self.tokens.put(node, slots);
        let others = iter::from_fn(|| self.ready.claim_nearest(giver, tree));
        if let Some(taker) = taker.into_iter().chain(others).find(|&it| self.ready.call(it)) {
            (self.wake)(taker);
        }
    }
}

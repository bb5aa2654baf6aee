//! Which queues share a core or a socket, as the tree that the shared structures take after.

use std::collections::BTreeMap;
use std::fs;

/// Where the CPU of each queue is.
#[derive(Clone, Debug)]
pub struct Topology {
    /// Socket and core.
    places: Vec<(usize, usize)>,
}

impl Topology {
    /// A machine with so many cores in each socket, and threads in each core. Queues that share
    /// more have closer numbers.
    pub fn uniform(sockets: usize, cores: usize, threads: usize) -> Self {
        let place = |queue| (queue / threads / cores, queue / threads);
        Self { places: (0..sockets * cores * threads).map(place).collect() }
    }

    /// A queue for each of this machine's first CPUs. One that Linux does not describe is taken
    /// for a core of its own.
    pub fn of_this_machine(queues: usize) -> Self {
        let read = |cpu, name| {
            let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/{name}");
            fs::read_to_string(path).ok()?.trim().parse().ok()
        };
        let place = |cpu| {
            let core = read(cpu, "core_id").unwrap_or(usize::MAX - cpu);
            (read(cpu, "physical_package_id").unwrap_or(0), core)
        };
        Self { places: (0..queues).map(place).collect() }
    }

    /// The number of queues.
    pub fn queues(&self) -> usize {
        self.places.len()
    }

    /// The set of queues in each socket.
    pub(crate) fn sockets(&self) -> Vec<u64> {
        let mut sockets = BTreeMap::<_, u64>::new();
        for (queue, place) in self.places.iter().enumerate() {
            *sockets.entry(place.0).or_default() |= 1 << queue;
        }
        sockets.into_values().collect()
    }

    pub(crate) fn tree(&self) -> Tree {
        let leaf = |queue: usize| Node { parent: None, children: Vec::new(), queues: 1 << queue };
        let mut tree = Tree { nodes: (0..self.queues()).map(leaf).collect() };
        let mut sockets = BTreeMap::<_, BTreeMap<_, Vec<_>>>::new();
        for (queue, &(socket, core)) in self.places.iter().enumerate() {
            sockets.entry(socket).or_default().entry(core).or_default().push(queue);
        }
        let has_one_socket = sockets.len() == 1;
        let mut top = Vec::new();
        for cores in sockets.into_values() {
            let cores = cores.into_values().map(|threads| tree.group(threads)).collect();
            if has_one_socket { top = cores } else { top.push(tree.group(cores)) }
        }
        tree.join(top);
        tree
    }
}

pub(crate) struct Node {
    parent: Option<usize>,
    pub(crate) children: Vec<usize>,
    /// The set of queues below it.
    pub(crate) queues: u64,
}

/// The first nodes are the queues' leaves, and the last is the root, which is never a leaf.
pub(crate) struct Tree {
    pub(crate) nodes: Vec<Node>,
}

impl Tree {
    fn join(&mut self, children: Vec<usize>) -> usize {
        let (parent, mut queues) = (self.nodes.len(), 0);
        for &child in &children {
            self.nodes[child].parent = Some(parent);
            queues |= self.nodes[child].queues;
        }
        self.nodes.push(Node { parent: None, children, queues });
        parent
    }

    /// A node with one child would only cost time.
    fn group(&mut self, children: Vec<usize>) -> usize {
        if let [only] = children[..] { only } else { self.join(children) }
    }

    pub(crate) fn root(&self) -> usize {
        self.nodes.len() - 1
    }

    /// From a queue's leaf to the root.
    #[inline]
    pub(crate) fn path(&self, queue: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(queue), |&node| self.nodes[node].parent)
    }

    /// The lowest node above both queues.
    pub(crate) fn meeting(&self, queue: usize, other: usize) -> usize {
        let mut path = self.path(queue);
        path.find(|&node| self.nodes[node].queues >> other & 1 == 1).expect("the root has all")
    }
}

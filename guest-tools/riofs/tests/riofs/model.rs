//! Random operations, and the states that a crash may leave of them. It knows nothing of journals.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use flashrig_riofs::{Change, Error, FileSystem, Ino, ROOT, Ticket};

use crate::{DIRECTORY, FILE, LINK, create};

/// A file that only takes up room.
pub(crate) const BALLAST: &str = "ballast";

type Place = (Ino, String);

#[derive(Clone, Default)]
struct Node {
    mode: u32,
    names: BTreeSet<Place>,
    bytes: Vec<u8>,
}

/// All that can be seen of an inode: mode, names, size and checksum. Nothing, if it has no name.
type State = Option<(u32, BTreeSet<Place>, usize, u32)>;

impl Node {
    fn state(&self) -> State {
        let checksum = crc_fast::crc32_iscsi(&self.bytes);
        (!self.names.is_empty())
            .then(|| (self.mode, self.names.clone(), self.bytes.len(), checksum))
    }
}

/// An inode, and a place in its history.
type Version = (Ino, usize);

#[derive(Default)]
pub(crate) struct Model {
    nodes: BTreeMap<Ino, Node>,
    history: BTreeMap<Ino, Vec<State>>,
    /// The earliest version of each inode that a crash may leave.
    durable: BTreeMap<Ino, usize>,
    syncing: Vec<(Ticket, Vec<Version>)>,
    /// What an fsync of each directory promises.
    of_directory: BTreeMap<Ino, Vec<Version>>,
    /// The version in which each inode got its present names.
    named: BTreeMap<Ino, usize>,
    /// Of renames onto another inode: that which moved, and that which was replaced.
    replacements: Vec<[Version; 2]>,
    held: Vec<Ino>,
}

impl Model {
    /// Starts from what a file system has.
    pub(crate) fn of(fs: &mut FileSystem) -> Result<Self, Error> {
        let (mut this, mut directories) = (Self::default(), vec![ROOT]);
        while let Some(dir) = directories.pop() {
            let entries =
                fs.list(dir, 2)?.map(|(_, name, it)| (name.escape_ascii().to_string(), it));
            for (name, it) in Vec::from_iter(entries.filter(|entry| entry.0 != BALLAST)) {
                let node = this.nodes.entry(it.ino).or_default();
                node.mode = it.mode;
                node.names.insert((dir, name));
                match it.mode >> 12 {
                    0o04 => directories.push(it.ino),
                    0o12 => node.bytes = fs.read_link(it.ino)?.into(),
                    _ => node.bytes = fs.read(it.ino, 0, usize::MAX)?,
                }
            }
        }
        this.history = this.nodes.iter().map(|(&ino, node)| (ino, vec![node.state()])).collect();
        Ok(this)
    }

    /// Says what is wrong with the state after a crash. An inode must be exactly as it once was,
    /// and no older than at its last fsync. No bytes are written twice, so that rules out another
    /// file's blocks, and half a rename.
    pub(crate) fn judge(&self, after: &Self) -> Result<(), String> {
        if let Some(ino) = after.nodes.keys().find(|ino| !self.history.contains_key(ino)) {
            return Err(format!("inode {ino} never existed"));
        }
        let mut matches = BTreeMap::new();
        for (ino, history) in &self.history {
            let state = after.nodes.get(ino).and_then(Node::state);
            let allowed = self.durable.get(ino).copied().unwrap_or(0)..history.len();
            let equal = Vec::from_iter(allowed.filter(|&version| history[version] == state));
            let (Some(&first), Some(&last)) = (equal.first(), equal.last()) else {
                let fault = if history.contains(&state) { "lost an fsync" } else { "was never so" };
                return Err(format!("inode {ino} {fault}: {state:?}"));
            };
            matches.insert(ino, (first, last));
        }
        let is_half = |[moved, replaced]: &&[Version; 2]| {
            matches[&moved.0].1 < moved.1 && matches[&replaced.0].0 >= replaced.1
        };
        self.replacements.iter().find(is_half).map_or(Ok(()), |it| Err(format!("half of {it:?}")))
    }

    /// Lets no crash undo anything so far.
    pub(crate) fn all_is_durable(&mut self) {
        self.durable.extend(self.latest());
    }

    fn latest(&self) -> Vec<Version> {
        self.history.iter().map(|(&ino, history)| (ino, history.len() - 1)).collect()
    }

    fn change(&mut self, ino: Ino, change: impl FnOnce(&mut Node)) -> Version {
        let node = self.nodes.entry(ino).or_default();
        let before = node.names.clone();
        change(node);
        let history = self.history.entry(ino).or_insert(vec![None]);
        history.push(node.state());
        let version = (ino, history.len() - 1);
        for (dir, _) in before.symmetric_difference(&node.names) {
            self.of_directory.entry(*dir).or_default().push(version);
            self.named.insert(ino, version.1);
        }
        if node.names.is_empty() && !self.held.contains(&ino) {
            self.nodes.remove(&ino);
        }
        version
    }

    /// What keeps every path to an inode as it is: the names of all directories above it.
    fn paths_to(&self, ino: Ino) -> Vec<Version> {
        let names = self.nodes.get(&ino).into_iter().flat_map(|node| &node.names);
        let from = |(dir, _): &Place| {
            self.paths_to(*dir).into_iter().chain(self.named.get(dir).map(|&at| (*dir, at)))
        };
        names.flat_map(from).collect()
    }

    /// One random operation. One that the file system refuses must change nothing.
    pub(crate) fn step(&mut self, fs: &mut FileSystem, random: &mut Rng) -> Result<(), Error> {
        match self.operate(fs, random) {
            Ok(()) | Err(Error::Refused(_)) => fs.poll()?,
            Err(error) => return Err(error),
        }
        let has_ended = |(ticket, _): &mut (Ticket, _)| fs.is_durable(ticket) == Ok(true);
        for (ino, version) in self.syncing.extract_if(.., has_ended).flat_map(|it| it.1) {
            let durable = self.durable.entry(ino).or_default();
            *durable = version.max(*durable);
        }
        Ok(())
    }

    fn operate(&mut self, fs: &mut FileSystem, random: &mut Rng) -> Result<(), Error> {
        let mut pick = |wanted: &dyn Fn(&Node) -> bool, or_root: bool| {
            let found = self.nodes.iter().filter(|node| wanted(node.1)).map(|node| *node.0);
            random.choice(Vec::from_iter(found.chain(or_root.then_some(ROOT)))).unwrap_or(ROOT)
        };
        let (any, file) = (pick(&|_| true, false), pick(&|node| node.mode >> 12 == 0o10, false));
        let dir = pick(&|node| node.mode >> 12 == 0o04, true);
        let to = (dir, random.char('a'..='e').to_string());
        let from = self.nodes.get(&any).and_then(|node| node.names.first().cloned());
        let unit = [1, 512, 4096][random.usize(..3)];
        let [offset, bytes] = [40_000, 20_000].map(|most| random.usize(..most) / unit * unit);
        let span = offset as u64..(offset + bytes) as u64;

        match (random.u8(..100), from) {
            (0..14, _) => {
                let mode = [FILE, FILE, FILE, FILE, DIRECTORY, DIRECTORY, LINK][random.usize(..7)];
                let ino = create(fs, dir, &to.1, mode)?;
                let bytes = if mode == LINK { to.1.clone().into() } else { Vec::new() };
                self.change(ino, |node| *node = Node { mode, names: [to].into(), bytes });
            }
            (14..40, _) => {
                let size = self.nodes.get(&file).map_or(0, |node| node.bytes.len());
                let offset = if random.bool() && size < 60_000 { size } else { offset };
                let mut data = vec![0; bytes + unit];
                random.fill(&mut data);
                let end = offset + fs.write(file, offset as u64, &data)?;
                self.change(file, |node| {
                    node.bytes.resize(size.max(end), 0);
                    node.bytes[offset..end].copy_from_slice(&data[..end - offset]);
                });
            }
            (40..44, _) => {
                fs.change(file, Change { size: Some(span.start), ..Change::default() })?;
                self.change(file, |node| node.bytes.resize(offset, 0));
            }
            (44..46, _) => {
                fs.punch_hole(file, span)?;
                self.change(file, |it| {
                    it.bytes.iter_mut().skip(offset).take(bytes).for_each(|b| *b = 0)
                });
            }
            (46..50, _) => {
                let read = fs.read(file, span.start, bytes)?;
                let all = &self.nodes[&file].bytes;
                assert!(read == all[offset.min(all.len())..(offset + bytes).min(all.len())]);
            }
            (50..52, Some(_)) => {
                let mode = random.u32(..0o1000);
                fs.change(any, Change { mode: Some(mode), ..Change::default() })?;
                self.change(any, |node| node.mode = node.mode & !0o777 | mode);
            }
            (52..55, _) => {
                fs.link(any, dir, to.1.as_bytes())?;
                self.change(any, |node| _ = node.names.insert(to));
            }
            (55..62, Some(from)) => {
                fs.remove(from.0, from.1.as_bytes(), self.nodes[&any].mode >> 12 == 0o04)?;
                self.change(any, |node| _ = node.names.remove(&from));
            }
            (62..72, Some(from)) => {
                fs.rename((from.0, from.1.as_bytes()), (dir, to.1.as_bytes()))?;
                let there =
                    self.nodes.iter().find(|node| node.1.names.contains(&to)).map(|it| *it.0);
                if there != Some(any) {
                    let replaced = there.map(|ino| self.change(ino, |it| _ = it.names.remove(&to)));
                    let moved =
                        self.change(any, |it| _ = (it.names.remove(&from), it.names.insert(to)));
                    self.replacements.extend(replaced.map(|replaced| [moved, replaced]));
                }
            }
            (72..74, Some(_)) => {
                fs.hold(any)?;
                self.held.push(any);
            }
            (74, _) => {
                if let Some(ino) = self.held.pop() {
                    fs.release(ino, 1);
                    self.change(ino, |_| {});
                }
            }
            (75..93, _) => {
                let ino = if random.u8(..10) == 0 { dir } else { any };
                let mut promised = self.latest();
                if ino != ROOT {
                    promised.retain(|version| version.0 == ino);
                    promised.extend(self.of_directory.get(&ino).into_iter().flatten());
                    promised.extend(self.paths_to(ino));
                }
                self.syncing.push((fs.fsync(ino)?, promised));
            }
            _ => {
                if let Some((ticket, _)) = random.choice(&self.syncing) {
                    fs.wait(ticket.clone())?;
                }
            }
        }
        Ok(())
    }
}

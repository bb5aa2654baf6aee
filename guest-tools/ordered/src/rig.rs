//! Drives behind a network in virtual time, with crashes: for tests and experiments.
//!
//! The network delays each command and each completion, and has no limit of bandwidth. Hosts take
//! no time. A drive that loses power is back at once, and the commands in flight end with Command
//! Abort Requested, as Linux has them end; nothing else tells its host.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use flashrig_drive::{Clock, Completed, Drive, Info, Nanos, Shape, Tag};
use flashrig_firmware::{Firmware, Kind, Port, Profile, QueueId, Response, Transport};
use flashrig_nvme::{Command, Status};

use crate::{Error, Member, Result};

/// Who loses power.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// The initiator alone. Commands that it has sent still arrive.
    Initiator,
    /// The drives whose bits are set.
    Drives(u64),
    /// The initiator and all drives.
    All,
}

/// A command or its completion.
#[derive(Default)]
struct Message {
    arrives: Nanos,
    connection: u64,
    command: Command,
    data: Vec<u8>,
    outcome: Option<(Status, u64)>,
}

/// The drive's end of the network.
#[derive(Default)]
struct Wire {
    now: Nanos,
    delay: Nanos,
    commands: VecDeque<Message>,
    /// By the firmware's tag.
    in_service: Vec<Message>,
    completions: VecDeque<Message>,
}

impl Wire {
    fn data(&mut self, tag: Tag, offset: usize, bytes: usize) -> Result<&mut [u8], Status> {
        let data = &mut self.in_service[usize::from(tag)].data;
        data.get_mut(offset..offset + bytes).ok_or(Status::DATA_SGL_LENGTH_INVALID)
    }
}

impl Transport for Wire {
    fn kind(&self) -> Kind {
        Kind::Bridge
    }

    fn io_queues(&self) -> &[QueueId] {
        &[1]
    }

    fn fetch(&mut self, queue: QueueId, tag: Tag, into: &mut Command) -> bool {
        if queue == 0 || self.commands.front().is_none_or(|next| next.arrives > self.now) {
            return false;
        }
        let message = self.commands.pop_front().expect("it was just seen");
        *into = message.command;
        self.in_service[usize::from(tag)] = message;
        true
    }

    fn locate_data(&mut self, tag: Tag, _: &Command, bytes: usize) -> Result<(), Status> {
        self.data(tag, 0, bytes).map(drop)
    }

    fn read_data(&mut self, tag: Tag, offset: usize, into: &mut [u8]) -> Result<(), Status> {
        self.data(tag, offset, into.len()).map(|data| into.copy_from_slice(data))
    }

    fn write_data(&mut self, tag: Tag, offset: usize, data: &[u8]) -> Result<(), Status> {
        self.data(tag, offset, data.len()).map(|room| room.copy_from_slice(data))
    }

    fn complete(&mut self, response: &Response) -> Option<u16> {
        let message = std::mem::take(&mut self.in_service[usize::from(response.tag?)]);
        let (arrives, outcome) = (self.now + self.delay, Some((response.status, response.result)));
        self.completions.push_back(Message { arrives, outcome, ..message });
        None
    }

    fn interrupt(&mut self, _: u16) -> bool {
        false
    }

    fn reset(&mut self) {
        self.commands.clear();
        self.completions.clear();
    }
}

struct Target {
    firmware: Firmware,
    port: Port,
    power_cuts: u64,
}

impl Target {
    fn wire(&mut self) -> &mut Wire {
        self.firmware.transport(self.port)
    }

    /// Handles all that happens by `limit`, and returns the time of what is next.
    fn run(&mut self, limit: Nanos) -> Nanos {
        loop {
            while self.firmware.fetch() {
                let now = self.wire().now;
                self.firmware.advance(now);
            }
            let wire = self.wire();
            let arrival =
                wire.commands.front().map(|next| next.arrives).filter(|&at| at > wire.now);
            let next = self.firmware.next_deadline().min(arrival.unwrap_or(Nanos::NEVER));
            if next > limit {
                return next;
            }
            let wire = self.wire();
            wire.now = wire.now.max(next);
            let now = wire.now;
            self.firmware.advance(now);
        }
    }
}

struct World {
    now: Nanos,
    targets: Vec<Target>,
    /// Counts the initiators. Only the latest is alive.
    connection: u64,
    jitter: Nanos,
    random: fastrand::Rng,
    planned: Option<(Nanos, Crash, u64)>,
}

impl World {
    fn crash(&mut self, crash: Crash, seed: u64) {
        self.planned = None;
        self.connection += u64::from(!matches!(crash, Crash::Drives(_)));
        let drives = match crash {
            Crash::Initiator => 0,
            Crash::Drives(drives) => drives,
            Crash::All => u64::MAX,
        };
        for (index, target) in (0..u64::BITS).zip(&mut self.targets) {
            if drives >> index & 1 == 1 {
                target.run(self.now);
                let cut = target.firmware.power_cut(seed.wrapping_add(index.into()));
                cut.expect("the drive's memory has no limit");
                target.power_cuts += 1;
                target.wire().now = self.now;
                target.firmware.advance(self.now);
            }
        }
    }
}

/// The drives, their network and their time. Its clones share them, and each is a [`Clock`].
#[derive(Clone)]
pub struct Rig(Arc<Mutex<World>>);

impl Rig {
    /// So many empty drives, each `delay` away from the initiator in either direction.
    pub fn new(profile: &Profile, drives: usize, delay: Nanos) -> Result<Self> {
        let target = |index| {
            let firmware = Firmware::new(profile, &format!("rig-{index}"), true);
            let mut firmware = firmware.map_err(|cause| Error::Invalid(cause.to_string()))?;
            let in_service = (0..firmware.tags()).map(|_| Message::default()).collect();
            let port = firmware.attach(Wire { delay, in_service, ..Wire::default() });
            Ok(Target { firmware, port, power_cuts: 0 })
        };
        Ok(Self(Arc::new(Mutex::new(World {
            now: Nanos::ZERO,
            targets: (0..drives).map(target).collect::<Result<_>>()?,
            connection: 0,
            jitter: Nanos::ZERO,
            random: fastrand::Rng::with_seed(0),
            planned: None,
        }))))
    }

    fn world(&self) -> MutexGuard<'_, World> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Delays each command by up to `most` more, so that they overtake each other.
    pub fn set_jitter(&self, most: Nanos, seed: u64) {
        let mut world = self.world();
        (world.jitter, world.random) = (most, fastrand::Rng::with_seed(seed));
    }

    /// Connects a new initiator to all drives, with 128 commands of 128 KiB. The one before dies.
    pub fn connect(&self) -> Vec<Member> {
        self.connect_with(Shape::new(128, 128 << 10))
    }

    /// Likewise, with other queues.
    pub fn connect_with(&self, shape: Shape) -> Vec<Member> {
        let mut world = self.world();
        world.connection += 1;
        let connect = |(index, target): (usize, &Target)| -> Member {
            let capacity = target.firmware.flash().config().capacity;
            let info = Info::of_layer(capacity, target.firmware.block_size(), shape);
            Box::new(Connection {
                rig: self.clone(),
                index,
                number: world.connection,
                power_cuts: target.power_cuts,
                info,
                buffers: vec![Vec::new(); info.depth.into()],
                in_flight: vec![false; info.depth.into()],
                aborted: Vec::new(),
            })
        };
        world.targets.iter().enumerate().map(connect).collect()
    }

    /// The clock for a volume on these drives.
    pub fn clock(&self) -> Self {
        self.clone()
    }

    /// The time.
    pub fn now(&self) -> Nanos {
        self.world().now
    }

    /// Crashes now, in place of any crash that is planned. `seed` decides which programs survive.
    pub fn crash(&self, crash: Crash, seed: u64) {
        self.world().crash(crash, seed);
    }

    /// Plans a crash for when the clock gets there, in place of any other.
    pub fn crash_at(&self, time: Nanos, crash: Crash, seed: u64) {
        self.world().planned = Some((time, crash, seed));
    }

    /// Looks at a drive, or changes its settings.
    pub fn with_firmware<T>(&self, drive: usize, visit: impl FnOnce(&mut Firmware) -> T) -> T {
        let mut world = self.world();
        let now = world.now;
        world.targets[drive].run(now);
        visit(&mut world.targets[drive].firmware)
    }
}

impl Clock for Rig {
    fn now(&mut self) -> Nanos {
        Rig::now(self)
    }

    fn wait_until(&mut self, time: Nanos) {
        let mut world = self.world();
        let planned = world.planned.filter(|&(at, ..)| at <= time);
        world.now = world.now.max(planned.map_or(time, |(at, ..)| at));
        if let Some((_, crash, seed)) = planned {
            world.crash(crash, seed);
        }
    }
}

/// The initiator's end of the network.
struct Connection {
    rig: Rig,
    index: usize,
    number: u64,
    /// Those of its drive that it has seen.
    power_cuts: u64,
    info: Info,
    buffers: Vec<Vec<u8>>,
    in_flight: Vec<bool>,
    aborted: Vec<Tag>,
}

impl Connection {
    /// None if this initiator has died.
    fn with_world<T>(&mut self, act: impl FnOnce(&mut Self, &mut World) -> T) -> Option<T> {
        let rig = self.rig.clone();
        let mut world = Some(rig.world()).filter(|world| world.connection == self.number)?;
        let power_cuts = world.targets[self.index].power_cuts;
        if std::mem::replace(&mut self.power_cuts, power_cuts) != power_cuts {
            let tags = (0..).zip(&mut self.in_flight);
            self.aborted
                .extend(tags.filter_map(|(tag, flies)| std::mem::take(flies).then_some(tag)));
        }
        Some(act(self, &mut world))
    }
}

fn dead() -> flashrig_drive::Error {
    flashrig_drive::Error::Connection("the initiator has crashed".into())
}

impl Drive for Connection {
    fn info(&self) -> Info {
        self.info
    }

    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        assert!(bytes <= self.info.buffer_bytes, "the transfer is larger than its buffer");
        self.with_world(|this, world| {
            let was_in_flight = std::mem::replace(&mut this.in_flight[usize::from(tag)], true);
            assert!(!was_in_flight, "tag {tag} is in use");
            let mut data = std::mem::take(&mut this.buffers[usize::from(tag)]);
            data.resize(bytes, 0);
            let sent = world.now + Nanos(world.random.u64(..=world.jitter.0));
            let wire = world.targets[this.index].wire();
            let (arrives, command) = (sent + wire.delay, Command { cid: tag, ..command });
            let place = wire.commands.partition_point(|earlier| earlier.arrives <= arrives);
            let message =
                Message { arrives, connection: this.number, command, data, outcome: None };
            wire.commands.insert(place, message);
        });
    }

    fn poll(&mut self, now: Nanos, _: Nanos) -> Result<Nanos, flashrig_drive::Error> {
        let next = self.with_world(|this, world| {
            let target = &mut world.targets[this.index];
            let (event, wire) = (target.run(now), target.wire());
            let seen = Nanos(event.0.saturating_add(wire.delay.0));
            wire.completions.front().map_or(seen, |next| next.arrives)
        });
        next.ok_or_else(dead)
    }

    fn reap(&mut self, now: Nanos) -> Result<Option<Completed>, flashrig_drive::Error> {
        let completed = self.with_world(|this, world| {
            if let Some(tag) = this.aborted.pop() {
                return Some(Completed::new(tag, Status::ABORT_REQUESTED, 0));
            }
            let completions = &mut world.targets[this.index].wire().completions;
            loop {
                completions.front().filter(|next| next.arrives <= now)?;
                let Message { connection, command, data, outcome, .. } = completions.pop_front()?;
                if let Some((status, result)) = outcome.filter(|_| connection == this.number) {
                    let tag = usize::from(command.cid);
                    (this.buffers[tag], this.in_flight[tag]) = (data, false);
                    return Some(Completed::new(command.cid, status, result));
                }
            }
        });
        completed.ok_or_else(dead)
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        into.copy_from_slice(&self.buffers[usize::from(tag)][..into.len()]);
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        data.clone_into(&mut self.buffers[usize::from(tag)]);
    }
}

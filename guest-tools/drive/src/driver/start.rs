//! Brings a controller up: enables it, identifies its namespace and creates one I/O queue pair.

use std::time::{Duration, Instant};

use flashrig_firmware::{Bus, SharedMemory};
use flashrig_nvme::admin::{AdminOpcode, CreateCqCdw11, CreateSqCdw11, QueueCdw10};
use flashrig_nvme::identify::{Cns, IdentifyNamespace};
use flashrig_nvme::registers::{AdminQueueAttributes, Configuration, ControllerStatus, Register};
use flashrig_nvme::{Command, Completion, Status};
use zerocopy::IntoBytes;

use super::layout::{self, PAGE, Shape};
use super::queue::{LAID_OUT, QueuePair};
use super::wait::Waiter;
use super::{Device, Driver, Slot, Wait};
use crate::{Error, Info, Nanos};

const ADMIN_ENTRIES: u16 = 8;
/// Also the number of its vector.
pub(super) const IO_QUEUE: u16 = 1;
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Admin<'a, D> {
    pub(super) device: &'a mut D,
    pub(super) dma: &'a SharedMemory,
    pub(super) queue: &'a mut QueuePair,
    /// Virtual time stands still at this.
    pub(super) now: Nanos,
}

impl<D: Device> Driver<D> {
    /// Resets the controller and starts it afresh, which is far quicker than attaching again.
    /// Commands in flight are lost, and the shape can take no more memory than the first did.
    pub fn restart(self, shape: Shape, wait: Wait) -> Result<Self, Error> {
        shape.check()?;
        if shape.bytes() > self.dma.mapping().len() as u64 {
            return Err(Error::Shape("a restart cannot add memory; start with the largest".into()));
        }
        Self::start(self.device, self.dma, shape, wait)
    }

    pub(crate) fn start(
        mut device: D,
        dma: SharedMemory,
        shape: Shape,
        wait: Wait,
    ) -> Result<Self, Error> {
        let waiter = Waiter::new(wait, shape.depth, device.event())?;
        let (submissions, completions) = (layout::ADMIN_SUBMISSIONS, layout::ADMIN_COMPLETIONS);
        let mut admin_queue = QueuePair::new(0, ADMIN_ENTRIES.into(), submissions, completions);
        let now = device.reached();
        let mut admin = Admin { device: &mut device, dma: &dma, queue: &mut admin_queue, now };
        admin.enable(shape)?;
        let namespace = admin.identify()?;
        let queue = admin.create_io_queue(shape, wait)?;
        if shape.buffer_pages() > 2 {
            for tag in 0..shape.depth {
                let pages = (1..shape.buffer_pages()).map(|page| shape.buffer(tag) + page * PAGE);
                let list: Vec<u64> = pages.collect();
                dma.write(shape.list(tag), list.as_bytes()).expect(LAID_OUT);
            }
        }
        let info = Info::new(&namespace, shape)?;
        let idle = |tag| Slot { buffer: shape.buffer(tag), is_in_flight: false };
        let slots = (0..shape.depth).map(idle).collect();
        Ok(Self { device, dma, shape, info, admin_queue, queue, slots, waiter })
    }
}

impl<D: Device> Admin<'_, D> {
    fn wait<T>(
        &mut self,
        what: &str,
        mut check: impl FnMut(&mut Self) -> Result<Option<T>, Error>,
    ) -> Result<T, Error> {
        let started = Instant::now();
        while started.elapsed() < PATIENCE {
            self.device.run(self.now, self.now)?;
            if let Some(result) = check(self)? {
                return Ok(result);
            }
            std::thread::yield_now();
        }
        Err(Error::Controller(format!("did not {what} within {PATIENCE:?}")))
    }

    fn configure(&mut self, configuration: Configuration) -> Result<(), Error> {
        self.device.write(Register::CC.0, configuration.into())?;
        self.wait("change its state", |admin| {
            let status = ControllerStatus::from(admin.device.read(Register::CSTS.0)?);
            Ok((status.rdy() == configuration.en()).then_some(()))
        })
    }

    fn enable(&mut self, shape: Shape) -> Result<(), Error> {
        self.configure(Configuration::new())?;
        // Entries from before a restart would look new.
        self.dma.write(0, &vec![0; shape.list(0) as usize]).expect(LAID_OUT);
        let sizes =
            AdminQueueAttributes::new().with_asqs(ADMIN_ENTRIES - 1).with_acqs(ADMIN_ENTRIES - 1);
        for (register, value) in [
            (Register::AQA, sizes.into()),
            (Register::ASQ, layout::ADMIN_SUBMISSIONS as u32),
            (Register::ASQ_HIGH, 0),
            (Register::ACQ, layout::ADMIN_COMPLETIONS as u32),
            (Register::ACQ_HIGH, 0),
        ] {
            self.device.write(register.0, value)?;
        }
        let entry_sizes = Configuration::new()
            .with_iosqes(size_of::<Command>().ilog2() as u8)
            .with_iocqes(size_of::<Completion>().ilog2() as u8);
        self.configure(entry_sizes.with_en(true))
    }

    fn complete(&mut self, command: Command) -> Result<Completion, Error> {
        self.queue.push(self.dma, &command);
        self.queue.announce(self.dma, self.device)?;
        self.wait("answer", |admin| Ok(admin.queue.pop(admin.dma)))
    }

    /// As [`Drive::admin`](crate::Drive::admin).
    pub(super) fn exchange(
        &mut self,
        command: Command,
        data: &mut [u8],
    ) -> Result<Result<u64, Status>, Error> {
        assert!(data.len() <= PAGE as usize, "the transfer is larger than its buffer");
        self.dma.write(layout::ADMIN_DATA, data).expect(LAID_OUT);
        let entry = self.complete(Command { prp1: layout::ADMIN_DATA, prp2: 0, ..command })?;
        self.dma.read(layout::ADMIN_DATA, data).expect(LAID_OUT);
        Ok(if entry.status().is_success() { Ok(entry.result) } else { Err(entry.status()) })
    }

    fn run(&mut self, opcode: AdminOpcode, command: Command) -> Result<(), Error> {
        let status = self.complete(Command { opcode: opcode.0, ..command })?.status();
        if !status.is_success() {
            return Err(Error::Controller(format!("refused {opcode:?} with {status:?}")));
        }
        Ok(())
    }

    fn identify(&mut self) -> Result<IdentifyNamespace, Error> {
        let (prp1, cdw10) = (layout::ADMIN_DATA, Cns::NAMESPACE.0.into());
        self.run(AdminOpcode::IDENTIFY, Command { nsid: 1, prp1, cdw10, ..Command::default() })?;
        let mut namespace = IdentifyNamespace::default();
        self.dma.read(prp1, namespace.as_mut_bytes()).expect(LAID_OUT);
        Ok(namespace)
    }

    fn create_io_queue(&mut self, shape: Shape, wait: Wait) -> Result<QueuePair, Error> {
        let size = QueueCdw10::new().with_qid(IO_QUEUE).with_qsize(shape.entries() as u16 - 1);
        let create =
            |prp1, cdw11| Command { prp1, cdw10: size.into(), cdw11, ..Command::default() };
        // With IEN clear, only the pointer signals the vector.
        let completions =
            CreateCqCdw11::new().with_pc(true).with_iv(IO_QUEUE).with_ien(wait == Wait::Interrupt);
        let submissions = CreateSqCdw11::new().with_pc(true).with_cqid(IO_QUEUE);
        self.run(AdminOpcode::CREATE_CQ, create(shape.completions(), completions.into()))?;
        self.run(AdminOpcode::CREATE_SQ, create(layout::SUBMISSIONS, submissions.into()))?;
        let mut queue =
            QueuePair::new(IO_QUEUE, shape.entries(), layout::SUBMISSIONS, shape.completions());
        if D::IS_REMOTE {
            let (prp1, prp2) = (layout::SHADOW_DOORBELLS, layout::EVENT_INDEXES);
            let command = Command { prp1, prp2, ..Command::default() };
            self.run(AdminOpcode::DOORBELL_BUFFER_CONFIG, command)?;
            queue.is_shadowed = true;
        }
        Ok(queue)
    }
}

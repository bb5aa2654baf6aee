//! The PCI function: what each of a client's commands does.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use flashrig_firmware::{Bus, Firmware, Pcie, Pmr, Port, SharedMemory};
use rustix::io::Errno;
use vfio_bindings::bindings::vfio::{
    VFIO_DEVICE_FLAGS_PCI, VFIO_DEVICE_FLAGS_RESET, VFIO_DMA_MAP_FLAG_WRITE,
    VFIO_DMA_UNMAP_FLAG_ALL, VFIO_IRQ_INFO_EVENTFD, VFIO_IRQ_INFO_MASKABLE,
    VFIO_IRQ_SET_ACTION_MASK, VFIO_IRQ_SET_ACTION_TRIGGER, VFIO_IRQ_SET_ACTION_UNMASK,
    VFIO_IRQ_SET_DATA_BOOL, VFIO_PCI_BAR0_REGION_INDEX as REGISTERS,
    VFIO_PCI_BAR4_REGION_INDEX as MSI_X_TABLE, VFIO_PCI_CONFIG_REGION_INDEX as CONFIG,
    VFIO_PCI_MSIX_IRQ_INDEX, VFIO_PCI_NUM_IRQS, VFIO_PCI_NUM_REGIONS,
    VFIO_REGION_INFO_CAP_SPARSE_MMAP, VFIO_REGION_INFO_FLAG_CAPS, VFIO_REGION_INFO_FLAG_MMAP,
    VFIO_REGION_INFO_FLAG_READ, VFIO_REGION_INFO_FLAG_WRITE,
};
use zerocopy::{FromBytes, IntoBytes};

use super::bus::{ClientBus, MAX_WINDOWS, Window};
use super::config_space::{self, ConfigSpace};
use super::connection::{Exchange, Outcome};
use super::wire::{
    self, Access, DeviceInfo, DmaMap, DmaUnmap, IrqInfo, MAX_DATA, RegionInfo, SetIrqs, SparseMap,
    Version,
};
use crate::inbox::{Message, Remote};
use crate::lent;

const PMR: u32 = Pmr::BAR as u32;
/// QEMU sends VFIO's bit. The `vfio_user` crate has the next one under that name.
const UNMAP_ALL: u32 = VFIO_DMA_UNMAP_FLAG_ALL | VFIO_DMA_UNMAP_FLAG_ALL << 1;

pub(super) struct Function {
    remote: Remote,
    drive: usize,
    pub(super) port: Port,
    vectors: u16,
    collects_interrupts: bool,
    config: ConfigSpace,
    /// The Persistent Memory Region: its file for a client that maps it, and its memory for others.
    pmr: Option<(File, SharedMemory)>,
    pmr_size: u64,
}

/// The fixed part of a message's body.
fn parse<T: FromBytes>(body: &[u8]) -> io::Result<T> {
    T::read_from_prefix(body).map(|it| it.0).map_err(|_| io::Error::other("the message is short"))
}

fn require(holds: bool, mistake: &str) -> io::Result<()> {
    if holds { Ok(()) } else { Err(io::Error::other(mistake)) }
}

impl Function {
    /// Gives the drive a controller.
    pub(super) fn new(
        drive: usize,
        firmware: &mut Firmware,
        remote: Remote,
        collects_interrupts: bool,
    ) -> io::Result<Self> {
        let lend = |pmr: &Pmr| -> io::Result<_> {
            Ok((pmr.file().try_clone()?, lent::guarded(pmr.memory().clone())?))
        };
        let pmr = firmware.pmr().map(lend).transpose()?;
        let (vectors, pmr_size) =
            (firmware.profile().vectors(), firmware.pmr().map_or(0, Pmr::size));
        let port =
            firmware.attach(Pcie::new(ClientBus::new(vectors, collects_interrupts), firmware));
        let mut config = ConfigSpace::new(vectors, pmr_size);
        config.enable();
        Ok(Self { remote, drive, port, vectors, collects_interrupts, config, pmr, pmr_size })
    }

    pub(super) fn handle(&mut self, exchange: &mut Exchange) -> Outcome<'_> {
        let Exchange { header, body, files, reply } = exchange;
        match header.command {
            wire::VERSION => negotiate(parse(body)?, reply)?,
            wire::GET_INFO => {
                let info = DeviceInfo {
                    argsz: size_of::<DeviceInfo>() as u32,
                    flags: VFIO_DEVICE_FLAGS_PCI | VFIO_DEVICE_FLAGS_RESET,
                    regions: VFIO_PCI_NUM_REGIONS,
                    irqs: VFIO_PCI_NUM_IRQS,
                };
                reply.extend_from_slice(info.as_bytes());
            }
            wire::GET_REGION_INFO => return self.describe_region(parse(body)?, reply),
            wire::GET_IRQ_INFO => {
                let IrqInfo { index, .. } = parse(body)?;
                let (argsz, count) = (size_of::<IrqInfo>() as u32, self.interrupts(index)?);
                let flags = VFIO_IRQ_INFO_EVENTFD | VFIO_IRQ_INFO_MASKABLE;
                let info = IrqInfo { argsz, flags, index, count };
                reply.extend_from_slice(info.as_bytes());
            }
            wire::SET_IRQS => self.set_irqs(parse(body)?, std::mem::take(files))?,
            wire::DMA_MAP => self.map(parse(body)?, files)?,
            wire::DMA_UNMAP => {
                let unmap @ DmaUnmap { flags, address, size, .. } = parse(body)?;
                let is_all = flags & UNMAP_ALL != 0;
                let range =
                    if is_all { 0..u64::MAX } else { address..address.saturating_add(size) };
                self.with_bus(|bus| bus.remove(range))?;
                reply.extend_from_slice(unmap.as_bytes());
            }
            wire::REGION_READ => {
                let access = self.checked(parse(body)?)?;
                reply.extend_from_slice(access.as_bytes());
                reply.resize(size_of::<Access>() + access.count as usize, 0);
                self.read(access, &mut reply[size_of::<Access>()..])?;
            }
            wire::REGION_WRITE => {
                let (access, data) = (self.checked(parse(body)?)?, &body[size_of::<Access>()..]);
                require(data.len() == access.count as usize, "its data has another length")?;
                self.write(access, data)?;
                reply.extend_from_slice(access.as_bytes());
            }
            wire::RESET => self.reset()?,
            _ => return Err(Errno::NOTSUP.into()),
        }
        Ok(None)
    }

    /// Forgets the client. The drive keeps its data for the next.
    pub(super) fn unplug(&mut self) -> io::Result<()> {
        self.reset()?;
        let new = ClientBus::new(self.vectors, self.collects_interrupts);
        self.with_bus(move |bus| *bus = new)?;
        self.config.enable();
        self.apply_config()
    }

    fn reset(&mut self) -> io::Result<()> {
        self.config = ConfigSpace::new(self.vectors, self.pmr_size);
        self.apply_config()?;
        self.with_firmware(Firmware::reset)?;
        self.with_bus(|bus| bus.interrupts.reset())
    }

    /// Returns once the firmware's thread obeys the configuration space.
    fn apply_config(&self) -> io::Result<()> {
        let (is_master, control) = (self.config.is_bus_master(), self.config.msi_x());
        self.with_firmware(move |firmware, port| {
            let pcie = firmware.transport::<Pcie<ClientBus>>(port);
            // Completions that have waited go before their interrupts.
            pcie.set_bus_master(is_master);
            pcie.bus().interrupts.set_control(control);
        })
    }

    fn region_size(&self, index: u32) -> io::Result<u64> {
        Ok(match index {
            REGISTERS => config_space::BAR0_SIZE,
            PMR => self.pmr_size,
            MSI_X_TABLE => config_space::BAR4_SIZE,
            CONFIG => config_space::SIZE as u64,
            _ if index < VFIO_PCI_NUM_REGIONS => 0,
            _ => return Err(io::Error::other("there is no such region")),
        })
    }

    fn describe_region(&self, asked: RegionInfo, reply: &mut Vec<u8>) -> Outcome<'_> {
        let (index, size) = (asked.index, self.region_size(asked.index)?);
        let flags =
            if size > 0 { VFIO_REGION_INFO_FLAG_READ | VFIO_REGION_INFO_FLAG_WRITE } else { 0 };
        let argsz = size_of::<RegionInfo>() as u32;
        let mut info = RegionInfo { argsz, flags, index, size, ..Default::default() };
        let file = self.pmr.as_ref().filter(|_| index == PMR).map(|pmr| pmr.0.as_fd());
        if file.is_some() {
            info.flags |= VFIO_REGION_INFO_FLAG_MMAP | VFIO_REGION_INFO_FLAG_CAPS;
            (info.cap_offset, info.argsz) = (argsz, argsz + size_of::<SparseMap>() as u32);
        }
        reply.extend_from_slice(info.as_bytes());
        // A client with too little room asks again.
        Ok(file.filter(|_| asked.argsz >= info.argsz).inspect(|_| {
            let id = VFIO_REGION_INFO_CAP_SPARSE_MMAP as u16;
            let whole = SparseMap { id, version: 1, areas: 1, size, ..Default::default() };
            reply.extend_from_slice(whole.as_bytes());
        }))
    }

    fn checked(&self, access @ Access { offset, region, count }: Access) -> io::Result<Access> {
        let room = self.region_size(region)?.checked_sub(offset);
        require(room >= Some(count.into()), "the access is outside its region")?;
        require(count as usize <= MAX_DATA, "the access is too long").map(|()| access)
    }

    /// Leaves `data` as it is where there is nothing to read.
    fn read(&self, Access { offset, region, .. }: Access, data: &mut [u8]) -> io::Result<()> {
        match (region, &self.pmr) {
            (CONFIG, _) => self.config.read(offset as usize, data),
            _ if !self.config.decodes_memory() => data.fill(0xff),
            (MSI_X_TABLE, _) => {
                let bytes = offset as usize..offset as usize + data.len();
                let read = |bus: &mut ClientBus| bytes.map(|at| bus.interrupts.read(at)).collect();
                data.copy_from_slice(&self.with_bus::<Vec<_>>(read)?);
            }
            (REGISTERS, _) => {
                let dwords = (offset - offset % 4..offset + data.len() as u64).step_by(4);
                let bytes: Vec<u8> = self.with_firmware(|firmware, port| {
                    dwords.flat_map(|at| firmware.read_register(port, at).to_le_bytes()).collect()
                })?;
                data.copy_from_slice(&bytes[offset as usize % 4..][..data.len()]);
            }
            (PMR, Some((_, pmr))) => pmr.read(offset, data).expect("the range was checked"),
            _ => {}
        }
        Ok(())
    }

    fn write(&mut self, Access { offset, region, .. }: Access, data: &[u8]) -> io::Result<()> {
        match (region, &self.pmr) {
            (CONFIG, _) if self.config.write(offset as usize, data) => self.reset()?,
            (CONFIG, _) => self.apply_config()?,
            _ if !self.config.decodes_memory() => {}
            (MSI_X_TABLE, _) => {
                let data = data.to_vec();
                self.with_bus(move |bus| bus.interrupts.write(offset as usize, &data))?;
            }
            // Anything but whole, aligned dwords is undefined for NVMe registers, and is dropped.
            (REGISTERS, _) if offset.is_multiple_of(4) => {
                let (drive, port) = (self.drive, self.port);
                for (offset, &dword) in (offset..).step_by(4).zip(data.as_chunks().0) {
                    let value = u32::from_le_bytes(dword);
                    self.remote.send(drive, Message::WriteRegister { drive, port, offset, value });
                }
            }
            (PMR, Some((_, pmr))) => pmr.write(offset, data).expect("the range was checked"),
            _ => {}
        }
        Ok(())
    }

    fn map(&self, map: DmaMap, files: &[File]) -> io::Result<()> {
        require(files.len() <= 1, "the mapping has several files")?;
        // ROMs and other devices' registers come without a file, and stay out of reach.
        let Some(file) = files.first() else { return Ok(()) };
        let is_writable = map.flags & VFIO_DMA_MAP_FLAG_WRITE != 0;
        let window = Window::map(file, map.offset, map.address, map.size, is_writable)?;
        self.with_bus(|bus| bus.add(window))?
    }

    /// How many there are of a kind.
    fn interrupts(&self, index: u32) -> io::Result<u32> {
        require(index < VFIO_PCI_NUM_IRQS, "there is no such kind of interrupt")?;
        Ok(if index == VFIO_PCI_MSIX_IRQ_INDEX { self.vectors.into() } else { 0 })
    }

    fn set_irqs(&self, set: SetIrqs, mut files: Vec<File>) -> io::Result<()> {
        let all = self.interrupts(set.index)? as usize;
        if set.flags & VFIO_IRQ_SET_DATA_BOOL != 0 {
            return Err(Errno::NOTSUP.into());
        }
        if all == 0 {
            return Ok(());
        }
        let (start, count) = (set.start as usize, set.count as usize);
        require(start + count <= all, "there is no such vector")?;
        if set.flags & VFIO_IRQ_SET_ACTION_TRIGGER == 0 {
            let is_masked = set.flags & VFIO_IRQ_SET_ACTION_MASK != 0;
            require(
                is_masked != (set.flags & VFIO_IRQ_SET_ACTION_UNMASK != 0),
                "it has no action",
            )?;
            require(files.is_empty(), "a mask takes no file")?;
            return self
                .with_bus(move |bus| bus.interrupts.set_masks(start..start + count, is_masked));
        }
        files.truncate(count);
        files.iter().try_for_each(lent::prepare_event)?;
        // No vectors at all means that MSI-X is being switched off.
        let range = if count == 0 { 0..all } else { start..start + count };
        self.with_bus(move |bus| bus.interrupts.set_events(range, files))
    }

    fn with_firmware<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Firmware, Port) -> T + Send + 'static,
    ) -> io::Result<T> {
        let port = self.port;
        self.remote.with_drive(self.drive, move |firmware| call(firmware, port))
    }

    fn with_bus<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut ClientBus) -> T + Send + 'static,
    ) -> io::Result<T> {
        self.with_firmware(|firmware, port| call(firmware.transport::<Pcie<ClientBus>>(port).bus()))
    }
}

/// The client's capabilities do not matter: a reply has at most one file, and the data asked for.
fn negotiate(asked: Version, reply: &mut Vec<u8>) -> io::Result<()> {
    if asked.major != 0 {
        return Err(Errno::NOTSUP.into());
    }
    let limits = format!(
        r#"{{"max_msg_fds":1,"max_data_xfer_size":{MAX_DATA},"max_dma_maps":{MAX_WINDOWS}}}"#
    );
    reply.extend_from_slice(Version::default().as_bytes());
    reply.extend(format!("{{\"capabilities\":{limits}}}\0").bytes());
    Ok(())
}

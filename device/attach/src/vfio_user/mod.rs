//! A drive as a PCIe function, over vfio-user.
//!
//! Doorbell writes are trapped, which lets an idle drive sleep. A busy one polls the host's shadow
//! doorbells, so that no message crosses the socket.

mod bus;
mod config_space;

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixListener;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;
use std::{io, thread};

use flashrig_firmware::{Bus, Firmware, Pcie, Pmr, Port, SharedMemory};
use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use vfio_bindings::bindings::vfio::{
    VFIO_IRQ_INFO_EVENTFD, VFIO_IRQ_SET_ACTION_TRIGGER, VFIO_PCI_BAR0_REGION_INDEX as REGISTERS,
    VFIO_PCI_BAR4_REGION_INDEX as MSI_X_TABLE, VFIO_PCI_CONFIG_REGION_INDEX as CONFIG,
    VFIO_PCI_MSIX_IRQ_INDEX, VFIO_PCI_NUM_IRQS, VFIO_PCI_NUM_REGIONS, VFIO_REGION_INFO_FLAG_CAPS,
    VFIO_REGION_INFO_FLAG_MMAP, VFIO_REGION_INFO_FLAG_READ, VFIO_REGION_INFO_FLAG_WRITE,
    vfio_region_info, vfio_region_sparse_mmap_area,
};
use vfio_user::{
    DmaMapFlags, DmaUnmapFlags, IrqInfo, Server, ServerBackend, ServerRegion, SparseArea,
};

use self::bus::{ClientBus, Window};
use self::config_space::ConfigSpace;
use crate::inbox::{Message, Remote};

const PMR: u32 = Pmr::BAR as u32;

/// Gives the drive a controller, and starts the thread that serves it.
pub(crate) fn spawn(
    listener: UnixListener,
    drive: usize,
    firmware: &mut Firmware,
    remote: Remote,
) -> io::Result<()> {
    let vectors = firmware.profile().vectors();
    let port = firmware.attach(Pcie::new(ClientBus::new(vectors), firmware));
    let pmr = firmware.pmr().map(|pmr| (crate::lent::guarded(pmr.memory().clone()), pmr.size()));
    let config = ConfigSpace::new(vectors, firmware.pmr().map_or(0, Pmr::size));
    let mut function = Function { remote, drive, port, vectors, config, pmr };
    let irqs = (0..VFIO_PCI_NUM_IRQS).map(|index| {
        let count = if index == VFIO_PCI_MSIX_IRQ_INDEX { vectors.into() } else { 0 };
        IrqInfo { index, flags: VFIO_IRQ_INFO_EVENTFD, count }
    });
    let regions = (0..VFIO_PCI_NUM_REGIONS)
        .map(|index| function.describe_region(index, firmware.pmr()))
        .collect();
    let server = Server::from_owned_fd(listener.into(), true, irqs.collect(), regions);
    let serve = move || {
        loop {
            // The library panics on some malformed messages.
            if !matches!(catch_unwind(AssertUnwindSafe(|| server.run(&mut function))), Ok(Ok(()))) {
                log::debug!("drive {drive} dropped its vfio-user client");
                thread::sleep(Duration::from_millis(20));
            }
            if function.unplug().is_err() {
                return;
            }
        }
    };
    thread::Builder::new().name(format!("vfio-user-{drive}")).spawn(serve).map(drop)
}

struct Function {
    remote: Remote,
    drive: usize,
    port: Port,
    vectors: u16,
    config: ConfigSpace,
    /// The Persistent Memory Region and its size, for a client that does not map it.
    pmr: Option<(SharedMemory, u64)>,
}

impl Function {
    fn region_size(&self, index: u32) -> u64 {
        match index {
            REGISTERS => config_space::BAR0_SIZE,
            PMR => self.pmr.as_ref().map_or(0, |pmr| pmr.1),
            MSI_X_TABLE => config_space::BAR4_SIZE,
            CONFIG => config_space::SIZE as u64,
            _ => 0,
        }
    }

    fn describe_region(&self, index: u32, pmr: Option<&Pmr>) -> ServerRegion {
        let size = self.region_size(index);
        let mmap_fd = pmr.filter(|_| index == PMR).map(|pmr| pmr.file().as_raw_fd());
        let mut flags =
            if size > 0 { VFIO_REGION_INFO_FLAG_READ | VFIO_REGION_INFO_FLAG_WRITE } else { 0 };
        let mut sparse_areas = Vec::new();
        if mmap_fd.is_some() {
            flags |= VFIO_REGION_INFO_FLAG_MMAP | VFIO_REGION_INFO_FLAG_CAPS;
            // The library sends the file only with a list of areas.
            sparse_areas
                .push(SparseArea { area: vfio_region_sparse_mmap_area { offset: 0, size } });
        }
        let argsz = size_of::<vfio_region_info>() as u32;
        let region_info = vfio_region_info { argsz, flags, index, size, ..Default::default() };
        ServerRegion { region_info, sparse_areas, mmap_fd }
    }

    fn check_access(&self, region: u32, offset: u64, len: usize) -> io::Result<()> {
        let end = offset.checked_add(len as u64).filter(|&end| end <= self.region_size(region));
        end.map(drop).ok_or_else(|| io::Error::other("the access is outside its region"))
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

    /// Forgets the client. The drive keeps its data for the next.
    fn unplug(&mut self) -> io::Result<()> {
        self.reset()?;
        let vectors = self.vectors;
        self.with_bus(move |bus| *bus = ClientBus::new(vectors))
    }
}

impl ServerBackend for Function {
    fn region_read(&mut self, region: u32, offset: u64, data: &mut [u8]) -> io::Result<()> {
        self.check_access(region, offset, data.len())?;
        match region {
            CONFIG => self.config.read(offset as usize, data),
            REGISTERS => {
                let dwords = (offset - offset % 4..offset + data.len() as u64).step_by(4);
                let bytes: Vec<u8> = self.with_firmware(|firmware, port| {
                    dwords.flat_map(|at| firmware.read_register(port, at).to_le_bytes()).collect()
                })?;
                data.copy_from_slice(&bytes[offset as usize % 4..][..data.len()]);
            }
            _ => data.fill(0),
        }
        if let (PMR, Some((pmr, _))) = (region, &self.pmr) {
            pmr.read(offset, data).expect("the range was checked");
        }
        Ok(())
    }

    fn region_write(&mut self, region: u32, offset: u64, data: &[u8]) -> io::Result<()> {
        self.check_access(region, offset, data.len())?;
        if region == CONFIG && self.config.write(offset as usize, data) {
            self.reset()?;
        }
        if let (PMR, Some((pmr, _))) = (region, &self.pmr) {
            pmr.write(offset, data).expect("the range was checked");
        }
        // Anything but whole, aligned dwords is undefined for NVMe registers, and is dropped.
        if region == REGISTERS && offset.is_multiple_of(4) {
            let (drive, port) = (self.drive, self.port);
            for (offset, &dword) in (offset..).step_by(4).zip(data.as_chunks().0) {
                let value = u32::from_le_bytes(dword);
                self.remote.send(drive, Message::WriteRegister { drive, port, offset, value });
            }
        }
        Ok(())
    }

    fn dma_map(
        &mut self,
        flags: DmaMapFlags,
        offset: u64,
        address: u64,
        size: u64,
        file: Option<File>,
    ) -> io::Result<()> {
        // ROMs and other devices' registers come without a file, and stay out of reach.
        let Some(file) = file else { return Ok(()) };
        let window = Window::map(&file, offset, address, size, flags.contains(DmaMapFlags::WRITE))?;
        self.with_bus(|bus| bus.add(window))?
    }

    fn dma_unmap(&mut self, flags: DmaUnmapFlags, address: u64, size: u64) -> io::Result<()> {
        let all = flags.contains(DmaUnmapFlags::UNMAP_ALL);
        let addresses = if all { 0..u64::MAX } else { address..address.saturating_add(size) };
        self.with_bus(|bus| bus.remove(addresses))
    }

    fn reset(&mut self) -> io::Result<()> {
        self.config = ConfigSpace::new(self.vectors, self.region_size(PMR));
        self.with_firmware(Firmware::reset)
    }

    fn set_irqs(
        &mut self,
        index: u32,
        flags: u32,
        start: u32,
        count: u32,
        files: Vec<File>,
    ) -> io::Result<()> {
        if index != VFIO_PCI_MSIX_IRQ_INDEX || flags & VFIO_IRQ_SET_ACTION_TRIGGER == 0 {
            return Ok(());
        }
        let (start, count, all) = (start as usize, count as usize, usize::from(self.vectors));
        if start + count > all {
            return Err(io::Error::other("there is no such vector"));
        }
        for file in &files {
            // The firmware must never wait for its client.
            fcntl_setfl(file, fcntl_getfl(file)? | OFlags::NONBLOCK)?;
        }
        // No vectors at all means that MSI-X is being switched off.
        let range = if count == 0 { 0..all } else { start..start + count };
        let mut files = files.into_iter().take(count);
        self.with_bus(move |bus| bus.vectors[range].fill_with(|| files.next()))
    }
}

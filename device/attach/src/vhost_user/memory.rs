//! The guest's memory, as the front end has lent it.

use std::fs::File;
use std::io;
use std::sync::Arc;

use vhost::vhost_user::message::VhostUserMemoryRegion;
use vm_memory::{GuestAddress, GuestMemoryMmap, GuestRegionMmap};

pub(super) type Memory = GuestMemoryMmap;

/// The most regions of one guest. Each drive's PMR is one, and so is each memory module.
pub(super) const SLOTS: usize = 512;

/// The regions that a front end has described, and their mappings.
#[derive(Default)]
pub(super) struct Table {
    regions: Vec<VhostUserMemoryRegion>,
    memory: Memory,
}

impl Table {
    pub(super) fn new(regions: &[VhostUserMemoryRegion], files: Vec<File>) -> io::Result<Self> {
        let mut table = Self::default();
        regions.iter().zip(files).try_for_each(|(region, file)| table.add(region, file))?;
        Ok(table)
    }

    pub(super) fn memory(&self) -> Memory {
        self.memory.clone()
    }

    pub(super) fn add(&mut self, region: &VhostUserMemoryRegion, file: File) -> io::Result<()> {
        if self.regions.len() == SLOTS {
            return Err(io::Error::other("all memory slots are taken"));
        }
        self.memory = self.memory.insert_region(map(region, file)?).map_err(io::Error::other)?;
        self.regions.push(*region);
        Ok(())
    }

    pub(super) fn remove(&mut self, region: &VhostUserMemoryRegion) -> io::Result<()> {
        let start = region.guest_phys_addr;
        let rest = self.memory.remove_region(GuestAddress(start), region.memory_size);
        self.memory = rest.map_err(io::Error::other)?.0;
        self.regions.retain(|other| { other.guest_phys_addr } != start);
        Ok(())
    }

    /// The front end names rings by addresses in its own process.
    pub(super) fn to_guest(&self, address: u64) -> Option<GuestAddress> {
        self.regions.iter().find_map(|region| {
            let offset = address.checked_sub(region.user_addr)?;
            (offset < region.memory_size).then(|| GuestAddress(region.guest_phys_addr + offset))
        })
    }
}

fn map(region: &VhostUserMemoryRegion, file: File) -> io::Result<Arc<GuestRegionMmap>> {
    let size = file.metadata()?.len();
    if region.mmap_offset.checked_add(region.memory_size).is_none_or(|end| end > size) {
        return Err(io::Error::other("a memory region does not fit its file"));
    }
    let mapping = region.mmap_region(file).map_err(io::Error::other)?;
    let (start, bytes) = (mapping.as_ptr(), mapping.size());
    let region = GuestRegionMmap::new(mapping, GuestAddress(region.guest_phys_addr))
        .ok_or_else(|| io::Error::other("a memory region ends past the last address"))?;
    let region = Arc::new(region);
    crate::lent::guard(&region, start, bytes).map(|()| region)
}

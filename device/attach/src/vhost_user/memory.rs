//! The guest's memory, as the front end has lent it.

use std::fs::File;
use std::io;
use std::sync::Arc;

use vhost::vhost_user::message::VhostUserMemoryRegion;
use vm_memory::{GuestAddress, GuestMemoryMmap, GuestMemoryRegion, GuestRegionMmap};

pub(super) type Memory = GuestMemoryMmap;

pub(super) fn map(regions: &[VhostUserMemoryRegion], files: Vec<File>) -> io::Result<Memory> {
    let map_one = |(region, file): (&VhostUserMemoryRegion, File)| {
        let size = file.metadata()?.len();
        if region.mmap_offset.checked_add(region.memory_size).is_none_or(|end| end > size) {
            return Err(io::Error::other("a memory region does not fit its file"));
        }
        let mapping = region.mmap_region(file).map_err(io::Error::other)?;
        let (start, bytes) = (mapping.as_ptr(), mapping.size());
        let region = GuestRegionMmap::new(mapping, GuestAddress(region.guest_phys_addr))
            .ok_or_else(|| io::Error::other("a memory region ends past the last address"))?;
        let region = Arc::new(region);
        crate::lent::guard(&region, start, bytes)?;
        Ok(region)
    };
    let mut mapped = regions.iter().zip(files).map(map_one).collect::<io::Result<Vec<_>>>()?;
    mapped.sort_by_key(|region| region.start_addr());
    Memory::from_arc_regions(mapped).map_err(io::Error::other)
}

/// The front end names rings by addresses in its own process.
pub(super) fn to_guest(regions: &[VhostUserMemoryRegion], address: u64) -> Option<GuestAddress> {
    regions.iter().find_map(|region| {
        let offset = address.checked_sub(region.user_addr).filter(|&at| at < region.memory_size)?;
        Some(GuestAddress(region.guest_phys_addr + offset))
    })
}

//! The guest's memory, as the front end has lent it.

use std::fs::File;
use std::io;

use vhost::vhost_user::message::VhostUserMemoryRegion;
use vm_memory::{GuestAddress, GuestMemoryMmap, GuestRegionMmap};

pub(super) type Memory = GuestMemoryMmap;

pub(super) fn map(regions: &[VhostUserMemoryRegion], files: Vec<File>) -> io::Result<Memory> {
    let map_one = |(region, file): (&VhostUserMemoryRegion, File)| {
        // Touching a mapping past the end of its file would raise SIGBUS.
        let size = file.metadata()?.len();
        if region.mmap_offset.checked_add(region.memory_size).is_none_or(|end| end > size) {
            return Err(io::Error::other("a memory region does not fit its file"));
        }
        let mapping = region.mmap_region(file).map_err(io::Error::other)?;
        GuestRegionMmap::new(mapping, GuestAddress(region.guest_phys_addr))
            .ok_or_else(|| io::Error::other("a memory region ends past the last address"))
    };
    let mut mapped = regions.iter().zip(files).map(map_one).collect::<io::Result<Vec<_>>>()?;
    mapped.sort_by_key(vm_memory::GuestMemoryRegion::start_addr);
    Memory::from_regions(mapped).map_err(io::Error::other)
}

/// The front end names rings by addresses in its own process.
pub(super) fn to_guest(regions: &[VhostUserMemoryRegion], address: u64) -> Option<GuestAddress> {
    regions.iter().find_map(|region| {
        let offset = address.checked_sub(region.user_addr).filter(|&at| at < region.memory_size)?;
        Some(GuestAddress(region.guest_phys_addr + offset))
    })
}

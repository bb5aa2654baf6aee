//! Power cuts, and a drive's life across processes.

use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crc_fast::crc32_iscsi;
use flashrig_flash::{Area, ConfigError, Folder, OutOfMemory, PowerCut, StateError, Tag};
use flashrig_nvme::Status;
use flashrig_nvme::identify::padded;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::firmware::{Firmware, Port};
use crate::health::Lifetime;
use crate::namespace::FORMATS;
use crate::profile::Profile;
use crate::service::{Hosts, Work};

/// The `controller` file. It has its own checksum, as it is written while the drive runs.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Record {
    lifetime: Lifetime,
    serial: [u8; 20],
    block_size: u32,
    /// 1 while a Format is in service, and otherwise 0.
    is_formatting: u32,
    checksum: u32,
}

impl Record {
    const BYTES: u64 = size_of::<Self>() as u64;

    fn own_checksum(&self) -> u32 {
        crc32_iscsi(&self.as_bytes()[..size_of::<Self>() - 4])
    }

    /// None in a new folder.
    fn read(folder: &Folder) -> Result<Option<Self>, StateError> {
        if folder.len(Area::Controller) == 0 {
            return Ok(None);
        }
        let mut record = Self::new_zeroed();
        let read = folder.file(Area::Controller).read_exact_at(record.as_mut_bytes(), 0);
        read.map_err(|cause| folder.failed(cause))?;
        let is_sound = record.checksum == record.own_checksum()
            && record.serial.is_ascii()
            && record.is_formatting <= 1
            && FORMATS.iter().any(|shift| 1 << shift == record.block_size);
        if is_sound { Ok(Some(record)) } else { Err(folder.damaged(Area::Controller)) }
    }
}

impl Firmware {
    /// The drive in `folder`. One that has run before keeps its serial number and its format. A
    /// damaged folder is refused, and left as it was.
    pub fn in_folder(profile: &Profile, serial: &str, folder: Folder) -> Result<Self, ConfigError> {
        let (stored, was_closed) = (Record::read(&folder)?, folder.was_closed());
        let folder = Arc::new(folder);
        let mut firmware = Self::build(profile, serial, true, Some(folder.clone()))?;
        if let Some(Record { lifetime, serial, block_size, is_formatting, .. }) = stored {
            let serial = String::from_utf8_lossy(&serial);
            firmware.namespace.restore(block_size, serial.trim_end());
            firmware.namespace.formatting = is_formatting == 1;
            firmware.health.earlier = lifetime.with_room();
            firmware.health.power_cycled(was_closed);
        }
        folder.grow(Area::Controller, Record::BYTES).map_err(|cause| folder.failed(cause))?;
        firmware.folder = Some(folder);
        firmware.resume_format()?;
        firmware.save_record()?;
        Ok(firmware)
    }

    /// Cuts the power and restores it at once. Commands in service never complete, and each
    /// controller must be started anew. `seed` decides which programs under way still succeed.
    pub fn power_cut(&mut self, seed: u64) -> Result<PowerCut, OutOfMemory> {
        let cut = self.flash.power_cut(seed, 0);
        self.fetched.clear();
        self.faults.held.clear();
        (self.predictable, self.ordering) = Default::default();
        for tag in 0..self.jobs.len() {
            if self.jobs[tag].work != Work::None {
                self.jobs[tag].ranges.clear();
                self.close_job(tag as Tag);
                if let Some(log) = &mut self.command_log {
                    log.ended(tag as Tag, self.now, Status::ABORT_REQUESTED, None);
                }
            }
        }
        let is_lossless =
            !self.profile.has_volatile_cache() || cut.is_ok_and(|c| c.lost_pages == 0);
        for controller in &mut self.controllers {
            controller.lose_power(!is_lossless, &self.profile);
        }
        self.health.power_cycled(false);
        self.controller_changed();
        // Closing reports a disk that fails.
        let _ = self.resume_format().and_then(|()| self.save_record());
        cut
    }

    /// Ends a drive that has a folder in order: programs the cache, and writes the checksums. It
    /// must not be used again. Dropping it does the same, but cannot report a failure.
    pub fn close(&mut self) -> Result<(), StateError> {
        let Some(folder) = self.folder.clone() else { return Ok(()) };
        (0..self.controllers.len()).for_each(|port| self.reset(Port(port)));
        let (jobs, controllers) = (&mut self.jobs, &mut self.controllers);
        self.flash.drain(&mut Hosts { jobs, controllers, finished: &mut self.finished });
        self.ordering.drained();
        let saved = self.save_record();
        self.folder = None;
        saved.and_then(|()| folder.close())
    }

    /// One short write to space that is taken already.
    pub(crate) fn save_record(&self) -> Result<(), StateError> {
        let Some(folder) = &self.folder else { return Ok(()) };
        let mut record = Record {
            lifetime: self.health.lifetime(self.now),
            serial: padded(self.serial(), b' '),
            block_size: self.block_size(),
            is_formatting: self.namespace.formatting.into(),
            ..Record::new_zeroed()
        };
        record.checksum = record.own_checksum();
        let written = folder.file(Area::Controller).write_all_at(record.as_bytes(), 0);
        written.map_err(|cause| folder.failed(cause))
    }
}

impl Drop for Firmware {
    fn drop(&mut self) {
        // After a panic, the next start should recover rather than trust what is there.
        if !std::thread::panicking() {
            let _ = self.close();
        }
    }
}

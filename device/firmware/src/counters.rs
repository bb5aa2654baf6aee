//! What a drive has done, for its owner and for its host.

use flashrig_flash::{Nanos, ReadTime};
use flashrig_nvme::logs::CountersLog;

use crate::firmware::Firmware;
use crate::health::Health;

/// What a drive has done since its start or the last reset of its counters. Commands count when they succeed.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// Read and Compare commands.
    pub reads: u64,
    /// Write commands.
    pub writes: u64,
    /// Interrupts for I/O queues.
    pub interrupts: u64,
    /// I/O commands with the URGENT bit.
    pub urgent_commands: u64,
    /// I/O commands with the BARRIER bit.
    pub barrier_commands: u64,
    /// The flash's own counters.
    pub flash: flashrig_flash::Stats,
}

impl Firmware {
    /// What it has done.
    pub fn stats(&self) -> Stats {
        let Health { reads, writes, interrupts, urgent_commands, barrier_commands, .. } =
            self.health;
        let flash = self.flash.stats();
        Stats { reads, writes, interrupts, urgent_commands, barrier_commands, flash }
    }

    /// All its counters, as the vendor log page has them.
    pub fn counters(&self) -> CountersLog {
        let (health, flash) = (&self.health, self.flash.stats());
        let mut log = CountersLog::default();
        (log.magic, log.version) = (CountersLog::MAGIC, CountersLog::VERSION);
        (log.reads, log.bytes_read) = (health.reads, health.bytes_read);
        (log.writes, log.bytes_written) = (health.writes, health.bytes_written);
        (log.interrupts, log.faults_injected) = (health.interrupts, health.faults_injected);
        (log.urgent_commands, log.barrier_commands) =
            (health.urgent_commands, health.barrier_commands);
        (log.unmapped_reads, log.suspensions) = (flash.unmapped_reads, flash.suspensions);
        (log.host_bytes_written, log.host_pages_written) =
            (flash.host_bytes_written, flash.host_pages_written);
        (log.gc_pages_moved, log.padding_pages) = (flash.gc_pages_moved, flash.padding_pages);
        (log.blocks_erased, log.blocks_levelled) = (flash.blocks_erased, flash.blocks_levelled);
        (log.valid_pages, log.used_pages) = (flash.valid_pages, flash.used_pages);
        (log.fast_failed_reads, log.broken_contracts) =
            (health.fast_failed_reads, flash.broken_contracts);
        log.blank = self.flash.is_blank().into();
        for die in self.flash.dies(self.now) {
            log.dies += 1;
            log.free_blocks += u64::from(die.free_blocks);
            log.gc_ns += die.gc_time.0;
        }
        log.blocks = log.dies * u64::from(self.flash.config().geometry.blocks);
        log.gc_ns = log.gc_ns.saturating_sub(health.gc_before.0);
        let ReadTime { total, firmware, gc_wait, media, transfer, .. } = health.read_time;
        (log.read_ns, log.read_firmware_ns, log.read_gc_wait_ns) = (total.0, firmware.0, gc_wait.0);
        (log.read_media_ns, log.read_transfer_ns) = (media.0, transfer.0);
        (log.write_ns, log.drive_ns) = (health.write_time.0, self.now.0);
        log
    }

    /// The reads and writes since the start, and the sum of their modelled latencies. Resetting the
    /// counters changes neither.
    pub fn served(&self) -> (u64, Nanos) {
        self.health.served()
    }

    /// Sets the counters to zero. SMART's go on.
    pub fn reset_counters(&mut self) {
        self.flash.reset_counters();
        self.health.reset_counters();
        self.health.gc_before = Nanos(self.flash.dies(self.now).map(|die| die.gc_time.0).sum());
    }
}

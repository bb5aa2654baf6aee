//! How many commands keep the flash busy, which the drive can work out from its own description.

use flashrig_flash::{Config, Nanos, PAGE};

/// Random reads collide, so dies and channels come near to full use only with long queues.
const POOLED_USE: f64 = 0.94;
/// Mixes of sizes take more, and most where they fill the firmware and the link at once.
const POOLED_MARGIN: f64 = 1.3;
const SERIAL_MARGIN: f64 = 1.7;

/// For random reads of one size. Both are infinite for a drive that takes no time.
pub(super) struct Depths {
    /// What would keep the drive busy if no read met another.
    pub(super) ideal: f64,
    pub(super) saturating: f64,
}

/// Little's law at the rate of the slowest part, with the wait of an M/D/1 queue at each die and
/// channel.
pub(super) fn estimate(flash: &Config, bytes: u64) -> Depths {
    let (geometry, timing) = (&flash.geometry, &flash.timing);
    let nand = |time: Nanos| if timing.nand_delay { time.0 as f64 } else { 0.0 };
    let pages = bytes.div_ceil(PAGE as u64) as f64;
    let unit = f64::from(geometry.planes) * f64::from(geometry.page_size) / PAGE as f64;
    let senses = (pages / unit).ceil();
    let on_channel = nand(timing.transfer) * pages / senses;
    let on_die = nand(timing.read) + on_channel;
    let link = timing.link_bandwidth.map_or(0.0, |rate| bytes as f64 * 1e9 / rate as f64);
    let command = timing.command.0 as f64;

    let channels = f64::from(geometry.channels);
    let pools = [(on_die, channels * f64::from(geometry.dies)), (on_channel, channels)];
    let demands = pools.map(|(time, count)| (time, senses * time / count));
    let slowest_pool = demands[0].1.max(demands[1].1) / POOLED_USE;
    let interval = slowest_pool.max(link).max(command);
    if interval == 0.0 {
        return Depths { ideal: f64::INFINITY, saturating: f64::INFINITY };
    }
    let wait = |(time, demand): (f64, f64)| time * demand / (2.0 * (interval - demand));
    let waits: f64 = demands.map(wait).iter().sum();
    let margin = if interval > slowest_pool { SERIAL_MARGIN } else { POOLED_MARGIN };
    let alone = command + timing.read_delay.0 as f64 + on_die + link;
    Depths { ideal: alone / interval, saturating: margin * (alone + waits) / interval }
}

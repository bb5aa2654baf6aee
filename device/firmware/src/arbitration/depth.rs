//! How many commands keep the flash busy, which the drive can work out from its own description.

use flashrig_flash::{Config, Nanos, PAGE};

/// Random reads collide, so dies and channels come near to full use only with long queues.
const POOLED_USE: f64 = 0.94;
/// For what the estimate leaves out, and for mixes that fill two parts of the drive at once.
const MARGIN: f64 = 1.4;

/// Little's law for random reads of this size, at the rate of the slowest part, with the wait of an
/// M/D/1 queue at each die and channel. It is infinite for a drive that takes no time.
pub(super) fn saturating(flash: &Config, bytes: u64) -> f64 {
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
        return f64::INFINITY;
    }
    let wait = |(time, demand): (f64, f64)| time * demand / (2.0 * (interval - demand));
    let waits: f64 = demands.map(wait).iter().sum();
    MARGIN * (command + timing.read_delay.0 as f64 + on_die + waits + link) / interval
}

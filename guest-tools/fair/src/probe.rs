//! Finds a drive's depth, shelter and threshold, with random reads alone.

use flashrig_drive::{Clock, Drive, Error, Info, Nanos, Tag};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;

use crate::config::{Config, Depth, SMALL, Shelter};

/// The depth of the drive that [`probe`] needs.
pub const PROBE_DEPTH: u16 = 288;
/// Its larger reads, for which the drive needs buffers.
pub const PROBE_BYTES: usize = 64 << 10;

/// The deepest loads of small and of large reads. Their throughput is taken for the drive's best.
const SMALL_LOAD: Load = Load { bytes: SMALL, most: 256, reads: 3000 };
const LARGE_LOAD: Load = Load { bytes: PROBE_BYTES as u64, most: 64, reads: 300 };
/// The share of that which the depth must give.
const BUSY: f64 = 0.98;
/// How much a light flow's reads may be slowed in a shelter.
const SLOWED: f64 = 1.25;
/// The share of the best throughput that a shelter leaves, whatever a light flow makes of it.
const LEFT: f64 = 0.4;
/// A light flow is timed over so many reads.
const LIGHT_READS: u32 = 500;

#[derive(Clone, Copy)]
struct Load {
    bytes: u64,
    most: u16,
    /// How many are timed.
    reads: u32,
}

struct Sample {
    /// Of the load.
    bytes_per_nanosecond: f64,
    /// Of the light reads beside it, in nanoseconds.
    mean_latency: f64,
}

struct Prober<'a, D, C> {
    drive: &'a mut D,
    clock: &'a mut C,
    random: fastrand::Rng,
}

/// Finds the least depth that keeps an idle drive busy, and the most that slows a light flow's
/// reads by a quarter. The threshold is what the drive reads in `wake`, the time that one CPU takes
/// to wake another: so much must a queue be able to send while it waits for the other.
///
/// The drive must hold data, since blocks that were never written are read in no time.
pub fn probe(drive: &mut impl Drive, clock: &mut impl Clock, wake: Nanos) -> Result<Config, Error> {
    let Info { capacity, block_size, depth, buffer_bytes, .. } = drive.info();
    if depth < PROBE_DEPTH || buffer_bytes < PROBE_BYTES {
        return Err(Error::Shape(format!("a probe needs {PROBE_DEPTH} buffers of 64 KiB")));
    }
    if capacity < LARGE_LOAD.bytes || u64::from(block_size) > SMALL {
        return Err(Error::Device("it: a probe needs 64 KiB in blocks of 4 KiB at most".into()));
    }
    let mut prober = Prober { drive, clock, random: fastrand::Rng::with_seed(0) };
    let (small, small_best) = prober.knee(SMALL_LOAD)?;
    let (large, large_best) = prober.knee(LARGE_LOAD)?;
    let depth = |small: u16, large: u16| Depth {
        requests: small.into(),
        bytes: (u64::from(large) * LARGE_LOAD.bytes).max(u64::from(small) * SMALL),
    };
    let full = depth(small, large);
    let light = Shelter::new(full, full).light as u16;
    let alone = prober.run(SMALL_LOAD, 0, light)?.mean_latency;
    let mut calm = |load, knee, best: f64| {
        let too_deep = least(knee + 1, |depth| {
            let Sample { bytes_per_nanosecond, mean_latency } = prober.run(load, depth, light)?;
            Ok(mean_latency > SLOWED * alone && bytes_per_nanosecond > LEFT * best)
        })?;
        Ok::<_, Error>((too_deep - 1).max(1))
    };
    let sheltered =
        depth(calm(SMALL_LOAD, small, small_best)?, calm(LARGE_LOAD, large, large_best)?);
    // A light flow's own requests must not throttle it.
    let threshold = ((small_best * wake.0 as f64) as u64).max(u64::from(light) * SMALL);
    let threshold = threshold.min(u64::from(small) * SMALL).next_multiple_of(1024);
    let shelter = Some(Shelter::new(sheltered, full));
    Ok(Config { shelter, ..Config::new(full, threshold) })
}

/// The least depth up to `most` that is enough, to within a sixteenth.
fn least(most: u16, mut is_enough: impl FnMut(u16) -> Result<bool, Error>) -> Result<u16, Error> {
    let (mut too_few, mut enough) = (0, most);
    while enough - too_few > (enough / 16).max(1) {
        let middle = (too_few + enough) / 2;
        if is_enough(middle)? { enough = middle } else { too_few = middle }
    }
    Ok(enough)
}

impl<D: Drive, C: Clock> Prober<'_, D, C> {
    /// The depth that keeps the drive busy, and its best throughput.
    fn knee(&mut self, load: Load) -> Result<(u16, f64), Error> {
        let mut rate = |depth| self.run(load, depth, 0).map(|it| it.bytes_per_nanosecond);
        // A stall of the host here would make too small a depth look good.
        let best = rate(load.most)?.max(rate(load.most)?);
        Ok((least(load.most, |depth| Ok(rate(depth)? >= BUSY * best))?, best))
    }

    fn read(&mut self, tag: Tag, bytes: u64) {
        let Info { capacity, block_size, .. } = self.drive.info();
        let blocks = bytes / u64::from(block_size);
        let first = self.random.u64(..capacity / bytes) * blocks;
        let command = Command::on_blocks(IoOpcode::READ, first, blocks as u32);
        self.drive.submit(tag, command, bytes as usize);
    }

    /// Keeps `depth` reads of the load and `light` small ones in flight. It times the light ones if
    /// there are any, and leaves out the start, when all reads come at once.
    fn run(&mut self, load: Load, depth: u16, light: u16) -> Result<Sample, Error> {
        let bytes_of = |tag| if tag < depth { load.bytes } else { SMALL };
        let (mut in_flight, mut warming) = (depth + light, 2 * (depth + light));
        (0..in_flight).for_each(|tag| self.read(tag, bytes_of(tag)));
        let (mut loaded, mut timed, mut start, mut end) = (0, 0, Nanos::ZERO, None);
        while in_flight > 0 {
            let next = self.drive.poll(self.clock.now(), Nanos::NEVER)?;
            self.clock.wait_until(next);
            let now = self.clock.now();
            while let Some(done) = self.drive.reap(now)? {
                if !done.status.is_success() {
                    return Err(Error::Controller(format!("failed a read with {:?}", done.status)));
                }
                if end.is_some() {
                    in_flight -= 1;
                    continue;
                }
                self.read(done.tag, bytes_of(done.tag));
                match warming {
                    1.. => (warming, start) = (warming - 1, now),
                    0 if done.tag < depth => loaded += 1,
                    0 => timed += 1,
                }
                if timed == LIGHT_READS || light == 0 && loaded == load.reads {
                    end = Some(now);
                }
            }
        }
        let nanos = (end.expect("it has ended") - start).0.max(1) as f64;
        Ok(Sample {
            bytes_per_nanosecond: f64::from(loaded) * load.bytes as f64 / nanos,
            // Little's law.
            mean_latency: nanos * f64::from(light) / f64::from(timed),
        })
    }
}

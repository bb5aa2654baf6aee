//! Finds a drive's depth, shelter and threshold, with random reads alone.

use flashrig_drive::{Clock, Drive, Error, Info, Nanos, Tag};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;

use crate::config::{Config, Depth, SLOT, SMALL, Shelter};

/// The depth of the drive that [`probe`] needs.
pub const PROBE_DEPTH: u16 = 288;
/// Its larger reads, for which the drive needs buffers.
pub const PROBE_BYTES: usize = 64 << 10;

/// Each load's throughput at its greatest depth is taken for the drive's best.
const SMALL_LOAD: Load = Load { sizes: &[SMALL], most: 256, reads: 3000 };
const LARGE_LOAD: Load = Load { sizes: &[LARGE], most: 64, reads: 300 };
/// As many bytes in small reads as in larger ones, as fair shares come to. That can fill the
/// drive's firmware and its link at once, which takes more depth than either.
const MIXED_LOAD: Load = Load { sizes: &[SMALL, SMALL, SMALL, SMALL, 4 * SMALL], ..SMALL_LOAD };
const LARGE: u64 = PROBE_BYTES as u64;
/// The share of that which the depth must give.
const BUSY: f64 = 0.98;
/// How much a light flow's reads may be slowed in a shelter.
const SLOWED: f64 = 1.2;
/// The share of the best throughput that a shelter leaves, whatever a light flow makes of it.
const LEFT: f64 = 0.3;
/// A light flow is timed over so many reads.
const LIGHT_READS: u32 = 500;

#[derive(Clone, Copy)]
struct Load {
    /// Its reads have these in turn.
    sizes: &'static [u64],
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
/// reads by a fifth. The threshold is what the drive reads in `wake`, the time that one CPU takes
/// to wake another: so much must a queue be able to send while it waits for the other.
///
/// The drive must hold data, since blocks that were never written are read in no time.
pub fn probe(drive: &mut impl Drive, clock: &mut impl Clock, wake: Nanos) -> Result<Config, Error> {
    let Info { capacity, block_size, depth, buffer_bytes, .. } = drive.info();
    if depth < PROBE_DEPTH || buffer_bytes < PROBE_BYTES {
        return Err(Error::Shape(format!("a probe needs {PROBE_DEPTH} buffers of 64 KiB")));
    }
    if capacity < LARGE || u64::from(block_size) > SMALL {
        return Err(Error::Device("it: a probe needs 64 KiB in blocks of 4 KiB at most".into()));
    }
    let mut prober = Prober { drive, clock, random: fastrand::Rng::with_seed(0) };
    let (small, small_best) = prober.knee(SMALL_LOAD)?;
    let (large, large_best) = prober.knee(LARGE_LOAD)?;
    let depth = |small: u16, large: u16| Depth {
        requests: small.into(),
        bytes: (u64::from(large) * LARGE).max(u64::from(small) * SMALL),
    };
    let mut full = depth(small, large);
    let (mixed, _) = prober.knee(MIXED_LOAD)?;
    let prices = MIXED_LOAD.sizes.iter().map(|&bytes| full.price(bytes, full.requests));
    let needed = prices.sum::<u64>() * u64::from(mixed) / MIXED_LOAD.sizes.len() as u64 / SLOT;
    let requests = needed.clamp(small.into(), SMALL_LOAD.most.into());
    full = Depth { requests: requests as u32, bytes: full.bytes * requests / u64::from(small) };
    let light = Shelter::new(full, full).light as u16;
    let alone = prober.run(SMALL_LOAD, 0, light)?.mean_latency;
    let mut calm = |load, knee, best: f64| {
        let too_deep = least(knee + 1, |depth| {
            let Sample { bytes_per_nanosecond, mean_latency } = prober.run(load, depth, light)?;
            // Throughput grows no faster than depth.
            let with_one_less = bytes_per_nanosecond * f64::from(depth - 1) / f64::from(depth);
            Ok(mean_latency > SLOWED * alone && with_one_less > LEFT * best)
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
        let (mut sizes, mut sent) = (load.sizes.iter().cycle(), [SMALL; PROBE_DEPTH as usize]);
        // Returns the size of the tag's last read.
        let mut read = |prober: &mut Self, tag: Tag| {
            let bytes = if tag < depth { *sizes.next().expect("it has no end") } else { SMALL };
            prober.read(tag, bytes);
            std::mem::replace(&mut sent[usize::from(tag)], bytes)
        };
        let (mut in_flight, mut warming) = (depth + light, 2 * (depth + light));
        (0..in_flight).for_each(|tag| _ = read(self, tag));
        let (mut loaded, mut bytes, mut timed, mut start, mut end) = (0, 0, 0, Nanos::ZERO, None);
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
                let size = read(self, done.tag);
                match warming {
                    1.. => (warming, start) = (warming - 1, now),
                    0 if done.tag < depth => (loaded, bytes) = (loaded + 1, bytes + size),
                    0 => timed += 1,
                }
                if timed == LIGHT_READS || light == 0 && loaded == load.reads {
                    end = Some(now);
                }
            }
        }
        let nanos = (end.expect("it has ended") - start).0.max(1) as f64;
        Ok(Sample {
            bytes_per_nanosecond: bytes as f64 / nanos,
            // Little's law.
            mean_latency: nanos * f64::from(light) / f64::from(timed),
        })
    }
}

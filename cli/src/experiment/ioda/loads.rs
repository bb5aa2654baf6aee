//! What the array is given: the user's trace, or loads with the paper's characteristics.

use flashrig_drive::Nanos;
use flashrig_firmware::Profile;
use flashrig_workload::Generated;
use flashrig_workload::trace::Request;

use super::rig::WIDTH;

/// What the paper measured at its drives under TPCC (section 6.3.6).
pub(super) const PAPERS_DWPD: f64 = 13.0;
pub(super) const WORKING_DAY_SECONDS: f64 = 8.0 * 3600.0;

/// Table 3: name, percentage of reads, mean KB of reads and of writes, most KB, and interval in µs.
const TABLE: [(&str, u8, [u64; 2], u64, u64); 9] = [
    ("TPCC", 64, [8, 137], 4096, 72),
    ("Azure", 18, [24, 20], 64, 142),
    ("MSNFS", 74, [8, 128], 128, 370),
    ("BingIdx", 36, [60, 104], 288, 697),
    ("BingSel", 4, [260, 78], 11264, 2195),
    ("Cosmos", 8, [214, 91], 16384, 894),
    ("DTRS", 72, [42, 53], 64, 203),
    ("Exch", 24, [15, 43], 1024, 845),
    ("LMBE", 89, [12, 191], 192, 539),
];

#[derive(Clone)]
pub(super) enum Requests {
    /// So many of them.
    Generated(Generated, usize),
    Trace(Vec<Request>),
}

#[derive(Clone)]
pub(super) struct Load {
    pub(super) name: String,
    /// `13 DWPD`, `Table 3` or `trace`.
    pub(super) rate: &'static str,
    pub(super) requests: Requests,
}

/// Slowed or sped up so that each drive takes so many drive writes per day, parity included.
fn rerated(mut load: Generated, dwpd: f64, drive: &Profile) -> Generated {
    let (pages, data) = (load.mean_bytes[1] as f64 / 4096.0, WIDTH as f64 - 1.0);
    let rows = (pages + data - 1.0) / data;
    let per_request = (1.0 - load.read_share) * (pages + rows) * 4096.0 / WIDTH as f64;
    let per_second = dwpd * drive.flash().capacity as f64 / WORKING_DAY_SECONDS;
    load.interval = Nanos((per_request / per_second * 1e9) as u64);
    load
}

fn of_table(row: usize) -> Generated {
    let ((_, reads, kib, most, micros), mut load) = (TABLE[row], Generated::default());
    (load.read_share, load.mean_bytes) = (f64::from(reads) / 100.0, kib.map(|kib| kib << 10));
    (load.most_bytes, load.interval) = (most << 10, Nanos::micros(micros));
    load
}

/// Each writes from a sixteenth to an eighth of the array: as much as gives it 10,000 reads.
pub(super) fn generated(drive: &Profile, is_quick: bool) -> Vec<Load> {
    let array = drive.flash().capacity as f64 * (WIDTH - 1) as f64;
    let load = |row: usize, rate, load: Generated| {
        let written = (1.0 - load.read_share) * load.mean_bytes[1] as f64;
        let least = array / 16.0 / written;
        let count = (10_000.0 / load.read_share).clamp(least, 2.0 * least) as usize;
        Load { name: TABLE[row].0.into(), rate, requests: Requests::Generated(load, count) }
    };
    let rows = 0..if is_quick { 2 } else { TABLE.len() };
    let slowed =
        rows.clone().map(|row| load(row, "13 DWPD", rerated(of_table(row), PAPERS_DWPD, drive)));
    slowed
        .chain(rows.filter(|_| !is_quick).map(|row| load(row, "Table 3", of_table(row))))
        .collect()
}

/// TPCC's characteristics at this rate, for so many seconds.
pub(super) fn steady(dwpd: f64, seconds: f64, drive: &Profile) -> Requests {
    let load = rerated(of_table(0), dwpd, drive);
    Requests::Generated(load, (seconds * 1e9 / load.interval.0 as f64) as usize)
}

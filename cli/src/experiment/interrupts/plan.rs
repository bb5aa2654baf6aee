//! The paper's workloads and policies, and the script that runs them in one guest.

use flashrig_nvme::features::InterruptSetting as Id;

/// The paper's values for Optane.
const QUIET_MICROS: u32 = 6;
const THRESHOLD: u32 = 32;
pub(super) const STORM_LIMIT: u32 = 50_000;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Policy {
    pub(super) name: &'static str,
    number: u32,
    pub(super) quiet_micros: u32,
    pub(super) threshold: u32,
    is_strict: bool,
    out_of_order: bool,
    max_rate: u32,
}

pub(super) const NONE: Policy = Policy {
    name: "none",
    number: 0,
    quiet_micros: QUIET_MICROS,
    threshold: THRESHOLD,
    is_strict: true,
    out_of_order: false,
    max_rate: 0,
};
const NVME: Policy = Policy { name: "nvme", number: 1, ..NONE };
pub(super) const ADAPTIVE: Policy = Policy { name: "adaptive", number: 2, ..NONE };
pub(super) const CALIBRATED: Policy = Policy { name: "calibrated", number: 3, ..NONE };
const RELAXED: Policy = Policy { name: "calibrated, relaxed", is_strict: false, ..CALIBRATED };
const OUT_OF_ORDER: Policy =
    Policy { name: "calibrated, out of order", out_of_order: true, ..CALIBRATED };
pub(super) const LIMITED: Policy =
    Policy { name: "calibrated, limited", max_rate: STORM_LIMIT, ..CALIBRATED };

impl Policy {
    /// The arguments of the guest's `tune` that lead here from `earlier`.
    fn changes(self, earlier: Option<Self>) -> String {
        let values = |it: Self| {
            [
                (Id::POLICY, it.number),
                (Id::QUIET, it.quiet_micros * 1000),
                (Id::THRESHOLD, it.threshold),
                // The shortest time that the standard allows.
                (Id::TIMEOUT, 100_000),
                (Id::STRICT_BARRIER, it.is_strict.into()),
                (Id::OUT_OF_ORDER, it.out_of_order.into()),
                (Id::MAX_RATE, it.max_rate),
            ]
        };
        let changed = values(self)
            .into_iter()
            .filter(|new| earlier.is_none_or(|old| !values(old).contains(new)));
        changed.map(|(id, value)| format!(" {}={value}", id.0)).collect()
    }
}

#[derive(PartialEq)]
pub(super) struct Workload {
    pub(super) name: &'static str,
    pub(super) about: &'static str,
    /// fio's options for each thread. The latency reported is the first's.
    pub(super) threads: &'static [&'static str],
}

const PREAD: &str = "ioengine=psync";
const DEEP: &str =
    "ioengine=libaio iodepth=256 iodepth_batch_submit=16 iodepth_batch_complete_min=16";
const BY_16: &str =
    "ioengine=libaio iodepth=16 iodepth_batch_submit=16 iodepth_batch_complete_min=16";
const BY_4: &str = "ioengine=libaio iodepth=4 iodepth_batch_submit=4 iodepth_batch_complete_min=4";

pub(super) const SYNC: Workload =
    Workload { name: "synchronous", about: "One thread calls pread.", threads: &[PREAD] };
pub(super) const ASYNC: Workload = Workload {
    name: "asynchronous",
    about: "One thread keeps 256 reads in flight with libaio, in batches of 16.",
    threads: &[DEEP],
};
pub(super) const MIXED: Workload = Workload {
    name: "mixed",
    about: "One thread calls pread, and the latency is its own. Another reads in batches of 16 with libaio.",
    threads: &[PREAD, BY_16],
};
pub(super) const BATCH: Workload = Workload {
    name: "batch",
    about: "One thread submits 4 reads with libaio, and waits for all of them.",
    threads: &[BY_4],
};
pub(super) const STORM: Workload =
    Workload { name: "storm", about: "Four threads call pread.", threads: &[PREAD; 4] };
pub(super) const WORKLOADS: [&Workload; 5] = [&SYNC, &ASYNC, &MIXED, &BATCH, &STORM];
pub(super) const QUIET_SWEEP: Workload = Workload { name: "quiet sweep", ..ASYNC };
pub(super) const THRESHOLD_SWEEP: Workload = Workload { name: "threshold sweep", ..ASYNC };

pub(super) type Run = (&'static Workload, Policy);

/// Each with its name, and the hint of the reader in the background.
pub(super) const DATABASE_RUNS: [(&str, Policy, u8); 4] = [
    ("none", NONE, 0),
    ("adaptive", ADAPTIVE, 0),
    ("calibrated", CALIBRATED, 0),
    ("calibrated, reader unmarked", CALIBRATED, 24),
];

pub(super) fn rounds(quick: bool) -> usize {
    if quick { 1 } else { 3 }
}

/// Policies take turns, so that a change in the host's speed meets them all.
pub(super) fn runs(quick: bool) -> Vec<Run> {
    let mut runs = Vec::new();
    for round in 0..rounds(quick) {
        for workload in &WORKLOADS[..if round == 0 { 5 } else { 3 }] {
            let nvme = (round == 0 && !quick).then_some(NVME);
            let extra =
                [(&ASYNC, RELAXED), (&MIXED, OUT_OF_ORDER), (&BATCH, RELAXED), (&STORM, LIMITED)]
                    .into_iter()
                    .find(|it| it.0 == *workload);
            let policies =
                [Some(NONE), nvme, Some(ADAPTIVE), Some(CALIBRATED), extra.map(|it| it.1)];
            runs.extend(policies.into_iter().flatten().map(|policy| (*workload, policy)));
        }
    }
    let step = if quick { 2 } else { 1 };
    let quiet = [1, 2, 4, 6, 16].into_iter().step_by(step);
    runs.extend(quiet.map(|quiet_micros| (&QUIET_SWEEP, Policy { quiet_micros, ..ADAPTIVE })));
    let thresholds = [2, 8, 16, 32, 128].into_iter().step_by(step);
    runs.extend(thresholds.map(|threshold| (&THRESHOLD_SWEEP, Policy { threshold, ..ADAPTIVE })));
    runs
}

/// What the script prints between its parts.
pub(super) const SEPARATOR: &str = "@@";

/// Prints fio's JSON, then each run's two snapshots, then db_bench's line for each database run
/// of each round.
pub(super) fn script(runs: &[Run], quick: bool, seed: u64) -> String {
    let mut jobs = format!(
        "[global]\nfilename=/dev/nvme0n1\ndirect=1\nrw=randread\nnorandommap\nrandseed={seed}\nthread\n\
         time_based\nlat_percentiles=1\nramp_time=30ms\nruntime=100ms\n"
    );
    let mut earlier = None;
    for (number, &(workload, policy)) in runs.iter().enumerate() {
        for (thread, options) in workload.threads.iter().enumerate() {
            jobs += &format!("[{number}]\n{}\n", options.replace(' ', "\n"));
            if thread == 0 {
                let changes = policy.changes(earlier.replace(policy));
                jobs += &format!("stonewall\nexec_prerun=bash /tmp/probe {number}{changes}\n");
            }
        }
    }
    let (keys, reads) = if quick { (5000, 500) } else { (20_000, 2000) };
    let mut script = format!(
        "{}\n{{ declare -f tune snapshot sample probe; echo 'export -f snapshot sample; probe \"$@\"'; }} >/tmp/probe\n\
         cd /tmp\nfio --output-format=json --output=fio.json - >&2 <<'END'\n{jobs}END\n\
         sed -n '/^{{/,$p' fio.json\n\
         for run in {{0..{}}}; do for part in before after; do echo {SEPARATOR}; cat $run.$part; done; done\n\
         load_database {keys}\n",
        include_str!("guest.sh"),
        runs.len() - 1,
    );
    for (_, policy, hint) in DATABASE_RUNS.repeat(rounds(quick)) {
        let changes = policy.changes(earlier.replace(policy));
        script +=
            &format!("tune{changes}; echo {SEPARATOR}; read_database {keys} {reads} {hint}\n");
    }
    script
}

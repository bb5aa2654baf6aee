//! What has been published of each real drive, and the load that each figure stands for.

use flashrig_flash::Precondition::{self, Fill, None as Empty, Steady};

use self::Unit::{Iops, MegabytesPerSecond, Micros};

#[derive(Clone, Copy)]
pub(super) enum Unit {
    /// Of mean latency.
    Micros,
    Iops,
    MegabytesPerSecond,
}

pub(super) struct Figure {
    pub(super) name: &'static str,
    pub(super) published: f64,
    pub(super) unit: Unit,
    /// The profile key that was set to meet it. Without one, the model's figure is a prediction.
    pub(super) fitted: Option<&'static str>,
    /// Counted from 1 in [`Drive::sources`].
    pub(super) source: usize,
    pub(super) load: Workload,
}

pub(super) struct Workload {
    pub(super) start: Precondition,
    pub(super) random: bool,
    pub(super) read_percent: u8,
    pub(super) kib: usize,
    pub(super) depth: u16,
}

pub(super) struct Drive {
    pub(super) profile: &'static str,
    pub(super) title: &'static str,
    pub(super) sources: &'static [&'static str],
    pub(super) figures: &'static [Figure],
}

const fn random(start: Precondition, read_percent: u8, depth: u16) -> Workload {
    Workload { start, random: true, read_percent, kib: 4, depth }
}

const fn sequential(start: Precondition, read_percent: u8, kib: usize, depth: u16) -> Workload {
    Workload { start, random: false, read_percent, kib, depth }
}

const fn figure(
    name: &'static str,
    (published, unit): (f64, Unit),
    source: usize,
    load: Workload,
    fitted: Option<&'static str>,
) -> Figure {
    Figure { name, published, unit, fitted, source, load }
}

const REVIEW: &str = "AnandTech, Intel Optane SSD DC P4800X review, \"Checking Intel's Numbers\", \
                      measured on a 375 GB P4800X and an 800 GB P3700 (anandtech.com/show/11209)";

#[rustfmt::skip]
pub(super) const DRIVES: &[Drive] = &[
    Drive {
        profile: "optane-p4800x",
        title: "Intel Optane SSD DC P4800X",
        sources: &[
            "Intel's specifications, as tabled in AnandTech's hands-on review of the 750 GB model \
             (anandtech.com/show/11930). They give the typical latency as under 10 us",
            REVIEW,
        ],
        figures: &[
            figure("QD1 read", (8.9, Micros), 2, random(Fill, 100, 1), Some("nand.read")),
            figure("QD1 write", (10.0, Micros), 1, random(Fill, 0, 1), Some("firmware.write_delay")),
            figure("random read", (550e3, Iops), 1, random(Fill, 100, 16), Some("firmware.command")),
            figure("random write", (500e3, Iops), 1, random(Fill, 0, 16), None),
            figure("sequential read", (2400.0, MegabytesPerSecond), 1, sequential(Fill, 100, 64, 16), Some("link.bandwidth")),
            figure("sequential write", (2000.0, MegabytesPerSecond), 1, sequential(Fill, 0, 64, 16), Some("nand.program")),
            figure("70/30 mix", (500e3, Iops), 1, random(Fill, 70, 16), None),
        ],
    },
    Drive {
        profile: "p3700",
        title: "Intel SSD DC P3700",
        sources: &[
            "Intel Solid-State Drive DC P3700 Series Product Specification, order number 330566-005US, \
             first page. Its figures are the best of any capacity; the queue depths are our choice",
            REVIEW,
        ],
        figures: &[
            figure("QD1 read", (77.9, Micros), 2, random(Fill, 100, 1), Some("nand.read")),
            figure("QD1 write", (20.0, Micros), 1, sequential(Empty, 0, 4, 1), Some("firmware.write_delay")),
            figure("random read", (460e3, Iops), 1, random(Fill, 100, 128), Some("firmware.command")),
            figure("random write", (175e3, Iops), 1, random(Steady, 0, 128), None),
            figure("sequential read", (2800.0, MegabytesPerSecond), 1, sequential(Fill, 100, 128, 32), Some("link.bandwidth")),
            figure("sequential write", (2000.0, MegabytesPerSecond), 1, sequential(Empty, 0, 128, 32), Some("nand.program")),
            figure("70/30 mix", (265e3, Iops), 1, random(Steady, 70, 128), None),
            figure("QD16 read", (93.9, Micros), 2, random(Fill, 100, 16), None),
        ],
    },
    Drive {
        profile: "970-pro",
        title: "Samsung 970 PRO, 512 GB",
        sources: &[
            "Samsung's specifications of the MZ-V7P512E, as listed by Puget Systems (pugetsystems.com). \
             The queue depths, and that the drive is new, are our choice",
            "The sum of the firmware, NAND, channel and link times that NVMeVirt uses for this drive \
             (snu-csl/nvmevirt, ssd_config.h). That is another model, not a measurement. The \
             profile's dies, channels and NAND times also come from there",
        ],
        figures: &[
            figure("QD1 read", (63.6, Micros), 2, random(Fill, 100, 1), Some("firmware.read_delay")),
            figure("QD1 write", (5.68, Micros), 2, random(Empty, 0, 1), Some("firmware.write_delay")),
            figure("random read", (370e3, Iops), 1, random(Fill, 100, 128), None),
            figure("random write", (500e3, Iops), 1, random(Empty, 0, 128), Some("firmware.command")),
            figure("sequential read", (3500.0, MegabytesPerSecond), 1, sequential(Fill, 100, 128, 32), Some("link.bandwidth")),
            figure("sequential write", (2300.0, MegabytesPerSecond), 1, sequential(Empty, 0, 128, 32), None),
        ],
    },
];

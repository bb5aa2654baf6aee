//! `--femu`: the options of FEMU's device, as profile keys. What is left out has FEMU's default.

mod flash;
mod line;

use anyhow::Context;
use flashrig_firmware::profile::Builder;

use self::line::{Line, number, refusal};

/// By their numbers.
const MODES: [&str; 6] = ["ocssd", "bbssd", "nossd", "zns", "csd", "kv"];
const BLACK_BOX: u64 = 1;
const NO_SSD: u64 = 2;
const MAX_QUEUES: u64 = 256;

/// Options that ask for nothing but what flashrig does anyway, if they have one of these values.
const AGREED: [(&str, &[u64]); 9] = [
    ("namespaces", &[1]),
    ("fw_cores", &[1]),
    ("fw_other_ns", &[0]),
    ("meta", &[0]),
    ("stride", &[0]),
    ("max_sqes", &[6]),
    ("max_cqes", &[4]),
    // 1 MiB, as a power of two of 4 KiB pages.
    ("mdts", &[8]),
    ("trim_lat_ns", &[0]),
];

/// Memory that takes no time, and needs no erase and so no GC.
const NO_FLASH: [(&str, &str); 13] = [
    ("geometry.channels", "4"),
    ("geometry.dies", "1"),
    ("geometry.planes", "1"),
    ("geometry.pages", "1"),
    ("geometry.page_size", "4KiB"),
    ("nand.read", "0"),
    ("nand.program", "0"),
    ("nand.erase", "0"),
    ("nand.transfer", "0"),
    ("nand.cell", "slc"),
    ("gc.policy", "none"),
    ("cache.size", "0"),
    ("ftl.overprovision", "0.1"),
];

struct Translation {
    line: Line,
    base: Builder,
    /// Where a key comes twice, the last counts.
    settings: Vec<(&'static str, String)>,
    notices: Vec<String>,
}

/// Puts the options on top of `base`. `capacity` overrides theirs. Also returns a notice for each
/// way in which the drive differs from FEMU's, or from what the options seem to ask for.
pub(crate) fn translate(
    text: &str,
    base: Builder,
    capacity: Option<u64>,
) -> anyhow::Result<(Builder, Vec<String>)> {
    let line = Line::parse(text)?;
    let mut drive = Translation { line, base, settings: Vec::new(), notices: Vec::new() };
    let is_black_box = drive.mode()? == BLACK_BOX;
    if is_black_box {
        drive.black_box(capacity)?;
    } else {
        NO_FLASH.into_iter().for_each(|(key, value)| drive.set(key, value));
        let size = drive.line.number("devsz_mb", 1024)?;
        drive.set("capacity", size << 20);
    }
    drive.controller()?;
    drive.link_and_firmware()?;
    if is_black_box {
        drive.faults()?;
    }
    let builder = drive.builder()?;
    let Translation { mut line, mut notices, .. } = drive;
    AGREED.into_iter().for_each(|(name, values)| line.agree(name, values));
    let mode = if is_black_box { "" } else { " in NoSSD mode" };
    notices.extend(line.rest().map(|option| format!("{option} is not honoured{mode}")));
    Ok((builder, notices))
}

impl Translation {
    fn set(&mut self, key: &'static str, value: impl ToString) {
        self.settings.push((key, value.to_string()));
    }

    fn set_unless_0(&mut self, key: &'static str, name: &str, unit: &str) -> anyhow::Result<()> {
        match self.line.number(name, 0)? {
            0 => {}
            value => self.set(key, format!("{value}{unit}")),
        }
        Ok(())
    }

    fn notice(&mut self, notice: impl Into<String>) {
        self.notices.push(notice.into());
    }

    fn builder(&self) -> anyhow::Result<Builder> {
        let set = |builder: Builder, (key, value): &(&str, String)| builder.set(key, value);
        Ok(self.settings.iter().try_fold(self.base.clone(), set).context("--femu")?.into_base())
    }

    /// Whether the settings so far make a drive that can work.
    fn builds(&self) -> bool {
        self.builder().is_ok_and(|builder| builder.build().is_ok())
    }

    fn mode(&mut self) -> anyhow::Result<u64> {
        let is_given = self.line.has("femu_mode") || self.line.has("mode");
        let numbered = self.line.number("femu_mode", NO_SSD as u32)?;
        let named = self.line.take("mode", |name| {
            Some(MODES.iter().position(|mode| *mode == name).map(|at| at as u64).or(number(name)))
        });
        let mode = match named {
            None => Some(numbered),
            // FEMU cannot tell femu_mode=2 from its default, so the name wins over that.
            Some(named) if numbered == NO_SSD || named == Some(numbered) => named,
            Some(_) => return Err(refusal("femu_mode and mode differ; give only one of them")),
        };
        if !is_given {
            self.notice(
                "without femu_mode, FEMU's device is NoSSD, which has no flash timing, and so is \
                 this drive; add femu_mode=1 for the black-box SSD",
            );
        }
        mode.filter(|mode| [BLACK_BOX, NO_SSD].contains(mode)).ok_or_else(|| {
            refusal(
                "flashrig has only the black-box mode and NoSSD; give femu_mode=1 or femu_mode=2",
            )
        })
    }

    fn controller(&mut self) -> anyhow::Result<()> {
        let queues = self.line.number("queues", 8)?;
        self.set("controller.queues", queues.min(MAX_QUEUES));
        if queues > MAX_QUEUES {
            self.notice(format!("queues={queues} is not honoured: the drive has {MAX_QUEUES}"));
        }
        // Blocks have 512 bytes in the first format, and twice as many in each after it.
        let block_size =
            |index: &str| number(index).filter(|it| [0, 3].contains(it)).map(|it| 512 << it);
        let block_size = self.line.take("lba_index", block_size);
        self.set("namespace.block_size", block_size.unwrap_or(512));

        let (threshold, time) =
            (self.line.number("intc_thresh", 0)?, self.line.number("intc_time", 0)?);
        if threshold > 0 && time > 0 {
            // As in NVMe's feature, the threshold is zero-based and the time counts 100 us.
            self.set("interrupts.policy", "nvme");
            self.set("interrupts.threshold", threshold + 1);
            self.set("interrupts.timeout", format!("{}us", time * 100));
        }
        Ok(())
    }

    fn link_and_firmware(&mut self) -> anyhow::Result<()> {
        self.set_unless_0("link.bandwidth", "pcie_bandwidth_mbps", "MB/s")?;
        let delay = self.line.number("pcie_prop_delay_ns", 0)?;
        let both = self.line.number("fw_cpu_ns", 0)?;
        let [read, write] = ["fw_read_ns", "fw_write_ns"]
            .map(|name| self.line.number(name, 0).map(|time| if time == 0 { both } else { time }));
        let (read, write) = (read?, write?);
        let shared = read.min(write);
        if shared > 0 {
            self.set("firmware.command", format!("{shared}ns"));
        }
        for (key, time) in [("firmware.read_delay", read), ("firmware.write_delay", write)] {
            if delay + time > shared {
                self.set(key, format!("{}ns", delay + time - shared));
            }
        }
        if read != write {
            self.notice(
                "the firmware's times for reads and writes differ; what the longer one has more \
                 delays its command, but holds up no others",
            );
        }
        Ok(())
    }

    fn faults(&mut self) -> anyhow::Result<()> {
        let mut rules = Vec::new();
        for (name, rule) in [
            ("err_read_unc_ppm", "op=read fail=read-error"),
            ("err_write_fail_ppm", "op=write fail=write-fault"),
        ] {
            let period = 1_000_000u64.checked_div(self.line.number(name, 0)?);
            rules.extend(period.map(|period| format!("{rule} every={}", period.max(1))));
        }
        if let Some(time) = self.line.take("trim_lat_ns", |time| number(time).filter(|it| *it > 0))
        {
            rules.push(format!("op=trim delay={time}ns"));
            self.notice("trim_lat_ns is taken once for each command, and not for each range");
        }
        if !rules.is_empty() {
            self.set("faults.rules", rules.join("; "));
        }
        Ok(())
    }
}

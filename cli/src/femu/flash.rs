//! The flash of FEMU's black-box SSD: its geometry, its times, its write buffer and its GC.

use flashrig_flash::Bytes;

use super::Translation;
use super::line::{number, refusal};

/// The nanoseconds that FEMU has built in for a `nand_cell_type`, by page type.
struct Cell {
    reads: &'static [u64],
    programs: &'static [u64],
    erase: u64,
}

const CELLS: [Cell; 3] = [
    Cell { reads: &[40_000], programs: &[800_000], erase: 2_000_000 },
    Cell { reads: &[48_000, 64_000], programs: &[850_000, 2_300_000], erase: 3_000_000 },
    Cell {
        reads: &[56_500, 77_500, 106_000],
        programs: &[820_500, 2_225_000, 5_734_000],
        erase: 3_000_000,
    },
];
const CELL_NAMES: [&str; 3] = ["slc", "mlc", "tlc"];
/// With `pgtype_lat`, the share by which the slowest page type programs later, by `cell_pages`.
const PROGRAM_SPREADS: [f64; 5] = [0.0, 0.4, 0.4, 0.5, 0.6];
/// The share of the flash that FEMU's own script exposes.
const USUAL_EXPOSED: f64 = 0.75;

/// The mean, and the share of it by which the ends lie off their middle.
fn mean_and_spread(times: &[u64]) -> (u64, f64) {
    let mean = times.iter().sum::<u64>() / times.len() as u64;
    (mean, (times[times.len() - 1] - times[0]) as f64 / 2.0 / mean as f64)
}

impl Translation {
    /// `capacity` overrides what the options give.
    pub(super) fn black_box(&mut self, capacity: Option<u64>) -> anyhow::Result<()> {
        let page = self.line.number("secsz", 512)? * self.line.number("secs_per_pg", 8)?;
        self.set("geometry.page_size", page);
        if page > 4096 {
            self.notice(format!("pages have {page} bytes, but flashrig maps them in 4KiB units"));
        }
        self.nand_times()?;
        self.channel_time(page)?;
        self.write_buffer(page)?;
        let policy =
            |name: &str| ["greedy", "cost-benefit", "fifo"].into_iter().find(|it| *it == name);
        let policy = self.line.take("gc_policy", policy);
        self.set("gc.policy", policy.unwrap_or("greedy"));
        self.line.take("mapping", |name| (name == "page").then_some(()));
        self.set_unless_0("ftl.wear_gap", "wl_spread", "")?;
        self.set_unless_0("nand.endurance", "pe_cycles_rated", "")?;
        let spare = self.geometry(page, capacity)?;
        self.watermarks(spare)
    }

    /// Returns the share of the flash that is not exposed.
    fn geometry(&mut self, page: u64, capacity: Option<u64>) -> anyhow::Result<f64> {
        let mut line_bytes = page as f64;
        for (key, name, default) in [
            ("geometry.channels", "nchs", 8),
            ("geometry.dies", "luns_per_ch", 8),
            ("geometry.planes", "pls_per_lun", 1),
            ("geometry.pages", "pgs_per_blk", 256),
        ] {
            let count = self.line.number(name, default)?;
            self.set(key, count);
            line_bytes *= count as f64;
            if name == "pls_per_lun" && count > 1 {
                self.planes()?;
            }
        }
        let (has_blocks, has_size) = (self.line.has("blks_per_pl"), self.line.has("devsz_mb"));
        let mut blocks = self.line.number("blks_per_pl", 256)?;
        let (size, percent) =
            (self.line.number("devsz_mb", 1024)?, self.line.number("op_pcent", 0)?);
        let raw = line_bytes * blocks as f64;
        let exposed = match (capacity, percent) {
            (Some(capacity), _) => capacity,
            (None, 0) => size << 20,
            (None, _) => (raw * 100.0 / (100 + percent) as f64) as u64 & !4095,
        };
        if capacity.is_some() && percent > 0 {
            self.notice(format!("op_pcent={percent} is not honoured, since --capacity is given"));
        } else if percent > 0 && has_size && size != exposed >> 20 {
            let exposed = Bytes(exposed);
            self.notice(format!("op_pcent makes the capacity {exposed}, whatever devsz_mb is"));
        }
        self.set("geometry.blocks", blocks);
        self.set("capacity", exposed);
        let enough = (exposed as f64 / USUAL_EXPOSED / line_bytes).ceil() as u64;
        let may_grow = !has_blocks && (percent == 0 || capacity.is_some()) && enough > blocks;
        if may_grow && !self.builds() {
            let [exposed, raw] = [exposed, raw as u64].map(Bytes);
            self.notice(format!(
                "{exposed} leaves GC no room in the {raw} of flash that the options give, so planes \
                 have {enough} blocks, not {blocks}, and a quarter of the flash is spare; \
                 blks_per_pl overrides this"
            ));
            blocks = enough;
            self.set("geometry.blocks", blocks);
            self.set("capacity", exposed.0);
        }
        Ok(1.0 - exposed as f64 / (line_bytes * blocks as f64))
    }

    fn planes(&mut self) -> anyhow::Result<()> {
        let flags = ["mp_program", "mp_read", "plane_first"].map(|name| self.line.number(name, 0));
        if flags.into_iter().collect::<anyhow::Result<Vec<_>>>()?.contains(&0) {
            self.notice(
                "a die's planes work together here, as in FEMU only with \
                 mp_program=1,mp_read=1,plane_first=1",
            );
        }
        Ok(())
    }

    fn nand_times(&mut self) -> anyhow::Result<()> {
        let (kind, pages) =
            (self.line.number("nand_cell_type", 0)?, self.line.number("cell_pages", 0)?);
        let has_page_types = self.line.number("pgtype_lat", 0)? != 0;
        let names = [("pg_rd_lat", 40_000), ("pg_wr_lat", 200_000), ("blk_er_lat", 2_000_000)];
        let (bits, times, spreads);
        // FEMU takes any other type for 0.
        if (1..=4).contains(&kind) {
            bits = kind as usize;
            let cell = &CELLS[bits.min(3) - 1];
            let [read, program] = [cell.reads, cell.programs].map(mean_and_spread);
            (times, spreads) = ([read.0, program.0, cell.erase], [read.1, program.1]);
            for (name, _) in names {
                if self.line.take(name, number).is_some() {
                    self.notice(format!("{name} has no effect beside nand_cell_type, as in FEMU"));
                }
            }
            if bits == 3 {
                self.notice("TLC's page types have FEMU's mean times, but are evenly spaced");
            } else if bits == 4 {
                self.notice("nand_cell_type=4 is not honoured: the drive has TLC and its times");
            }
        } else {
            let [read, program, erase] =
                names.map(|(name, default)| self.line.number(name, default));
            bits = match pages {
                _ if !has_page_types => 1,
                0 => 3,
                _ => pages.min(5) as usize,
            };
            (times, spreads) = ([read?, program?, erase?], [0.0, PROGRAM_SPREADS[bits - 1]]);
            if bits > 3 {
                self.notice(format!("cell_pages={pages} is not honoured: there are 3 page types"));
            } else if pages > 1 && !has_page_types {
                self.notice("cell_pages has no effect without pgtype_lat, as in FEMU");
            }
        }
        for (key, time) in ["nand.read", "nand.program", "nand.erase"].into_iter().zip(times) {
            self.set(key, format!("{time}ns"));
        }
        self.set("nand.cell", CELL_NAMES[bits.min(3) - 1]);
        if bits > 1 {
            self.set("nand.read_spread", spreads[0]);
            self.set("nand.program_spread", spreads[1]);
        }
        let (suspends, time) =
            (self.line.number("pe_suspend", 0)?, self.line.number("tsusp_ns", 0)?);
        self.set("nand.suspend", if suspends == 0 { "none" } else { "all" });
        if suspends != 0 {
            self.set("nand.suspend_time", format!("{time}ns"));
            // FEMU has no option that limits the reads for which one operation makes way.
            self.set("nand.suspend_limit", u32::MAX);
        }
        Ok(())
    }

    fn channel_time(&mut self, page: u64) -> anyhow::Result<()> {
        let old = self.line.number("ch_xfer_lat", 0)?;
        let data =
            Some(self.line.number("pg_xfer_lat", 0)?).filter(|time| *time > 0).unwrap_or(old);
        let phases = self.line.number("cmd_addr_lat", 0)? + self.line.number("status_lat", 0)?;
        if phases > 0 {
            self.notice("cmd_addr_lat and status_lat are added to each page's transfer");
        }
        self.set("nand.transfer", format!("{}ns", (data + phases) * 4096 / page.max(1)));
        Ok(())
    }

    fn write_buffer(&mut self, page: u64) -> anyhow::Result<()> {
        let pages = self.line.number("buffer_size", 0)?;
        let percent = self.line.number("buffer_thres_pcent", 90)?;
        self.set("cache.size", pages.saturating_mul(page));
        if pages == 0 {
            self.line.agree("vwc", &[0]);
            return Ok(());
        }
        // A host sends no flushes to a drive that announces no volatile cache.
        let is_volatile = self.line.number("vwc", 0)? != 0;
        self.set("cache.protected", !is_volatile);
        self.set("cache.retain", (percent as f64 / 100.0).min(0.99));
        // Only a volatile cache loses its data with the power.
        self.line.agree("power_loss", &[is_volatile.into()]);
        Ok(())
    }

    /// FEMU gives the share of all blocks that is in use, and a profile that of the spare ones that
    /// is free. If the background mark is out of reach, the forced one stands for both.
    fn watermarks(&mut self, spare: f64) -> anyhow::Result<()> {
        let high = self.line.number("gc_thres_pcent_high", 95)?;
        let low = self.line.number("gc_thres_pcent", 75)?;
        if low > high || high > 100 {
            return Err(refusal(format!(
                "gc_thres_pcent is {low} and gc_thres_pcent_high {high}; give 0 to 100, and the \
                 first no more than the second"
            )));
        }
        for (name, percent) in [("gc_thres_pcent_high", high), ("gc_thres_pcent", low)] {
            let (before, free) = (self.settings.len(), (1.0 - percent as f64 / 100.0) / spare);
            if name == "gc_thres_pcent_high" {
                self.set("gc.forced", free);
            }
            self.set("gc.background", free);
            if !self.builds() {
                self.settings.truncate(before);
                self.notice(format!(
                    "{name}={percent} is not honoured: a full drive would collect without end, so \
                     GC starts later"
                ));
            }
        }
        Ok(())
    }
}

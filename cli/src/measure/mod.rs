//! What `bench`, `replay` and the experiments share: drives on either clock, and their result.

mod page;
mod result;
mod sampling;
mod timeline;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::anyhow;
use clap::ValueEnum;
use flashrig_drive::{Clock, Drive, Driver, RealClock, Shape, VirtualClock};
use flashrig_firmware::{Firmware, Profile};
use flashrig_flash::OutOfMemory;
use flashrig_images::RunDir;
use flashrig_workload::{Load, Report};

pub(crate) use self::result::Measured;
use self::sampling::{Sampled, sampling};
pub(crate) use self::timeline::Moment;
use crate::attachments::{Attachment, nvme::Nvme, strings};
use crate::drives::{self, DriveOptions};
use crate::exit::{Explained, Outcome};
use crate::firmware_process::{FirmwareProcess, joined};
use crate::warnings::Host;
use crate::{output, stats, warnings};

/// Something that submits commands, to any drives on any clock.
pub(crate) trait Workload {
    /// With `timeline`, the report is to have one.
    fn drive(
        &mut self,
        drives: &mut [impl Drive],
        clock: &mut impl Clock,
        timeline: bool,
    ) -> anyhow::Result<Report>;

    /// What kind of host it is, on drives that take so many commands at once.
    fn host(&self, _depth: u16) -> Host {
        Host::Trace
    }
}

impl Workload for Load {
    fn drive(
        &mut self,
        drives: &mut [impl Drive],
        clock: &mut impl Clock,
        timeline: bool,
    ) -> anyhow::Result<Report> {
        self.timeline = timeline;
        Ok(self.run(drives, clock)?)
    }

    fn host(&self, depth: u16) -> Host {
        Host::ClosedLoop { depth }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Time {
    /// Jumps from event to event; a seed repeats a run exactly
    Virtual,
    /// The host's own, with the firmware in another process
    Real,
}

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// Which clock the drive runs on
    #[arg(long, default_value = "virtual")]
    pub(crate) clock: Time,

    /// Model time and mappings, but move and keep no bytes
    #[arg(long)]
    pub(crate) no_data: bool,

    /// Print the result as JSON
    #[arg(long)]
    pub(crate) json: bool,

    /// Also write one self-contained page with charts, and all that reproduces the run
    #[arg(long, value_name = "FILE.html")]
    pub(crate) report: Option<PathBuf>,

    #[command(flatten)]
    pub(crate) drive: DriveOptions,
}

impl Options {
    /// Builds the drives on the chosen clock, and runs the workload on them.
    pub(crate) fn measure(
        &self,
        profile: &Profile,
        shape: Shape,
        workload: &mut impl Workload,
    ) -> anyhow::Result<Measured> {
        self.check_report()?;
        let mut measured = match self.clock {
            Time::Virtual => {
                if self.drive.threads > 1 {
                    self.drive.notice("--threads has no effect in virtual time");
                }
                let firmware = self.drive.build(profile, drives::SERIAL, !self.no_data)?;
                let measured = in_virtual_time(firmware, shape, workload, self.report.is_some());
                measured.map_err(|error| self.with_advice(error))?
            }
            Time::Real => self.in_real_time(profile, shape, workload)?,
        };
        measured.notices = warnings::notices(&measured.stats, &self.drive);
        measured.warnings.extend(warnings::all(
            &measured.stats,
            profile,
            &self.drive,
            measured.host,
        ));
        measured.profile = Some(profile.clone());
        Ok(measured)
    }

    fn with_advice(&self, error: anyhow::Error) -> anyhow::Error {
        let can_drop_data = !self.no_data && self.drive.state.is_none();
        match error.is::<OutOfMemory>() && can_drop_data {
            true => anyhow!("{error}; --no-data needs far less"),
            false => error,
        }
    }

    /// Fails now rather than after the run.
    pub(crate) fn check_report(&self) -> anyhow::Result<()> {
        self.report.as_deref().map_or(Ok(()), output::check_writable)
    }

    /// Prints the result and its warnings, and writes the page.
    pub(crate) fn show(&self, title: &str, measured: &Measured) -> Outcome {
        if self.json {
            output::print_json(&measured.to_json())?;
        } else {
            output::print(&measured.to_text())?;
            // Apart from the result, which a seed repeats exactly.
            log::info!("that took {:.2} s on the host", measured.wall.as_secs_f64());
        }
        measured.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        warnings::note_stops(&measured.stats);
        if let Some(path) = &self.report {
            page::of_run(title, measured, self).save(path)?;
        }
        Ok(0)
    }

    fn in_real_time(
        &self,
        profile: &Profile,
        shape: Shape,
        workload: &mut impl Workload,
    ) -> anyhow::Result<Measured> {
        let dir = RunDir::new()?;
        let control = self.report.as_ref().map(|_| dir.join("control"));
        let mut args = Nvme.serve_args(&dir);
        args.extend(self.no_data.then(|| "--no-data".into()));
        args.extend(control.iter().map(|socket| joined("--control=", socket)));
        let firmware = FirmwareProcess::start(&dir, &self.drive, profile, &args, || Ok(()))?;
        let drives =
            strings(&firmware.facts["sockets"]).map(|path| Driver::connect(path.as_ref(), shape));
        let mut drives = drives.collect::<Result<Vec<_>, _>>()?;

        let mut run = || timed(workload, &mut drives, RealClock::default(), control.is_some());
        let (outcome, samples) = match &control {
            Some(socket) => sampling(socket, run),
            None => (run(), Vec::new()),
        };
        let ended = firmware.finish(|| Ok(()))?;
        if ended.has_failed {
            return Err(Explained(1).into());
        }
        Ok(Measured { stats: ended.stats, samples, ..outcome? })
    }
}

/// Runs a workload on drives of whose insides nothing is known.
pub(crate) fn timed(
    workload: &mut impl Workload,
    drives: &mut [impl Drive],
    mut clock: impl Clock,
    timeline: bool,
) -> anyhow::Result<Measured> {
    let start = Instant::now();
    let report = workload.drive(drives, &mut clock, timeline)?;
    let depth = drives.first().map_or(1, |drive| drive.info().depth);
    Ok(Measured::new(report, workload.host(depth), start.elapsed()))
}

pub(crate) fn in_virtual_time(
    firmware: Vec<Firmware>,
    shape: Shape,
    workload: &mut impl Workload,
    timeline: bool,
) -> anyhow::Result<Measured> {
    let attach = |firmware| Ok(Sampled::new(Driver::in_virtual_time(firmware, shape)?, timeline));
    let mut drives = firmware.into_iter().map(attach).collect::<anyhow::Result<Vec<_>>>()?;
    let measured = timed(workload, &mut drives, VirtualClock::default(), timeline)?;
    if let Some(error) = drives.iter().find_map(|drive| drive.firmware().out_of_memory()) {
        return Err(error.into());
    }
    let stats = stats::of_drives(drives.iter().map(Sampled::firmware));
    Ok(Measured { stats, samples: drives.into_iter().map(Sampled::finish).collect(), ..measured })
}

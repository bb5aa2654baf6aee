//! `experiment fidelity`: each profile of a real drive beside its published figures.

mod published;

use flashrig_drive::Shape;
use flashrig_firmware::Profile;
use flashrig_flash::Precondition;
use flashrig_workload::{Limit, Load};
use serde_json::{Value, json};

use self::published::{DRIVES, Figure, Unit, Workload};
use super::{Findings, Setup, profile};
use crate::report::{Axis, Chart, Page, figure};

const COLUMNS: [&str; 8] =
    ["Figure", "Load", "Published", "Source", "Model", "Unit", "Error", "Kind"];

fn measure(setup: &Setup, profile: &Profile, figure: &Figure) -> anyhow::Result<f64> {
    let Workload { start, random, read_percent, kib, depth } = figure.load;
    // Enough to make the cache's head start small, and too little to fill an empty drive.
    let kib_in_all = match (depth, read_percent, start) {
        (1, ..) | (_, 100, _) if random => 100 << 10,
        _ if setup.quick => 1 << 20,
        (.., Precondition::Steady) => 8 << 20,
        _ => 3 << 20,
    };
    let mut load = Load::default();
    (load.random, load.read_percent, load.limit) =
        (random, read_percent, Limit::Commands(kib_in_all / kib as u64));
    let report = setup.simulate(profile, start, Shape::new(depth, kib << 10), load)?.report;
    Ok(match figure.unit {
        Unit::Micros if read_percent > 0 => report.reads.mean() / 1e3,
        Unit::Micros => report.writes.mean() / 1e3,
        Unit::Iops => report.iops(),
        Unit::MegabytesPerSecond => report.bandwidth() / 1e6,
    })
}

fn describe(load: &Workload) -> String {
    let order = if load.random { "random" } else { "sequential" };
    let start = match load.start {
        Precondition::Steady => "steady state",
        Precondition::Fill => "full",
        _ => "empty",
    };
    format!("{} KiB {order}, QD{}, {start}", load.kib, load.depth)
}

/// One figure, and what the model makes of it.
struct Row(&'static Figure, f64);

impl Row {
    fn error_percent(&self) -> f64 {
        100.0 * (self.1 / self.0.published - 1.0)
    }

    fn unit(&self) -> &'static str {
        match self.0.unit {
            Unit::Micros => "us",
            Unit::Iops => "IOPS",
            Unit::MegabytesPerSecond => "MB/s",
        }
    }

    fn cells(&self) -> [String; 8] {
        let Self(it, model) = *self;
        let kind = it.fitted.map_or("predicted".into(), |key| format!("fitted: {key}"));
        let (source, error) =
            (format!("[{}]", it.source), format!("{:+.1}%", self.error_percent()));
        [
            it.name.into(),
            describe(&it.load),
            figure(it.published),
            source,
            figure(model),
            self.unit().into(),
            error,
            kind,
        ]
    }

    fn to_json(&self, sources: &[&str]) -> Value {
        json!({
            "figure": self.0.name,
            "load": describe(&self.0.load),
            "unit": self.unit(),
            "published": self.0.published,
            "model": self.1,
            "error_percent": self.error_percent(),
            "kind": if self.0.fitted.is_some() { "fitted" } else { "predicted" },
            "fitted_key": self.0.fitted,
            "source": sources[self.0.source - 1],
        })
    }
}

pub(super) fn run(setup: &Setup) -> anyhow::Result<Findings> {
    let (mut page, mut drives, mut summary) =
        (Page::new("Profiles beside their drives"), Vec::new(), String::new());
    page.paragraph(
        "The model's figures are from virtual time, so they include no time of a host's. A fitted \
         figure is one that a profile key was set to meet: that it agrees shows only that the model \
         can be set so. A predicted figure follows from the keys, and had none of its own.",
    );
    for drive in DRIVES {
        let profile = profile(drive.profile, &[])?;
        let rows = drive.figures.iter().map(|it| Ok(Row(it, measure(setup, &profile, it)?)));
        let rows = rows.collect::<anyhow::Result<Vec<_>>>()?;

        page.heading(&format!("{}: {}", drive.profile, drive.title))
            .table(&COLUMNS, rows.iter().map(Row::cells));
        let names = rows.iter().map(|row| row.0.name.replace("sequential", "seq."));
        let shares = |fitted: bool| {
            rows.iter().map(move |row| {
                if row.0.fitted.is_some() == fitted {
                    100.0 + row.error_percent()
                } else {
                    f64::NAN
                }
            })
        };
        let chart =
            Chart::bars("The model's figure over the published one", names, Axis::linear("%"));
        page.chart(chart.bar("fitted", shares(true)).bar("predicted", shares(false)).low());
        for (number, source) in (1..).zip(drive.sources) {
            page.paragraph(&format!("[{number}] {source}."));
        }
        page.profile(drive.profile, &profile);

        summary += &format!("{:<20}{:>10}{:>10}\n", drive.profile, "published", "model");
        for [name, _, published, _, model, unit, error, kind] in rows.iter().map(Row::cells) {
            summary +=
                &format!("  {name:<18}{published:>10}{model:>10} {unit:<5}{error:>7}  {kind}\n");
        }
        let figures: Value = rows.iter().map(|row| row.to_json(drive.sources)).collect();
        drives.push(json!({"profile": drive.profile, "drive": drive.title, "figures": figures}));
    }
    Ok(Findings { results: json!({"drives": drives}), page, summary })
}

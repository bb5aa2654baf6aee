//! `experiment mqfq`: fairness, a light flow's latency and scaling, as in the paper on MQFQ.

mod in_guest;
mod plan;
mod scaling;
mod simulated;

use serde_json::{Value, json};

use self::plan::{ALONE, ANTAGONISTS, CAPACITY, PROFILE, Run, Runs, SHARES, Scheduler};
use super::{Findings, Setup, profile};
use crate::report::{Axis, Chart, Page, columns, figure};

/// One table, for the page, the summary and the results alike.
struct Table {
    /// The keys of the results, and the headings.
    columns: &'static [(&'static str, &'static str)],
    rows: Vec<Vec<Value>>,
}

impl Table {
    fn to_json(&self) -> Value {
        let keys = || self.columns.iter().map(|column| column.0);
        self.rows.iter().map(|row| Value::from_iter(keys().zip(row.iter().cloned()))).collect()
    }

    fn show(&self, title: &str, page: &mut Page, summary: &mut String) {
        let text = |cell: &Value| match cell {
            Value::String(text) => text.clone(),
            other => figure(other.as_f64().unwrap_or(f64::NAN)),
        };
        let rows = self.rows.iter().map(|row| Vec::from_iter(row.iter().map(text)));
        let header = Vec::from_iter(self.columns.iter().map(|column| column.1));
        page.heading(title).table(&header, rows.clone());

        *summary += &format!("{title}\n{}\n", columns(&header, rows));
    }
}

fn cells(run: &Run, figures: [f64; 4]) -> Vec<Value> {
    let names = [run.case.name, run.scheduler.name()].map(Value::from);
    names.into_iter().chain(figures.map(Value::from)).collect()
}

fn shares(runs: &Runs) -> Table {
    let row = |run: &Run| {
        let total = run.total() / runs.get(run.case, Scheduler::None).total();
        cells(
            run,
            [run.rates[0] / 1e6, run.rates[1] / 1e6, run.share_error() * 100.0, total * 100.0],
        )
    };
    Table {
        columns: &[
            ("case", "Case"),
            ("scheduler", "Scheduler"),
            ("first_mb_s", "First, MB/s"),
            ("second_mb_s", "Second"),
            ("share_error_percent", "Off its share, %"),
            ("total_percent", "Total, % of none"),
        ],
        rows: SHARES.iter().flat_map(|case| runs.of(case)).map(row).collect(),
    }
}

fn light(runs: &Runs) -> Table {
    let row = |run: &Run| {
        let alone = runs.get(&ALONE, run.scheduler).light_micros();
        let kept = run.rates[1] / runs.get(run.case, Scheduler::None).rates[1];
        cells(run, [alone, run.light_micros(), run.light_micros() / alone, kept * 100.0])
    };
    Table {
        columns: &[
            ("antagonist", "Antagonist"),
            ("scheduler", "Scheduler"),
            ("alone_us", "Alone, us"),
            ("beside_us", "Beside it"),
            ("slowdown", "Slowed"),
            ("antagonist_percent", "Antagonist, % of none"),
        ],
        rows: ANTAGONISTS.iter().flat_map(|case| runs.of(case)).map(row).collect(),
    }
}

/// Adds a place's runs to the page and the summary, and returns them as results.
fn report(place: &str, method: &str, runs: &Runs, page: &mut Page, summary: &mut String) -> Value {
    let (shares, light) = (shares(runs), light(runs));
    shares.show(&format!("Backlogged flows, {place}"), page, summary);
    page.paragraph(&format!("{method} The probe found {}.", runs.settings));
    let groups = SHARES.iter().map(|case| case.name);
    let chart =
        Chart::bars("The second flow's bytes over the first's", groups, Axis::linear("times"));
    let fair =
        SHARES.iter().map(|case| f64::from(case.flows[1].weight) / f64::from(case.flows[0].weight));
    let chart =
        runs.of(&SHARES[0]).fold(chart.bar("fair", fair), |chart, &Run { scheduler, .. }| {
            let rates = SHARES.iter().map(|case| &runs.get(case, scheduler).rates);
            chart.bar(scheduler.name(), rates.map(|rates| rates[1] / rates[0]))
        });
    page.chart(chart.low());
    light.show(&format!("A light flow, {place}"), page, summary);
    json!({"settings": runs.settings, "shares": shares.to_json(), "light": light.to_json()})
}

/// All that needs no VM.
pub(super) fn run_without_guest(setup: &Setup) -> anyhow::Result<Findings> {
    findings(setup, None)
}

pub(super) fn run(setup: &Setup) -> anyhow::Result<Findings> {
    findings(setup, Some(in_guest::run(setup)?))
}

fn findings(setup: &Setup, in_guest: Option<Runs>) -> anyhow::Result<Findings> {
    let (mut page, mut summary) = (Page::new("Multi-queue fair queueing"), String::new());
    page.paragraph(&format!(
        "Two flows share a full {PROFILE}. Each thread keeps 128 random reads of 4 KiB outstanding \
         on a queue of its own, except that the second flow reads 16 KiB, has twice the threads, or \
         has weight 3. The light flow keeps one read outstanding, and is compared with itself alone \
         under the same scheduler. The paper's light flows are whole programs, FlashX and Aerospike, \
         which MQFQ leaves slowed 1.33 and 1.03 times, and no scheduler 3.78 and 6.57 times. The \
         shelter is not in the paper: it keeps the drive less than full while a light flow is at work."
    ));
    let method = format!(
        "The first flow has {} threads, and waking a CPU takes {} us.",
        simulated::THREADS,
        simulated::WAKE.0 / 1000
    );
    let simulated =
        report("in virtual time", &method, &simulated::run(setup)?, &mut page, &mut summary);
    let mut results = json!({"profile": PROFILE, "virtual_time": simulated});
    if let Some(runs) = in_guest {
        let method = format!(
            "The first flow has one job of fio, in a guest that is slowed {0} times. The drive's times are \
             stretched {1} times more, which the figures undo. MQFQ's requests pass through ublk. BFQ's \
             time slices do not stretch with the drive, so take its figures as rough.",
            in_guest::SLOWDOWN,
            in_guest::STRETCH
        );
        results["guest"] = report("in a guest", &method, &runs, &mut page, &mut summary);
    }
    results["threads"] = scaling::threads(setup, &mut page, &mut summary)?;
    results["simulated_transfers"] = scaling::transfers(setup, &mut page, &mut summary)?;
    page.profile(PROFILE, &profile(PROFILE, &[("capacity", CAPACITY)])?);
    Ok(Findings { results, page, summary })
}

//! Figures 8, 9 and 11: the scheduler alone, as threads are added.

use std::thread::available_parallelism;
use std::time::Duration;

use flashrig_fair::scaling::{self, Structures};
use flashrig_fair::{Discipline, MAX_QUEUES};
use serde_json::{Value, json};

use super::Table;
use crate::experiment::{Setup, median};
use crate::report::{Axis, Chart, Page};

/// Sockets, cores in each, and threads in each of those. The last is the paper's server.
const MACHINES: [[usize; 3]; 5] = [[1, 2, 1], [1, 4, 1], [1, 8, 1], [2, 8, 1], [2, 8, 2]];

/// A line for each of these columns, over the first.
fn chart(table: &Table, title: &str, unit: &str, columns: &[usize]) -> Chart {
    let chart = Chart::lines(title, Axis::linear("threads"), Axis::linear(unit));
    columns.iter().fold(chart.low(), |chart, &column| {
        let point = |row: &Vec<Value>| row[0].as_f64().zip(row[column].as_f64());
        chart.line(table.columns[column].1, table.rows.iter().filter_map(point))
    })
}

pub(super) fn threads(
    setup: &Setup,
    page: &mut Page,
    summary: &mut String,
) -> anyhow::Result<Value> {
    let most = available_parallelism()?.get().min(MAX_QUEUES);
    let (rounds, time) = if setup.quick { (1, 50) } else { (5, 300) };
    let mut rows = Vec::new();
    for threads in (1..=most).filter(|&threads| threads == most || threads.is_power_of_two()) {
        let mut samples = [Discipline::Unscheduled, Discipline::Fair, Discipline::Locked]
            .map(|it| (it, Vec::new()));
        for _ in 0..rounds {
            for (discipline, rates) in &mut samples {
                rates.push(scaling::requests_per_second(
                    *discipline,
                    threads,
                    Duration::from_millis(time),
                )?);
            }
        }
        let medians = samples.map(|(_, rates)| json!(median(rates) / 1e6));
        rows.push([json!(threads)].into_iter().chain(medians).collect());
    }
    let columns =
        &[("threads", "Threads"), ("none", "None"), ("mqfq", "MQFQ"), ("locked", "Under one lock")];
    let table = Table { columns, rows };
    table.show("Millions of requests a second, with no device", page, summary);
    page.paragraph(
        "Each of this machine's threads is a flow with 128 reads of 1 KiB outstanding, which complete \
         at once; D is 128 and T is 64 KiB. The paper's 3.1 million, 2.6 times its locked variant, \
         include the kernel and a network, so they bound this from below and are not the same measure.",
    );
    page.chart(chart(&table, "Scheduling alone", "millions a second", &[2, 3]));
    Ok(table.to_json())
}

pub(super) fn transfers(
    setup: &Setup,
    page: &mut Page,
    summary: &mut String,
) -> anyhow::Result<Value> {
    let requests = if setup.quick { 20_000 } else { 400_000 };
    let mut rows = Vec::new();
    for machine in MACHINES {
        let mut row = vec![json!(machine.iter().product::<usize>())];
        for structures in [Structures::Scalable, Structures::ArrayScan, Structures::GlobalCounter] {
            let counted = scaling::transfers(structures, machine, requests, setup.seed)?;
            row.extend([counted.between_cores, counted.between_sockets].map(Value::from));
        }
        rows.push(row);
    }
    let columns = &[
        ("threads", "Threads"),
        ("mqfq", "MQFQ"),
        ("mqfq_between_sockets", "between sockets"),
        ("array_scan", "Array scan"),
        ("array_scan_between_sockets", "between sockets"),
        ("global_counter", "Global counter"),
        ("global_counter_between_sockets", "between sockets"),
    ];
    let table = Table { columns, rows };
    table.show("Simulated: cache-line transfers for each request", page, summary);
    page.paragraph(
        "These are counts from a simulation, not measurements. The scheduler's own code runs the same \
         load, one CPU at a time, on words that track which cores hold their line. Threads fill a \
         socket of eight cores, then a second, then each core's second thread. The array scan takes \
         the mindicator's place, and the global counter the token tree's.",
    );
    page.chart(chart(&table, "Simulated transfers between cores", "for each request", &[1, 3, 5]));
    Ok(table.to_json())
}

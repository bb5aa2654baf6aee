//! The experiment's figures beside the paper's, as text and as a page.

use flashrig_firmware::Profile;

use super::{Curves, DEEPEST, MODES, PROFILE, Plan, Point};
use crate::report::{Axis, Chart, Page, figure};

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// What waiting for an interrupt adds to an unloaded read, in microseconds.
fn added_latency(curves: &Curves) -> [f64; 2] {
    let [polled, sleeping @ ..] = curves.at(1);
    sleeping.map(|point| point.median_latency_us - polled.median_latency_us)
}

/// What is compared, and the figures of the paper, of an interrupt each, and of the pointer.
fn comparisons([sequential, random]: &[Curves; 2]) -> Vec<[String; 4]> {
    let row = |what: &str, paper: &str, [each, pointer]: [String; 2]| {
        [what.into(), paper.into(), each, pointer]
    };
    let loaded = |curves: &Curves, share: fn(&Point, &Point) -> Option<f64>| {
        let [polled, sleeping @ ..] = curves.at(DEEPEST);
        sleeping.map(|point| share(point, polled).map_or("-".into(), percent))
    };
    let throughput = |curves| loaded(curves, |point, polled| Some(point.iops / polled.iops));
    let own = |curves| loaded(curves, |point, _| Some(point.cpu_share));
    let whole = |curves| loaded(curves, |point, _| point.core_share);
    let added = |curves| added_latency(curves).map(|time| format!("{time:.1} us"));
    vec![
        row("sequential: throughput, of polled", "saturated", throughput(sequential)),
        row("sequential: CPU of the thread", "3% to 6%", own(sequential)),
        row("sequential: CPU that a neighbour loses", "-", whole(sequential)),
        row("random: throughput, of polled", "saturated", throughput(random)),
        row("random: CPU of the thread", "about half", own(random)),
        row("random: CPU that a neighbour loses", "-", whole(random)),
        row("unloaded latency added, 128 KiB", "2 us", added(sequential)),
        row("unloaded latency added, 4 KiB", "2 us", added(random)),
    ]
}

const COMPARED: [&str; 4] = ["", "paper", MODES[1], MODES[2]];

pub(super) fn summary(curves: &[Curves; 2]) -> String {
    let line = |[what, cells @ ..]: [String; 4]| {
        format!("{what:<40}{}\n", cells.map(|cell| format!("{cell:>12}")).concat())
    };
    let rows = [COMPARED.map(String::from)].into_iter().chain(comparisons(curves));
    format!("at depth {DEEPEST}, and unloaded at depth 1\n{}", String::from_iter(rows.map(line)))
}

fn differences(plan: &Plan, [sequential, random]: &[Curves; 2]) -> [String; 5] {
    let per_io = |point: &Point| 1e6 * point.cpu_share / point.iops;
    let ([_, long_each, _], [polled, each, pointer]) = (sequential.at(DEEPEST), random.at(DEEPEST));
    [
        format!(
            "A share of the CPU is the time that an I/O takes on it, over the time between I/Os. A \
             sequential read completes every {:.1} us, and with an interrupt each takes the thread \
             {:.2} us. A random read completes every {:.2} us, and takes it {:.2} us with an \
             interrupt each and {:.2} us with the pointer.",
            1e6 / long_each.iops,
            per_io(long_each),
            1e6 / polled.iops,
            per_io(each),
            per_io(pointer),
        ),
        format!(
            "The paper's coalescing saves up to a further 25% of the CPU, and its figures include \
             fio's work for each I/O, which no coalescing removes. Ours include only a small load \
             generator, so most of the cost is sleeping and waking. The pointer cuts the interrupts \
             of a random read from {:.2} to {:.3}, which saves {} of the thread's time. Completions \
             that come before an interrupt is taken share it, so the first can be below one.",
            each.interrupts_per_io,
            pointer.interrupts_per_io,
            percent(1.0 - per_io(pointer) / per_io(each)),
        ),
        format!(
            "The pointer does not pay in a shallow queue. Setting it is a register write that QEMU \
             passes to another process: at depth 1 a random read takes the thread {:.2} us with it, \
             and {:.2} us without. The drive also has only half of the queue while the rest waits to \
             be reaped, so at depth 8 it gives {} of the polled rate.",
            per_io(random.at(1)[2]),
            per_io(random.at(1)[1]),
            percent(random.at(8)[2].iops / random.at(8)[0].iops),
        ),
        format!(
            "Unloaded, a 4 KiB read takes {:.1} us when polled. The {:.1} us that an interrupt adds \
             are its way through QEMU and the guest's kernel, and the thread's waking. On the host \
             that is {:.0} us, so this figure and every CPU time shrink as the slowdown \
             grows. The paper's are those of a simulated ARM core.",
            random.at(1)[0].median_latency_us,
            added_latency(random)[0],
            added_latency(random)[0] * f64::from(plan.slowdown),
        ),
        "The scheduler charges nobody for an interrupt on an idle core, so the thread's time leaves \
         some out. What a spinning thread of the lowest priority loses on the same core includes \
         them, and also its own switches, the timer's ticks and any time that the host takes from \
         the guest. The true cost lies between the two."
            .into(),
    ]
}

pub(super) fn page(
    plan: &Plan,
    curves: &[Curves; 2],
    warnings: &[String],
    drive: &Profile,
) -> Page {
    let Plan { slowdown, rounds, milliseconds, .. } = plan;
    let mut page = Page::new("The interrupt pointer");
    page.paragraph(&format!(
        "flashrig's user-space driver reads from {PROFILE} through VFIO, in a guest with one CPU. It \
         polls, takes an interrupt for each completion, or sets the pointer to half of its queue. \
         Each figure is the median of {rounds} × {milliseconds} ms. The paper, Jiang's Interrupt \
         Support and Coalescing Enhancement for SPDK, simulates a Z-SSD; this is the profile nearest \
         to that."
    ));
    page.paragraph(&match slowdown {
        1 => "The guest runs under KVM, in real time.".into(),
        _ => format!(
            "Guest and drive are slowed {slowdown} times, which makes the emulated CPU that much \
             faster. Emulation costs 100 us or more for an I/O through the kernel, so 20 to 50 is \
             about a real CPU, and this is the slow end."
        ),
    });
    warnings.iter().for_each(|warning| _ = page.warning(warning));
    page.heading(&format!("Beside the paper, at depth {DEEPEST}"));
    page.table(&COMPARED, comparisons(curves));
    differences(plan, curves).iter().for_each(|text| _ = page.paragraph(text));
    for Curves { workload, points, .. } in curves {
        let chart = |title, y, of: fn(&Point) -> f64| {
            let chart = Chart::lines(title, Axis::log("queue depth"), y).low();
            MODES.iter().fold(chart, |chart, &mode| {
                let points = points.iter().filter(|point| point.wait == mode);
                chart.line(mode, points.map(|point| (point.iodepth.into(), of(point))))
            })
        };
        page.heading(workload);
        page.chart(chart("Throughput", Axis::linear("MB/s"), |it| it.bytes_per_second / 1e6));
        page.chart(chart("CPU", Axis::linear("% of a core").up_to(100.0), |it| {
            100.0 * it.cpu_share
        }));
        page.chart(chart("Interrupts", Axis::linear("per I/O"), |it| it.interrupts_per_io));
        let row = |it: &Point| {
            let figures = [
                it.iodepth.into(),
                it.iops,
                it.bytes_per_second / 1e6,
                100.0 * it.cpu_share,
                it.interrupts_per_io,
                it.median_latency_us,
            ];
            std::iter::once(it.wait.to_owned()).chain(figures.map(figure))
        };
        let header =
            ["wait", "depth", "IOPS", "MB/s", "CPU, %", "interrupts per I/O", "median latency, us"];
        page.table(&header, points.iter().map(row));
    }
    page.profile(PROFILE, drive);
    page
}

//! Measures the figures of docs/performance.md. Give names to run only some.

mod array;
#[path = "../../tests/common/mod.rs"]
mod common;
mod copy;
mod fair;
mod guest;
mod host;
mod lateness;
mod lockstep;
mod replay;
mod riofs;
mod scaling;
mod stalls;
mod tcp;
mod vhost_user;

use std::fmt::Debug;
use std::ops::RangeBounds;

const BENCHMARKS: &[(&str, fn())] = &[
    ("virtual", host::virtual_time),
    ("copy", copy::against_memcpy),
    ("real", lateness::at_half_load),
    ("stalls", stalls::own),
    ("threads", scaling::threads),
    ("ten-times", scaling::ten_times),
    ("idle", host::idle),
    ("memory", host::memory),
    ("replay", replay::speed_and_memory),
    ("fair", fair::scheduling),
    ("boot", guest::boot),
    ("guest", guest::against_qemu),
    ("polled", guest::polled),
    ("batched", guest::batched),
    ("spinning", guest::spinning),
    ("slowdown", guest::slowdown),
    ("real-drive", guest::real_drive),
    ("lockstep", lockstep::beside_the_real_clock),
    ("vhost-user", vhost_user::compare),
    ("tcp", tcp::compare),
    ("parity", array::parity),
    ("array", array::against_md),
    ("riofs", riofs::scaling),
];

fn main() {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    for (name, benchmark) in BENCHMARKS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("\n{name}");
            benchmark();
        }
    }
}

fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples = Vec::from_iter(samples);
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

fn show(what: &str, figure: f64) {
    println!("  {what:<62}{figure:>12.2}");
}

fn judge(what: &str, figure: f64, target: impl RangeBounds<f64> + Debug) {
    let verdict = if target.contains(&figure) { "met" } else { "MISSED" };
    println!("  {what:<62}{figure:>12.2}  {verdict} ({target:?})");
}

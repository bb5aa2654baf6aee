//! What a guest in virtual time costs the host.

use std::time::Instant;

use crate::common::*;
use crate::{judge, median, show};

const READS: u32 = 40_000;

/// The host's seconds for the boot, and for the reads alone.
fn time(clock: &str) -> [f64; 2] {
    let fio = "fio --name=job --filename=/dev/nvme0n1 --direct=1 --ioengine=libaio --rw=randread \
               --norandommap --ioscheduler=none --iodepth=32 --output=/dev/null --number_ios";
    // The first run of fio loads it, and the second shows what a run takes besides its reads.
    let script =
        format!("echo booted; {fio}=1; echo warm; {fio}=1; echo short; {fio}={READS}; echo long");
    let args = format!("run --timeout 5m --clock {clock} --precondition fill -- sh -c");
    let start = Instant::now();
    let mut guest = Running::start(flashrig(&args).arg(script));
    let [booted, warm, short, long] = ["booted", "warm", "short", "long"].map(|mark| {
        guest.await_text("stdout", mark);
        start.elapsed().as_secs_f64()
    });
    guest.wait().succeeded();
    [booted, (long - short) - (short - warm)]
}

pub(crate) fn beside_the_real_clock() {
    let pairs = [(); 3].map(|()| (time("virtual"), time("real")));
    let boots = pairs.map(|(own, real)| own[0] / real[0]);
    show("seconds to boot in virtual time", median(pairs.map(|pair| pair.0[0])));
    judge("over the real clock's", median(boots), ..3.0);
    let rates = pairs.map(|pair| f64::from(READS) / pair.0[1]);
    show("QD32: reads in a second of the host's, in virtual time", median(rates));
    judge("over the real clock's", median(pairs.map(|(own, real)| real[1] / own[1])), 0.5..);
}

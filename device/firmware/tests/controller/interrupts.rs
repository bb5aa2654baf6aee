//! When interrupts come. Each read here takes 2,280 ns, and the link lets one end every 1,280 ns.

use crate::host::*;

/// The times of the interrupts for five reads, with coalescing at three or after 100 us.
fn times(policy: &str, vector_configuration: u32) -> Vec<u64> {
    let mut host = Host::new(&[("interrupts.policy", policy)]);
    host.set_feature(8, 0x0102);
    host.set_feature(9, vector_configuration);
    assert_eq!(host.take_interrupts(), [0; 4]);
    (0..5).for_each(|_| _ = host.submit(1, Cmd::on(0x02, 0, 8)));
    let mut times = Vec::new();
    while host.step() {
        times.extend(host.take_interrupts().iter().map(|_| host.now.0));
    }
    assert_eq!(host.firmware.stats().interrupts, times.len() as u64);
    times
}

#[test]
fn coalescing_waits_for_the_threshold_or_the_time() {
    assert_eq!(times("nvme", 1), [4840, 106_120]);
}

#[test]
fn without_it_every_completion_interrupts() {
    assert_eq!(times("none", 1), [2280, 3560, 4840, 6120, 7400]);
    assert_eq!(times("nvme", 0x1_0001), times("none", 1));
}

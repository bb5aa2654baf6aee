//! Probing drives whose parallelism is known.

use flashrig_drive::{Driver, Nanos, Shape, VirtualClock};
use flashrig_fair::{Config, PROBE_BYTES, PROBE_DEPTH, probe};
use flashrig_firmware::Firmware;
use flashrig_firmware::profile::Builder;
use flashrig_flash::Precondition;

fn probed(profile: &str) -> Config {
    let profile = Builder::load(profile).unwrap().set("capacity", "1GiB").unwrap().build().unwrap();
    let mut firmware = Firmware::new(&profile, "test", false).unwrap();
    firmware.precondition(Precondition::Fill, 0, |_, _| {}).unwrap();
    let shape = Shape::new(PROBE_DEPTH, PROBE_BYTES);
    let mut drive = Driver::in_virtual_time(firmware, shape).unwrap();
    let config = probe(&mut drive, &mut VirtualClock::default(), Nanos::micros(20)).unwrap();
    println!("{config:?}");
    config
}

/// By Little's law no less than latency times throughput will do, and collisions add to that.
#[test]
fn the_depth_follows_the_drive() {
    for (profile, micros, per_micro) in [("p3700", 77.6, 0.459), ("optane-p4800x", 8.9, 0.55)] {
        let Config { depth, shelter, threshold, .. } = probed(profile);
        let least = micros * per_micro;
        assert!((least..3.0 * least).contains(&depth.requests.into()), "{profile}: {depth:?}");
        assert!(shelter.unwrap().depth.requests < depth.requests);
        let in_a_wake = f64::from(depth.requests).min(20.0 * per_micro) * 4096.0;
        assert!((threshold as f64 / in_a_wake - 1.0).abs() < 0.05, "{profile}: {threshold}");
    }
}

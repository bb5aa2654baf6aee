//! Volumes on the real firmware, in virtual time.

mod calls;
mod checker;
mod crashes;
mod hostile;

use flashrig_drive::Nanos;
use flashrig_firmware::profile::Builder;
use flashrig_ordered::rig::Rig;
use flashrig_ordered::{Layout, Volume};

/// Small drives, 5 µs away.
fn rig(drives: usize, settings: &[(&str, &str)]) -> Rig {
    let small = Builder::load("default").unwrap().set("capacity", "32MiB").unwrap();
    let builder = settings.iter().fold(small, |b, (key, value)| b.set(key, value).unwrap());
    Rig::new(&builder.build().unwrap(), drives, Nanos::micros(5)).unwrap()
}

fn layout(streams: u16, stripe: u32) -> Layout {
    let mut layout = Layout::default();
    (layout.streams, layout.stripe) = (streams, stripe);
    layout
}

fn format(rig: &Rig, streams: u16, stripe: u32) -> Volume {
    Volume::format(rig.connect(), rig.clock(), layout(streams, stripe)).unwrap()
}

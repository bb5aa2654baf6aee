//! RioFS on the ordered layer and the firmware, in virtual time.

mod format;
mod model;
mod operations;
mod paths;
mod power;

use flashrig_drive::Nanos;
use flashrig_firmware::profile::Builder;
use flashrig_ordered::rig::Rig;
use flashrig_ordered::{Layout, Volume};
use flashrig_riofs::{Attributes, Error, FileSystem, Ino, Order, Summary, check, mkfs};

const FILE: u32 = 0o100_644;
const DIRECTORY: u32 = 0o040_755;
const LINK: u32 = 0o120_777;

/// Drives of 16 MiB with a file system.
struct Bench(Rig);

impl Bench {
    fn new(drives: usize, streams: u16, settings: &[(&str, &str)]) -> Self {
        let small = [("capacity", "16MiB"), ("ftl.overprovision", "0.5"), ("pmr.size", "64KiB")];
        let profile = Builder::load("default").unwrap();
        let profile =
            small.iter().chain(settings).fold(profile, |it, (k, v)| it.set(k, v).unwrap());
        let this = Self(Rig::new(&profile.build().unwrap(), drives, Nanos::micros(5)).unwrap());
        this.mkfs(streams, false).unwrap();
        this
    }

    fn mkfs(&self, streams: u16, force: bool) -> Result<(), Error> {
        let mut layout = Layout::default();
        (layout.streams, layout.force) = (streams, force);
        mkfs(self.0.connect(), self.0.clock(), layout)
    }

    fn volume(&self) -> Result<Volume, Error> {
        Ok(Volume::setup(self.0.connect(), self.0.clock())?.0)
    }

    fn mount(&self) -> FileSystem {
        FileSystem::mount(self.volume().unwrap(), Order::Rio).unwrap()
    }

    fn check(&self) -> Result<Summary, Error> {
        check(self.volume()?)
    }
}

fn create(fs: &mut FileSystem, dir: Ino, name: &str, mode: u32) -> Result<Ino, Error> {
    let target = if mode == LINK { name.as_bytes() } else { &[] };
    let stat =
        fs.create(dir, name.as_bytes(), Attributes { mode, ..Default::default() }, target)?;
    Ok(stat.attributes.ino)
}

fn fsync(fs: &mut FileSystem, ino: Ino) {
    fs.fsync(ino).and_then(|ticket| fs.wait(ticket)).unwrap();
}

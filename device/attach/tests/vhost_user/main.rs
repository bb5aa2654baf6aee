//! The virtio disk from a front end's side, with literal numbers.

mod front_end;
mod hostile;
mod life_cycle;
mod messages;
mod requests;

use std::path::PathBuf;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use flashrig_attach::{Remote, Runner};
use flashrig_firmware::profile::Builder;
use flashrig_firmware::{Firmware, Stats};
use tempfile::TempDir;

/// A drive of 64 MiB, on a thread of its own.
struct Server {
    remote: Remote,
    runner: Option<JoinHandle<()>>,
    dir: TempDir,
}

impl Server {
    fn start(profile: &str, settings: &[(&str, &str)]) -> Self {
        let builder = Builder::load(profile).unwrap().set("capacity", "64MiB").unwrap();
        let builder = settings.iter().fold(builder, |b, (key, value)| b.set(key, value).unwrap());
        let drive = Firmware::new(&builder.build().unwrap(), "serial-0", true).unwrap();
        let (mut runner, dir) = (Runner::new(vec![drive], 1).unwrap(), TempDir::new().unwrap());
        runner.serve_vhost_user(0, &dir.path().join("disk")).unwrap();
        Self { remote: runner.remote(), runner: Some(thread::spawn(move || runner.run())), dir }
    }

    fn socket(&self) -> PathBuf {
        self.dir.path().join("disk")
    }

    fn with_drive<T: Send + 'static>(&self, call: fn(&mut Firmware) -> T) -> T {
        self.remote.call(move |runner| call(&mut runner.drives()[0])).expect("the runner has died")
    }

    fn cut_power(&self) {
        self.with_drive(|drive| drive.power_cut(0)).unwrap();
    }

    fn stats(&self) -> Stats {
        self.with_drive(|drive| drive.stats())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.remote.stop();
        let ended = self.runner.take().unwrap().join();
        assert!(ended.is_ok() || thread::panicking(), "the runner panicked");
    }
}

#[track_caller]
fn eventually<T>(mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(result) = check() {
            return result;
        }
        assert!(start.elapsed() < Duration::from_secs(60), "waited in vain");
        thread::sleep(Duration::from_micros(100));
    }
}

fn pattern(seed: u64, bytes: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

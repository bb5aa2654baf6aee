//! `--state`: killed processes, and folders that must be refused.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use flashrig_drive::{Drive, Driver, Nanos, Shape};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;
use rustix::process::Signal;

use crate::common::*;

const PAGES: usize = 1024;
const DEPTH: usize = 16;
const SMALL: &str =
    "--profile ram --capacity 4MiB --set ftl.overprovision=0.5 --set geometry.pages=16";

fn page(stamp: u32) -> Vec<u8> {
    stamp.to_le_bytes().repeat(1024)
}

fn submit(drive: &mut impl Drive, tag: usize, opcode: IoOpcode, page: usize) {
    let bytes = if opcode == IoOpcode::FLUSH { 0 } else { 4096 };
    drive.submit(tag as u16, Command::on_blocks(opcode, page as u64 * 8, 8), bytes);
    drive.poll(Nanos::ZERO, Nanos::ZERO).unwrap();
}

fn await_all(drive: &mut impl Drive, commands: usize) {
    for _ in 0..commands {
        let mut reap = || (0..200).find_map(|_| drive.reap(Nanos::ZERO).unwrap().or_else(give_way));
        assert!(eventually("a completion", &mut reap).status.is_success());
    }
}

fn give_way<T>() -> Option<T> {
    std::thread::yield_now();
    None
}

/// Kills the firmware under load again and again. Each page has the stamps that it may hold.
fn kill_under_load(cache: &str, rounds: u32, flushes: bool) -> Result<(), String> {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("drive");
    let args = format!("{SMALL} {cache} --precondition steady --state {}/s", dir.path().display());
    let (mut random, mut allowed, mut stamp) =
        (fastrand::Rng::with_seed(1), vec![vec![0]; PAGES], 0);
    for round in 0..rounds {
        // This one dies while it makes or recovers the drive.
        let starting = Running::start(flashrig(&format!("serve {args} --vfio-user")).arg(&socket));
        std::thread::sleep(Duration::from_micros(random.u64(..8000)));
        drop(starting);

        let server = serve(&socket, &args);
        let mut drive = Driver::connect(&socket, Shape::new(DEPTH as u16, 4096)).unwrap();
        for first in (0..PAGES).step_by(DEPTH) {
            (0..DEPTH).for_each(|tag| submit(&mut drive, tag, IoOpcode::READ, first + tag));
            await_all(&mut drive, DEPTH);
            for (tag, allowed) in allowed[first..][..DEPTH].iter_mut().enumerate() {
                let mut data = vec![0; 4096];
                drive.read_buffer(tag as u16, &mut data);
                allowed.retain(|&stamp| page(stamp) == data);
                if allowed.is_empty() {
                    return Err(format!("round {round}: page {} is lost", first + tag));
                }
            }
        }
        for batches_left in (0..random.u32(1..60)).rev() {
            let pages = random.choose_multiple(0..PAGES, DEPTH);
            for (tag, &number) in pages.iter().enumerate() {
                stamp += 1;
                allowed[number].push(stamp);
                drive.write_buffer(tag as u16, &page(stamp));
                submit(&mut drive, tag, IoOpcode::WRITE, number);
            }
            if batches_left > 0 {
                await_all(&mut drive, DEPTH);
                if flushes {
                    submit(&mut drive, 0, IoOpcode::FLUSH, 0);
                    await_all(&mut drive, 1);
                }
                pages.iter().for_each(|&n| allowed[n] = vec![*allowed[n].last().unwrap()]);
            }
        }
        server.signal(Signal::KILL);
    }
    Ok(())
}

#[test]
fn kill_9_loses_no_flushed_or_protected_write() {
    let rounds = std::env::var("FLASHRIG_SEEDS").map_or(30, |seeds| seeds.parse().unwrap());
    let cache = "--set cache.size=256KiB --set cache.retain=0.5";
    kill_under_load(cache, rounds, true).unwrap();
    kill_under_load(&format!("{cache} --set cache.protected=true"), rounds, false).unwrap();
    assert!(kill_under_load(cache, rounds, false).unwrap_err().contains("is lost"));
}

fn contents(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = dir.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match path.is_dir() {
        true => contents(&path),
        false => [(path.clone(), fs::read(path).unwrap())].into(),
    };
    paths.flat_map(read).collect()
}

fn bench(state: &Path, args: &str) -> Ended {
    run(flashrig(&format!("bench --json --drives 2 --ios 300 {args} --state")).arg(state))
}

#[test]
fn a_drive_comes_back_with_its_profile() {
    let dir = tempfile::tempdir().unwrap();
    bench(dir.path(), &format!("{SMALL} --set nand.read=33us --precondition fill")).succeeded();
    for clock in ["real", "virtual"] {
        let result = bench(dir.path(), &format!("--clock {clock}")).json();
        assert!(number(&result["read_latency_us"]["p50"]) >= 33.1, "{result}");
    }
}

#[test]
fn a_wrong_folder_is_refused_by_name_and_left_as_it_was() {
    let refused = |state: &Path, args: &str, cause: &str| {
        let (before, ended) = (contents(state), bench(state, args));
        let names_it =
            ended.stderr.contains(state.to_str().unwrap()) && ended.stderr.contains(cause);
        assert!(ended.status == Some(2) && names_it, "{cause}: {ended:?}");
        assert!(contents(state) == before);
    };
    type Damage = fn(&mut Vec<u8>);
    let damages: [(&str, Damage, &str); 6] = [
        ("drive1/data", |bytes| bytes.truncate(100), "data is truncated"),
        ("drive1/data", |bytes| bytes[9] ^= 1, "data is damaged"),
        ("drive0/pmr", Vec::clear, "pmr is truncated"),
        ("drive0/controller", |bytes| bytes[0] ^= 1, "controller is damaged"),
        ("drive0/profile.toml", |bytes| bytes.truncate(13), "profile.toml is damaged"),
        ("drive0/header", |bytes| bytes[8] = 2, "of version 2"),
    ];
    let [dir, other] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let state = dir.path();
    bench(state, &format!("{SMALL} --rw randwrite")).succeeded();
    for (name, damage, cause) in damages {
        let whole = fs::read(state.join(name)).unwrap();
        let mut damaged = whole.clone();
        damage(&mut damaged);
        fs::write(state.join(name), damaged).unwrap();
        refused(state, "", cause);
        fs::write(state.join(name), whole).unwrap();
    }
    refused(state, "--capacity 8MiB", "not capacity 8388608");
    let _holder = serve(&other.path().join("socket"), &format!("--state {}", state.display()));
    refused(state, "", "is locked");

    let foreign = tempfile::tempdir().unwrap();
    fs::write(foreign.path().join("thesis.tex"), "text").unwrap();
    refused(foreign.path(), "", "thesis.tex");
}

/// The archive is a folder as a release wrote it, and must never be made anew.
#[test]
fn a_folder_of_version_1_opens_whole() {
    let [state, dir] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/host/fixtures/state-v1.tar.gz");
    run(std::process::Command::new("tar").args(["-xzf", archive, "-C"]).arg(state.path()))
        .succeeded();
    let [socket, control] = ["drive", "control"].map(|name| dir.path().join(name));
    let _server = serve(
        &socket,
        &format!("--state {} --control {}", state.path().display(), control.display()),
    );

    let mut drive = Driver::connect(&socket, Shape::new(2, 4096)).unwrap();
    (0..2).for_each(|tag| submit(&mut drive, tag, IoOpcode::READ, 2 + tag));
    await_all(&mut drive, 2);
    let mut starts = [[0; 4]; 2];
    (0..).zip(&mut starts).for_each(|(tag, start)| drive.read_buffer(tag, start));
    assert_eq!((drive.info().capacity, starts), (1 << 20, [[166, 175, 88, 50], [0; 4]]));
    let ask = |args| ctl(&control, args).json()["drives"][0].take();
    assert_eq!((&ask("map 16")["block"], &ask("wear")["mean"]), (&27.into(), &1.8203125.into()));
    assert_eq!(ask("latency")["mean_read_us"]["media"], 33.0);
    assert!(fs::read(state.path().join("drive0/pmr")).unwrap().starts_with(b"in the PMR"));
}

#[test]
fn a_file_that_fails_under_its_mapping_ends_the_firmware_with_a_message() {
    let dir = tempfile::tempdir().unwrap();
    let [socket, state] = ["drive", "state"].map(|name| dir.path().join(name));
    let server =
        serve(&socket, &format!("{SMALL} --precondition fill --state {}", state.display()));
    let mut drives = [Driver::connect(&socket, Shape::new(1, 4096)).unwrap()];
    // To a mapping, that is the same as a disk that cannot supply a page.
    fs::write(state.join("drive0/handles"), "").unwrap();
    let mut load = flashrig_workload::Load::default();
    load.limit = flashrig_workload::Limit::Commands(10);
    assert!(load.run(&mut drives, &mut flashrig_drive::RealClock::default()).is_err());
    let ended = server.wait();
    assert!(ended.status == Some(1) && ended.stderr.contains("disk is full or has"), "{ended:?}");
}

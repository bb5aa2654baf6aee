//! Single promises: what an fsync commits, limits, and a full volume.

use std::collections::VecDeque;

use flashrig_drive::Nanos;
use flashrig_firmware::profile::Builder;
use flashrig_ordered::rig::{Crash, Rig};
use flashrig_riofs::{Attributes, Change, Error, FileSystem, Ino, Order, ROOT};
use rustix::io::Errno;

use crate::{Bench, DIRECTORY, FILE, LINK, create, fsync};

fn after_a_cut(bench: &Bench) -> FileSystem {
    bench.0.crash(Crash::All, 0);
    bench.mount()
}

fn contents(fs: &mut FileSystem, ino: Ino) -> Vec<u8> {
    fs.read(ino, 0, usize::MAX).unwrap()
}

#[test]
fn an_fsync_commits_its_own_file_and_its_path_only() {
    let bench = Bench::new(1, 4, &[]);
    let mut fs = bench.mount();
    let dir = create(&mut fs, ROOT, "dir", DIRECTORY).unwrap();
    let [own, other] = ["own", "other"].map(|name| create(&mut fs, dir, name, FILE).unwrap());
    for ino in [own, other] {
        fs.write(ino, 0, b"text").unwrap();
    }
    fsync(&mut fs, own);

    let mut fs = after_a_cut(&bench);
    assert_eq!(fs.lookup(dir, b"own").unwrap().attributes.ino, own);
    assert_eq!(contents(&mut fs, own), b"text");
    assert_eq!(fs.lookup(dir, b"other").unwrap_err(), Errno::NOENT.into());
}

#[test]
fn of_versions_in_several_journals_the_latest_wins() {
    let bench = Bench::new(1, 4, &[]);
    let mut fs = bench.mount();
    let file = create(&mut fs, ROOT, "file", FILE).unwrap();
    // The sixth is in the second journal, and older ones in the third and fourth.
    for version in 1..=6 {
        fs.write(file, 0, &[version]).unwrap();
        fsync(&mut fs, file);
    }
    bench.0.crash(Crash::All, 0);
    assert_eq!(bench.check().unwrap().replayed, 6);
    assert_eq!(contents(&mut bench.mount(), file), [6]);
}

/// Appends with fsync a second, in the drive's time, with so many files' fsyncs in flight.
fn append_rate(order: Order, files: usize) -> f64 {
    const APPENDS: usize = 2000;
    let profile = Builder::load("970-pro").unwrap().set("capacity", "2GiB").unwrap();
    let bench = Bench(Rig::new(&profile.build().unwrap(), 1, Nanos::ZERO).unwrap());
    bench.mkfs(24, false).unwrap();
    let mut fs = FileSystem::mount(bench.volume().unwrap(), order).unwrap();
    let inodes =
        Vec::from_iter((0..files).map(|n| create(&mut fs, ROOT, &n.to_string(), FILE).unwrap()));
    let (start, mut tickets) = (bench.0.now(), VecDeque::new());
    for (number, &ino) in inodes.iter().cycle().take(APPENDS).enumerate() {
        if tickets.len() == files {
            fs.wait(tickets.pop_front().unwrap()).unwrap();
        }
        fs.write(ino, (number / files * 4096) as u64, &[1; 4096]).unwrap();
        tickets.push_back(fs.fsync(ino).unwrap());
    }
    tickets.into_iter().for_each(|ticket| fs.wait(ticket).unwrap());
    APPENDS as f64 * 1e9 / (bench.0.now().0 - start.0) as f64
}

#[test]
fn rio_waits_for_one_flush_where_the_baseline_waits_for_three() {
    for files in [1, 4, 16] {
        let [rio, synchronous] = [Order::Rio, Order::Synchronous].map(|it| append_rate(it, files));
        println!("{files} files: {rio:.0} fsyncs a second against {synchronous:.0}");
        assert!((2.0..3.1).contains(&(rio / synchronous)));
    }
}

#[test]
fn a_full_volume_refuses_growth_but_takes_overwrites() {
    let bench = Bench::new(1, 4, &[]);
    let mut fs = bench.mount();
    let (file, room) = (create(&mut fs, ROOT, "big", FILE).unwrap(), fs.usage().free_blocks * 4096);
    let mut size = 0;
    let refusal = loop {
        match fs.write(file, size, &vec![1; 300_000]) {
            Ok(bytes) => size += bytes as u64,
            Err(error) => break error,
        }
    };
    assert_eq!((refusal, size), (Errno::NOSPC.into(), room));
    for offset in (0..size).step_by(1 << 20) {
        let bytes = (size - offset).min(1 << 20) as usize;
        assert_eq!(fs.write(file, offset, &vec![2; bytes]), Ok(bytes));
    }
    fsync(&mut fs, file);

    let mut fs = after_a_cut(&bench);
    assert!(contents(&mut fs, file) == vec![2; size as usize]);
    fs.hold(file).unwrap();
    fs.remove(ROOT, b"big", false).unwrap();
    assert_eq!((fs.usage().free_blocks, fs.read(file, 7, 1)), (0, Ok(vec![2])));
    fs.release(file, 1);
    assert_eq!(fs.usage().free_blocks * 4096, room);
}

#[test]
fn the_most_names_and_extents_fit_a_checkpoint() {
    let bench = Bench::new(1, 4, &[]);
    let mut fs = bench.mount();
    let file = create(&mut fs, ROOT, "sparse", FILE).unwrap();
    let promised = fs.usage().free_files;
    let made =
        (0..).take_while(|n| create(&mut fs, ROOT, &format!("{n:016}"), FILE).is_ok()).count();
    assert_eq!(made as u64, promised);
    assert_eq!(create(&mut fs, ROOT, &"n".repeat(255), FILE), Err(Errno::NOSPC.into()));
    assert_eq!(fs.rename((ROOT, b"sparse"), (ROOT, &[b'n'; 255])), Err(Errno::NOSPC.into()));
    let extents = (0..).take_while(|n| fs.write(file, n * 8192, b"x").is_ok()).count();
    // Checkpoints that are added to the snapshot fill its area, until a new one is due.
    for round in 0..40 {
        fs.change(file, Change { uid: Some(round), ..Change::default() }).unwrap();
        fs.unmount().unwrap();
        fs = bench.mount();
    }
    assert_eq!(fs.stat(file).unwrap().attributes.uid, 39);
    fs.unmount().unwrap();
    let summary = bench.check().unwrap();
    assert_eq!((summary.files, summary.used_blocks), (promised + 1, extents as u64));
}

#[test]
fn names_that_a_crash_brings_back_still_fit_a_checkpoint() {
    let bench = Bench::new(1, 4, &[]);
    let mut fs = bench.mount();
    let link = Attributes { mode: LINK, ..Attributes::default() };
    for round in 0..4 {
        // None of these removals is committed by the fsyncs below.
        let old = Vec::from_iter(fs.list(ROOT, 2).unwrap().map(|entry| entry.1.to_vec()));
        old.iter().for_each(|name| fs.remove(ROOT, name, false).unwrap());
        for number in 0.. {
            let name = format!("{round}-{number}");
            let Ok(link) = fs.create(ROOT, name.as_bytes(), link, &[b't'; 3000]) else { break };
            fsync(&mut fs, link.attributes.ino);
        }
        fs = after_a_cut(&bench);
    }
}

#[test]
fn holes_reach_to_the_largest_offset() {
    let bench = Bench::new(1, 4, &[]);
    let mut fs = bench.mount();
    let (file, last) = (create(&mut fs, ROOT, "sparse", FILE).unwrap(), i64::MAX as u64 - 1);
    assert_eq!(fs.write(file, last, b"ab"), Err(Errno::FBIG.into()));
    fs.write(file, last, b"a").unwrap();
    fs.write(file, 4096, &[1; 8192]).unwrap();
    for _ in ["in memory", "stored"] {
        let found = [(0, true), (4097, false), (12288, true), (last, false), (last + 1, true)]
            .map(|(offset, to_data)| fs.seek(file, offset, to_data).ok());
        assert_eq!(found, [Some(4096), Some(12288), Some(last - 4094), Some(last + 1), None]);
        assert_eq!(fs.read(file, last - 1, 9).unwrap(), b"\0a");
        assert_eq!(fs.stat(file).unwrap().blocks, 3);
        fsync(&mut fs, file);
        fs = after_a_cut(&bench);
    }
    fs.change(file, Change { size: Some(5000), ..Change::default() }).unwrap();
    fsync(&mut fs, file);
    assert_eq!(after_a_cut(&bench).stat(file).unwrap().blocks, 1);
}

#[test]
fn after_a_failure_no_fsync_succeeds() {
    let bench = Bench::new(1, 4, &[]);
    let mut fs = bench.mount();
    let file = create(&mut fs, ROOT, "file", FILE).unwrap();
    bench.0.crash(Crash::All, 0);
    for _ in 0..2 {
        let outcome = fs.fsync(file).and_then(|ticket| fs.wait(ticket));
        assert!(matches!(outcome, Err(Error::Failed(_))), "{outcome:?}");
    }
}

//! `ordered` and `experiment rio`, with real target processes.

#[path = "../../../guest-tools/ordered/tests/volume/checker.rs"]
#[allow(dead_code, reason = "the library's own tests use more of it")]
mod checker;

use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use flashrig_drive::RealClock;
use flashrig_ordered::{BLOCK, Error, Flags, Member, Volume, open_drive};
use serde_json::Value;

use self::checker::History;
use crate::common::*;

struct Target {
    process: Option<Running>,
    state: PathBuf,
    port: u16,
}

impl Target {
    fn new(dir: &Path, name: &str) -> Self {
        let mut target = Self { process: None, state: dir.join(name), port: 0 };
        target.kill_and_restart();
        target
    }

    fn kill_and_restart(&mut self) {
        self.process = None;
        let small = "--capacity 128MiB --set pmr.size=16KiB --set cache.retain=0.3";
        let mut command = flashrig(&format!("serve {small} --tcp {} --state", self.port));
        let process = self.process.insert(Running::start(command.arg(&self.state)));
        process.await_text("stdout", "\n");
        self.port = process.written("stdout").split(' ').nth(7).unwrap().parse().unwrap();
    }

    fn name(&self) -> String {
        format!("tcp://127.0.0.1:{}", self.port)
    }
}

fn ordered(action: &str, drives: &[String]) -> Ended {
    run(flashrig(&format!("ordered {action}")).args(drives))
}

fn open(drives: &[String]) -> Vec<Member> {
    drives.iter().map(|name| open_drive(name).unwrap()).collect()
}

#[test]
fn a_prefix_survives_kill_9_of_one_of_two_targets() {
    let dir = tempfile::tempdir().unwrap();
    let mut targets = ["a", "b"].map(|name| Target::new(dir.path(), name));
    let drives = targets.each_ref().map(Target::name);
    ordered("format --streams 3 --stripe 8k", &drives).succeeded();
    let setup = |drives| Volume::setup(drives, RealClock::default()).unwrap().0;
    let (mut history, mut random) = (History::new(&setup(open(&drives)), 8192), Rng::with_seed(1));
    let mut erased = 0;
    for round in 0..6 {
        let mut volume = setup(history.tap(open(&drives)));
        let mut write = |history: &mut History, volume: &mut Volume| {
            (0..random.usize(20..40)).for_each(|_| history.step(volume, &mut random).unwrap());
        };
        write(&mut history, &mut volume);
        targets[round % 2].kill_and_restart();
        // The initiator lives through it, lives until the next kill, or dies with the target.
        if round % 3 < 2 {
            write(&mut history, &mut volume);
            history.sync(&mut volume).unwrap();
            assert!(volume.counters().repairs > 0);
        }
        if round % 3 == 1 {
            write(&mut history, &mut volume);
            targets[round % 2].kill_and_restart();
        }
        drop(volume);
        let recovered = ordered("recover", &drives).json();
        let streams = recovered["streams"].as_array().unwrap();
        erased += streams.iter().map(|it| it["erased"].as_array().unwrap().len()).sum::<usize>();
        history.judge(&mut open(&drives), &mut RealClock::default(), None).unwrap();
    }
    assert!(erased > 0);
}

#[test]
fn inspect_leaves_a_volume_to_its_user_and_recover_takes_it_over() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("drive");
    let (_pcie, tcp) = (serve(&socket, "--capacity 64MiB"), Target::new(dir.path(), "a"));
    let drives = [socket.display().to_string(), tcp.name()];
    for (action, drives, cause) in [
        ("inspect", &drives[..], "ordered format"),
        ("format --stripe 1000", &drives[..], "multiple of 4 KiB"),
        ("format --streams 500", &drives[1..], "too small a PMR"),
        ("format", &[tcp.name() + "/1"], "has 1 drives"),
        ("format", &["tcp://nowhere".into()], "such as tcp://"),
        ("format", &["/dev/null".into()], "no NVMe namespace"),
    ] {
        let ended = ordered(action, drives);
        assert!(ended.status == Some(2) && ended.stderr.contains(cause), "{ended:?}");
    }
    assert_eq!(ordered("format", &drives).json()["capacity"], (128 << 20) - (128 << 10));
    assert!(ordered("recover", &drives[1..]).stderr.contains("has 2 drives"));

    let drives = &drives[1..];
    assert_eq!(ordered("format", drives).status, Some(2));
    ordered("format --force", drives).succeeded();
    let (mut volume, _) = Volume::setup(open(drives), RealClock::default()).unwrap();
    let mut write = |block: usize, flags| {
        volume.submit(1, (block * BLOCK) as u64, &[1; BLOCK], flags).and_then(|it| volume.wait(it))
    };
    write(0, Flags::FLUSH).and_then(|()| write(2, Flags::END)).unwrap();
    let stream = ordered("inspect", drives).json()["streams"][1].take();
    assert!(stream["groups"] == 1 && stream["erased"][0]["offset"] == 8192, "{stream}");
    write(4, Flags::END).unwrap();
    assert_eq!(ordered("recover", drives).json()["streams"][1]["groups"], 3);
    assert!(matches!(write(6, Flags::END), Err(Error::Failed(why)) if why.contains("by another")));
}

/// The figures in real time depend on the machine, so only their counts are checked.
#[test]
fn the_experiment_has_rio_near_orderless_and_ahead_of_the_rest() {
    let out = tempfile::tempdir().unwrap();
    run(flashrig("experiment rio --quick --out").arg(out.path())).succeeded();
    let results = fs::read(out.path().join("results.json")).unwrap();
    let results: Value = serde_json::from_slice(&results).unwrap();
    let runs = results["throughput"].as_array().unwrap();
    assert_eq!(runs.len(), 2 * 2 * 4 * 5);
    for run in runs.chunks(5) {
        let [orderless, synchronous, horae, rio, _] =
            [0, 1, 2, 3, 4].map(|mode| number(&run[mode]["bytes_per_second"]));
        assert!((0.9..1.05).contains(&(rio / orderless)), "{run:?}");
        if run[0]["threads"] == 1 && run[0]["write_bytes"] == 4096 {
            assert!(rio > horae * 1.5 && horae > synchronous, "{run:?}");
            assert!(run[0]["profile"] != "970-pro" || rio > synchronous * 10.0, "{run:?}");
        }
    }
    let commands = |index: usize| number(&results["cpu"][index]["commands_per_mib"]);
    assert!(commands(13) < 17.0 && commands(14) >= 256.0);
    for recovery in &results["recovery"].as_array().unwrap()[..2] {
        assert!(number(&recovery["milliseconds"][0]) < 180.0, "{recovery}");
    }
    assert!(number(&results["recovery"][0]["erased_blocks"][0]) > 100.0);
}

//! `ctl` and its socket.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use crate::common::*;

#[test]
fn ctl_reads_sets_and_refuses() {
    let dir = tempfile::tempdir().unwrap();
    let control = dir.path().join("control");
    let args = format!("--drives 2 --control {}", control.display());
    let _server = serve(&dir.path().join("drive"), &args);
    assert_eq!(control.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    // A client that says nothing, one that says too much and one that talks nonsense.
    let [_silent, mut endless, mut wrong] =
        [(); 3].map(|()| UnixStream::connect(&control).unwrap());
    assert!((0..10_000).any(|_| endless.write_all(&[b'['; 4096]).is_err()));
    wrong.write_all(b"\xff\n{\"version\":2,\"command\":\"stats\"}\n").unwrap();
    let replies: Vec<_> = BufReader::new(wrong).lines().take(2).flatten().collect();
    assert!(replies[0].contains("not understand") && replies[1].contains("version 1, not 2"));

    assert_eq!(ctl(&control, "stats").json()["drives"][1]["writes"], 0);
    let set = ctl(&control, "set NAND.read=0.07ms --drive 1").json();
    assert_eq!(set["drives"], serde_json::json!([{"nand.read": "70us"}]));
    assert_eq!(ctl(&control, "power-cut --seed 9").json()["drives"][1]["seed"], 9);
    let mistakes = [
        ("set nand.raed=1us", "did you mean nand.read"),
        ("set nand.read=5", "not a duration"),
        ("set capacity=1GiB", "cannot change while the drive runs"),
        ("stats --drive 2", "no drive 2"),
    ];
    for (args, cause) in mistakes {
        let ended = ctl(&control, args);
        assert!(ended.status == Some(2) && ended.stderr.contains(cause), "{ended:?}");
    }
    assert!(ctl(&dir.path().join("absent"), "stats").stderr.contains("with --control"));
}

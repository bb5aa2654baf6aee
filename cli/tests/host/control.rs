//! `ctl` and its socket.

use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use flashrig_drive::{Driver, RealClock, Shape};
use flashrig_fuzz::{mutate_text, pick};
use flashrig_workload::{Limit, Load};
use serde_json::Value;

use crate::common::*;

/// Sends a few lines, and returns the replies.
pub(crate) fn exchange(socket: &Path, lines: &[u8]) -> Vec<Value> {
    let mut stream = UnixStream::connect(socket).unwrap();
    // The server hangs up on a line that is too long.
    let _ = stream.write_all(lines).and_then(|()| stream.shutdown(Shutdown::Write));
    let replies = BufReader::new(stream).lines().map_while(Result::ok);
    replies.map(|line| serde_json::from_str(&line).unwrap()).collect()
}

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

#[test]
fn ctl_shows_mappings_wear_dies_and_where_reads_spend_their_time() {
    let dir = tempfile::tempdir().unwrap();
    let [socket, control] = ["drive", "control"].map(|name| dir.path().join(name));
    let _server = serve(
        &socket,
        &format!("--capacity 64MiB --precondition steady --control {}", control.display()),
    );
    let mut load = Load::default();
    (load.read_percent, load.limit) = (50, Limit::Commands(4000));
    let mut drives = [Driver::connect(&socket, Shape::new(16, 4096)).unwrap()];
    let report = load.run(&mut drives, &mut RealClock::default()).unwrap();
    let ask = |args: &str| ctl(&control, args).json()["drives"][0].take();

    let latency = ask("latency");
    let part = |name: &str| number(&latency["mean_read_us"][name]);
    let sum: f64 = ["firmware", "queueing", "gc_wait", "media", "transfer"].map(part).iter().sum();
    assert!(
        (sum - part("total")).abs() < 1e-6 && part("total") < report.reads.mean() / 1e3,
        "{latency}"
    );
    assert!(part("gc_wait") > 100.0 && (40.0..=50.0).contains(&part("media")), "{latency}");
    assert!(number(&ask("dies")["dies"][15]["gc_seconds"]) > 0.0);
    let wear = ask("wear");
    let blocks = wear["erase_counts"].as_array().unwrap().iter().map(|row| number(&row["blocks"]));
    assert!(blocks.sum::<f64>() == number(&ask("stats")["blocks"]) && number(&wear["mean"]) > 1.0);
    let place = eventually("the cache to drain", || {
        Some(ask("map 800")).filter(|at| at["place"] == "flash")
    });
    assert!(number(&place["channel"]) < 8.0 && number(&place["page"]) < 32.0);
    assert!(ctl(&control, "map 131072").stderr.contains("the last is 131071"));
    assert_eq!(ask("reset-stats")["reads"], 0);
}

#[test]
fn fuzz_control_socket() {
    const REQUESTS: [&str; 9] = [
        r#""stats""#,
        r#""map","lba":800"#,
        r#""dies","drive":1"#,
        r#""power-cut","seed":9"#,
        r#""set","settings":[["nand.read","70us"],["link.bandwidth","3.2GB/s"]]"#,
        r#""set","settings":[["nand.read_spread","0.5"],["gc.dwpd","3"]]"#,
        r#""set","vector":1,"settings":[["interrupts.threshold","8"]]"#,
        r#""set","settings":[["arbitration.weights","7=300 9=50"]]"#,
        r#""set","settings":[["faults.rules","op=read lba=0-7 every=2 delay=5ms"]]"#,
    ];
    const WORDS: [&str; 12] = [
        "wear",
        "latency",
        "reset-stats",
        "null",
        "drive",
        "vector",
        "h",
        "ns",
        "[",
        "{\"a\":",
        "\\ud800",
        "\\u0000",
    ];
    let dir = tempfile::tempdir().unwrap();
    let control = dir.path().join("control");
    let args =
        format!("--drives 2 --capacity 64MiB --precondition fill --control {}", control.display());
    let server = serve(&dir.path().join("drive"), &args);
    flashrig_fuzz::run(500, |random| {
        let mut request = Vec::from(pick(random, &REQUESTS));
        if random.u8(..4) > 0 {
            mutate_text(random, &mut request, &WORDS);
        }
        let mut line = [br#"{"version":1,"command":"#, &request[..], b"}"].concat();
        if random.u8(..4) == 0 {
            mutate_text(random, &mut line, &WORDS);
        }
        // Each line has a reply, and too many would fill the socket while nobody reads it.
        line.retain(|&byte| byte != b'\n' || random.u8(..16) == 0);
        let replies = exchange(&control, &line);
        assert!(!server.written("stderr").contains("panicked"), "{}", server.written("stderr"));
        assert!(replies.iter().all(|reply| reply.get("failed").is_none()), "{replies:?}");
        assert!(line.is_empty() || !replies.is_empty(), "no reply");
        replies.iter().any(|reply| reply.get("result").is_some())
    });
    assert!(server.memory_kib() < 256 << 10);
}

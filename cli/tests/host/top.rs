//! `top`, into a pipe and on a terminal.

use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use flashrig_drive::{Driver, RealClock, Shape};
use flashrig_workload::{Limit, Load};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::common::*;

/// A firmware process, its drive's socket and its control socket.
fn firmware(args: &str) -> (TempDir, Running, [PathBuf; 2]) {
    let dir = tempfile::tempdir().unwrap();
    let [drive, control] = ["drive", "control"].map(|name| dir.path().join(name));
    let server = serve(&drive, &format!("--capacity 64MiB --control {} {args}", control.display()));
    (dir, server, [drive, control])
}

#[test]
fn frames_follow_a_load_a_reset_and_the_firmwares_end() {
    let (_dir, server, [drive, control]) = firmware("--drives 2 --precondition fill --slowdown 4");
    let mut top = Running::start(flashrig("top --interval 100ms").arg(&control));
    top.await_text("stdout", "drive 1 GC% by die: 0 0");

    let mut load = Load::default();
    load.limit = Limit::Commands(2000);
    let mut drives = [Driver::connect(&drive, Shape::new(1, 4096)).unwrap()];
    load.run(&mut drives, &mut RealClock::default()).unwrap();
    top.await_text("stdout", "firmware 1.00, queueing 0, GC wait 0, media 50.0, transfer 6.28");
    let frames = || top.written("stdout").matches("irq/s").count();
    let idle = frames() + 2;
    eventually("a frame after the load", || (frames() >= idle).then_some(()));
    ctl(&control, "reset-stats").succeeded();
    top.await_text("stdout", "the counters were reset");
    server.signal(Signal::TERM);
    let ended = top.wait().succeeded();
    assert!(ended.stderr.contains("the firmware has ended"), "{ended:?}");

    // Each rate times its frame's share of the drive's clock adds up to the reads.
    let (mut clock, mut reads) = ([0.0; 2], 0.0);
    for line in ended.stdout.lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["drive", "time", seconds, ..] => clock = [clock[1], seconds.parse().unwrap()],
            ["0", rate, ..] => reads += rate.parse().unwrap_or(0.0) * (clock[1] - clock[0]),
            ["1", rate, ..] => assert!(["0", "-"].contains(&rate), "{line}"),
            _ => {}
        }
    }
    assert!((1850.0..2150.0).contains(&reads), "{reads}");
}

#[test]
fn a_count_or_a_closed_pipe_ends_it_and_wrong_calls_are_refused() {
    let (_dir, _server, [_, control]) = firmware("");
    let ended = run(flashrig("top --interval 10ms --count 3").arg(&control)).succeeded();
    assert_eq!(ended.stdout.matches("irq/s").count(), 3);
    let mut piped = Command::new("sh");
    piped.args(["-c", "\"$0\" top --interval 10ms \"$1\" | head -n 1"]);
    let ended = run(piped.arg(flashrig("").get_program()).arg(&control)).succeeded();
    assert!(ended.stdout.starts_with("drive time") && ended.stderr.is_empty(), "{ended:?}");

    for (args, mend) in [("top /no/such", "--control"), ("top x --interval 1ms", "10ms")] {
        let ended = run(&mut flashrig(args));
        assert!(ended.status == Some(2) && ended.stderr.contains(mend), "{ended:?}");
    }
}

#[test]
fn q_quits_while_the_firmware_is_stopped_and_restores_the_terminal() {
    let (_dir, server, [_, control]) = firmware("");
    let session = "stty rows 24 cols 80; before=$(stty -g); \"$BINARY\" top --interval 50ms \"$SOCK\" \
                   && [ \"$(stty -g)\" = \"$before\" ] && echo restored";
    let mut script = Command::new("script");
    script.args(["-qec", session, "/dev/null"]).stdin(std::process::Stdio::piped());
    script.env("SHELL", "/bin/sh").env("BINARY", flashrig("").get_program()).env("SOCK", control);
    let mut top = Running::start(&mut script);
    top.await_text("stdout", "channel.die");
    server.signal(Signal::STOP);
    top.await_text("stdout", "breakpoint?");
    top.child.stdin.as_mut().unwrap().write_all(b"q").unwrap();
    let ended = top.wait().succeeded();
    let (_, after) = ended.stdout.rsplit_once("\x1b[?1049l").expect("it leaves its screen");
    assert!(after.contains("restored"), "{after:?}");
}

//! Runs the binary as a user does, always with a time limit.
#![allow(dead_code, reason = "each test binary uses a part")]

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

/// The binary with these arguments, split at spaces.
pub(crate) fn flashrig(args: &str) -> Command {
    // `make test` names the release build, which is what users run and debug.
    let binary = std::env::var_os("FLASHRIG_BINARY");
    let mut command = Command::new(binary.unwrap_or(env!("CARGO_BIN_EXE_flashrig").into()));
    command.args(args.split_whitespace()).stdin(Stdio::null());
    command
}

/// Waits for a condition, for ten minutes at most.
pub(crate) fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(result) = check() {
            return result;
        }
        assert!(start.elapsed() < Duration::from_secs(600), "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[derive(Debug)]
pub(crate) struct Ended {
    pub(crate) status: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Ended {
    #[track_caller]
    pub(crate) fn succeeded(self) -> Self {
        assert_eq!(self.status, Some(0), "\n{}\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub(crate) fn json(self) -> Value {
        serde_json::from_str(&self.succeeded().stdout).unwrap()
    }
}

/// A process that is killed when dropped.
pub(crate) struct Running {
    pub(crate) child: Child,
    output: TempDir,
}

impl Running {
    pub(crate) fn start(command: &mut Command) -> Self {
        let output = tempfile::tempdir().unwrap();
        let file = |name| File::create(output.path().join(name)).unwrap();
        command.stdout(file("stdout")).stderr(file("stderr"));
        Self { child: flashrig_images::die_with_parent(command).spawn().unwrap(), output }
    }

    /// What it has written to `stdout` or `stderr` so far.
    pub(crate) fn written(&self, stream: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join(stream)).unwrap()).into_owned()
    }

    pub(crate) fn await_text(&mut self, stream: &str, text: &str) {
        eventually(text, || {
            let has_ended = self.child.try_wait().unwrap().is_some();
            let is_there = self.written(stream).contains(text);
            assert!(is_there || !has_ended, "no {text:?} in:\n{}", self.written("stderr"));
            is_there.then_some(())
        });
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) fn children(&self) -> Vec<u32> {
        let id = self.child.id();
        let list = fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
        list.split_whitespace().map(|child| child.parse().unwrap()).collect()
    }

    /// What it has in memory, without mapped files.
    pub(crate) fn memory_kib(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status.split("RssAnon:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }

    pub(crate) fn wait(mut self) -> Ended {
        let status = eventually("the end", || self.child.try_wait().unwrap()).code();
        Ended { status, stdout: self.written("stdout"), stderr: self.written("stderr") }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub(crate) fn run(command: &mut Command) -> Ended {
    Running::start(command).wait()
}

/// A firmware process whose socket is ready.
pub(crate) fn serve(socket: &Path, args: &str) -> Running {
    let mut server =
        Running::start(flashrig("serve --vfio-user").arg(socket).args(args.split_whitespace()));
    server.await_text("stdout", "-device");
    server
}

/// Runs a bash script in a guest. Returns how it ended, and the drives' counters.
pub(crate) fn in_guest(args: &str, script: &str) -> (Ended, Value) {
    let stats = tempfile::NamedTempFile::new().unwrap();
    let mut command = flashrig(&format!("run --timeout 9m {args} --stats"));
    let ended = run(command.arg(stats.path()).args(["--", "bash", "-c", script])).succeeded();
    (ended, serde_json::from_reader(File::open(stats.path()).unwrap()).unwrap())
}

pub(crate) fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

pub(crate) fn ctl(socket: &Path, args: &str) -> Ended {
    run(flashrig("ctl").arg(socket).args(args.split_whitespace()))
}

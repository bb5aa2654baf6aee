//! Serves a block device or a file system from a process that outlives the command.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use anyhow::Context;
use flashrig_drive::Drive;
use flashrig_drive::ublk::Export;
use rustix::stdio::{dup2_stderr, dup2_stdout};
use serde_json::{Value, json};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::exit::{Explained, Outcome, wrong_input};
use crate::output;

/// Set for the second process.
const IS_SERVER: &str = "FLASHRIG_UBLK_SERVER";
/// Follows what the server prints when it is ready.
const READY: char = '\0';
const SOCKETS: &str = "/run/flashrig-servers";
const PATIENCE: Duration = Duration::from_secs(60);
const MOST_REQUEST_BYTES: u64 = 1 << 16;

/// A server that its command still waits for.
pub(crate) struct Starting(Signals);

impl Starting {
    /// Lets the command print `text` and return. `stop` runs at each signal that asks to end.
    pub(crate) fn ready(mut self, text: &str, mut stop: impl FnMut() + Send + 'static) {
        let _ = output::print(&format!("{text}{READY}"));
        // The caller's pipes must end with the command, so errors go to the kernel's log.
        let open = |path| File::options().write(true).open(path);
        if let Ok(log) = open("/dev/kmsg").or_else(|_| open("/dev/null")) {
            let _ = (dup2_stderr(&log), dup2_stdout(&log));
        }
        thread::spawn(move || self.0.forever().for_each(|_| stop()));
    }

    /// Likewise, with the paths of block devices, which such a signal removes.
    pub(crate) fn exported(self, exports: Vec<Export>) {
        let paths: String = exports.iter().map(|it| format!("{}\n", it.path().display())).collect();
        self.ready(&paths, move || {
            for export in &exports {
                let _ = export.remove().inspect_err(|error| log::error!("{error}"));
            }
        });
    }
}

/// Runs this command line again in a session of its own, where it comes to `server`, and returns
/// when that is ready. `module` is the kernel's part, and is loaded unless `device` is there.
pub(crate) fn detach(
    (module, device): (&str, &str),
    server: impl FnOnce(Starting) -> anyhow::Result<()>,
) -> Outcome {
    if env::var_os(IS_SERVER).is_none() {
        return start_server();
    }
    let _ = rustix::process::setsid();
    let starting = Starting(Signals::new([SIGINT, SIGTERM, SIGHUP])?);
    if !Path::new(device).exists() {
        // If this fails, whoever opens the device says what is missing.
        let _ = Command::new("modprobe").args(["--quiet", module]).status();
    }
    server(starting).map(|()| 0)
}

/// For [`detach`].
pub(crate) const UBLK: (&str, &str) = ("ublk_drv", "/dev/ublk-control");

/// Exports the drive that `open` gives, and prints the block device's path.
pub(crate) fn serve<D: Drive>(label: u64, open: impl FnOnce() -> anyhow::Result<D>) -> Outcome {
    detach(UBLK, |starting| Ok(Export::serve(open()?, label, |it| starting.exported(vec![it]))?))
}

fn start_server() -> Outcome {
    let mut command = Command::new(env::current_exe()?);
    command.args(env::args_os().skip(1)).env(IS_SERVER, "1");
    command.stdin(Stdio::null()).stdout(Stdio::piped());
    let mut server = command.spawn().context("cannot start the server")?;
    let mut text = Vec::new();
    let mut pipe = BufReader::new(server.stdout.take().expect("it is piped"));
    pipe.read_until(READY as u8, &mut text)?;
    if text.pop() != Some(READY as u8) {
        let status = server.wait()?;
        let code = status.code().with_context(|| format!("the server ended with {status}"))?;
        return Err(Explained(code.max(1) as u8).into());
    }
    output::print_bytes(&text).map(|()| 0)
}

fn socket_of(export: Export) -> PathBuf {
    Path::new(SOCKETS).join(export.path().file_name().expect("it has one"))
}

/// The block device at `path`, if the upper half of its label is `kind`, which `maker` gives it.
pub(crate) fn find(path: &Path, kind: u64, maker: &str) -> anyhow::Result<Export> {
    let export = Export::find(path)?;
    if export.label() >> 32 != kind {
        return Err(wrong_input(format!("{} was not made by `flashrig {maker}`", path.display())));
    }
    Ok(export)
}

/// Has a new thread answer each [`ask`] about a block device. `Err` blames the one who asked.
pub(crate) fn answer(
    export: Export,
    mut reply: impl FnMut(Value) -> Result<Value, String> + Send + 'static,
) -> anyhow::Result<()> {
    let socket = socket_of(export);
    fs::DirBuilder::new().recursive(true).mode(0o700).create(SOCKETS)?;
    // The device's number is ours now, so a socket of that name is a dead server's.
    let _ = fs::remove_file(&socket);
    let listener = UnixListener::bind(&socket)
        .with_context(|| format!("cannot listen at {}", socket.display()))?;
    thread::spawn(move || {
        for mut peer in listener.incoming().flatten() {
            let _ = peer.set_read_timeout(Some(PATIENCE));
            let request = serde_json::from_reader((&peer).take(MOST_REQUEST_BYTES));
            let answer = match request.map_err(|cause| cause.to_string()).and_then(&mut reply) {
                Ok(value) => json!({"ok": value}),
                Err(message) => json!({"error": message}),
            };
            let _ = peer.write_all(answer.to_string().as_bytes());
        }
    });
    Ok(())
}

pub(crate) fn ask(export: Export, request: &Value) -> anyhow::Result<Value> {
    let exchange = || -> anyhow::Result<Value> {
        let mut server = UnixStream::connect(socket_of(export))?;
        server.set_read_timeout(Some(PATIENCE))?;
        server.write_all(request.to_string().as_bytes())?;
        server.shutdown(std::net::Shutdown::Write)?;
        Ok(serde_json::from_reader(BufReader::new(server))?)
    };
    let mut answer = exchange()
        .with_context(|| format!("the server of {} does not answer", export.path().display()))?;
    match answer["error"].as_str() {
        Some(message) => Err(wrong_input(message)),
        None => Ok(answer["ok"].take()),
    }
}

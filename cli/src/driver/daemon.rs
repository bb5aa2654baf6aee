//! Serves a block device from a process that outlives the command.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::{env, thread};

use anyhow::Context;
use flashrig_drive::Drive;
use flashrig_drive::ublk::Export;
use rustix::stdio::{dup2_stderr, dup2_stdout};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::exit::{Explained, Outcome};
use crate::output;

/// Set for the second process.
const IS_SERVER: &str = "FLASHRIG_UBLK_SERVER";

/// Runs this command line again in a session of its own, where `open` gives the drive to export.
/// Prints the block device's path, and returns.
pub(crate) fn serve<D: Drive>(label: u64, open: impl FnOnce() -> anyhow::Result<D>) -> Outcome {
    if env::var_os(IS_SERVER).is_none() {
        return start_server();
    }
    let _ = rustix::process::setsid();
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let drive = open()?;
    Export::serve(drive, label, |export| {
        let _ = output::print(&format!("{}\n", export.path().display()));
        // The caller's pipes must end with the command, so errors go to the kernel's log.
        let open = |path| File::options().write(true).open(path);
        if let Ok(log) = open("/dev/kmsg").or_else(|_| open("/dev/null")) {
            let _ = (dup2_stderr(&log), dup2_stdout(&log));
        }
        thread::spawn(move || {
            for _ in signals.forever() {
                let _ = export.remove().inspect_err(|error| log::error!("{error}"));
            }
        });
    })?;
    Ok(0)
}

fn start_server() -> Outcome {
    let mut command = Command::new(env::current_exe()?);
    command.args(env::args_os().skip(1)).env(IS_SERVER, "1");
    command.stdin(Stdio::null()).stdout(Stdio::piped());
    let mut server = command.spawn().context("cannot start the block device's server")?;
    let mut path = String::new();
    BufReader::new(server.stdout.take().expect("it is piped")).read_line(&mut path)?;
    if path.is_empty() {
        let status = server.wait()?;
        let code = status.code().with_context(|| format!("the server ended with {status}"))?;
        return Err(Explained(code.max(1) as u8).into());
    }
    output::print(&path).map(|()| 0)
}

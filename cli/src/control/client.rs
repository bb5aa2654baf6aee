//! `flashrig ctl`.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{anyhow, bail};
use serde_json::Value;

use super::{Action, Reply, Request, VERSION};
use crate::exit::{Outcome, wrong_input};
use crate::output;

/// Long enough to rebuild the map of a large drive.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The socket that `run` or `serve` was given as --control
    #[arg(value_name = "SOCK")]
    socket: PathBuf,

    /// Only this drive, counted from 0
    #[arg(long, value_name = "N", global = true)]
    drive: Option<usize>,

    #[command(subcommand)]
    action: Action,
}

pub(crate) fn ctl(args: &Args) -> Outcome {
    let result = ask(&args.socket, args.drive, args.action.clone())?;
    output::print_json(&result).map(|()| 0)
}

pub(crate) fn ask(socket: &Path, drive: Option<usize>, action: Action) -> anyhow::Result<Value> {
    let name = socket.display();
    let mut stream = UnixStream::connect(socket).map_err(|cause| {
        wrong_input(format!(
            "cannot reach {name}: {cause}; start run or serve with --control {name}"
        ))
    })?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let request = serde_json::to_string(&Request { version: VERSION, drive, action })? + "\n";
    let mut line = String::new();
    let sent = stream.write_all(request.as_bytes());
    match sent.and_then(|()| BufReader::new(stream).read_line(&mut line)) {
        Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
            bail!("{name} gave no answer in {PATIENCE:?}; is the firmware at a breakpoint?")
        }
        _ => {}
    }
    match serde_json::from_str(&line) {
        Ok(Reply::Result(result)) => Ok(result),
        Ok(Reply::Refused(cause)) => Err(wrong_input(cause)),
        Ok(Reply::Failed(cause)) => Err(anyhow!(cause)),
        Err(_) => {
            bail!("{name} gave no answer: its firmware has ended, or it is no --control socket")
        }
    }
}

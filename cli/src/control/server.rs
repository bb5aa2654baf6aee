//! The firmware process's end of the control socket.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use flashrig_attach::{Remote, Runner};
use flashrig_firmware::{Firmware, profile};
use serde_json::{Map, Value, json};

use super::{Action, Reply, Request, VERSION, inspect};
use crate::stats;

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_BYTES: u64 = 64 << 10;
/// A client that is silent or does not read for this long is dropped.
const PATIENCE: Duration = Duration::from_secs(10);

struct Server {
    remote: Remote,
    /// For the next power cut that is given none.
    seed: AtomicU64,
}

/// Answers at a new socket, which only this user can open.
pub(crate) fn listen(runner: &mut Runner, path: &Path, seed: u64) -> anyhow::Result<()> {
    let listener = runner.listen(path)?;
    let server = Arc::new(Server { remote: runner.remote(), seed: seed.into() });
    let accept = move || {
        for stream in listener.incoming() {
            let server = server.clone();
            match stream {
                Ok(stream) if Arc::strong_count(&server) > MAX_CLIENTS + 1 => {
                    let full = format!("the socket has {MAX_CLIENTS} clients already");
                    let _ = send(&stream, &Reply::Failed(full));
                }
                Ok(stream) => drop(thread::Builder::new().spawn(move || server.converse(&stream))),
                // Out of descriptors, which may pass.
                Err(_) => thread::sleep(Duration::from_millis(20)),
            }
        }
    };
    Ok(thread::Builder::new().name("control".into()).spawn(accept).map(drop)?)
}

fn send(mut stream: &UnixStream, reply: &Reply) -> io::Result<()> {
    stream.write_all((serde_json::to_string(reply)? + "\n").as_bytes())
}

impl Server {
    fn converse(&self, stream: &UnixStream) -> io::Result<()> {
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let mut reader = BufReader::new(stream);
        loop {
            let mut line = Vec::new();
            match reader.by_ref().take(MAX_REQUEST_BYTES).read_until(b'\n', &mut line)? as u64 {
                0 => return Ok(()),
                MAX_REQUEST_BYTES => {
                    return send(stream, &Reply::Refused("a request must be under 64 KiB".into()));
                }
                _ => send(stream, &self.answer(&line))?,
            }
        }
    }

    fn answer(&self, line: &[u8]) -> Reply {
        let mut request: Request = match serde_json::from_slice(line) {
            Ok(Request { version, .. }) if version != VERSION => {
                return Reply::Refused(format!(
                    "this firmware speaks version {VERSION}, not {version}"
                ));
            }
            Ok(request) => request,
            Err(cause) => {
                return Reply::Refused(format!("this firmware does not understand that: {cause}"));
            }
        };
        if let Action::PowerCut { seed: seed @ None } = &mut request.action {
            *seed = Some(self.seed.fetch_add(1, Ordering::Relaxed));
        }
        match self.remote.call(|runner| carry_out(runner, request)) {
            Some(outcome) => outcome.map_or_else(|reply| reply, Reply::Result),
            None => Reply::Failed("the firmware is ending".into()),
        }
    }
}

fn carry_out(runner: &mut Runner, request: Request) -> Result<Value, Reply> {
    let count = runner.drives().len();
    let chosen = match request.drive {
        Some(drive) if drive >= count => {
            return Err(Reply::Refused(format!(
                "there is no drive {drive}; the last is {}",
                count - 1
            )));
        }
        Some(drive) => drive..drive + 1,
        None => 0..count,
    };
    let mut each = |act: &dyn Fn(usize, &mut Firmware) -> Result<Value, Reply>| {
        let results = chosen.clone().map(|number| act(number, &mut runner.drives()[number]));
        Ok(json!({"version": stats::VERSION, "drives": results.collect::<Result<Value, _>>()?}))
    };
    match request.action {
        Action::Stats => {
            let mut stats = stats::of_runner(runner);
            stats["drives"] = stats::of_drives(runner.drives()[chosen].iter())["drives"].take();
            Ok(stats)
        }
        Action::Map { lba } => each(&|_, drive| inspect::map(drive, lba).map_err(Reply::Refused)),
        Action::Wear => each(&|_, drive| Ok(inspect::wear(drive))),
        Action::Latency => each(&|_, drive| Ok(inspect::latency(drive))),
        Action::Dies => each(&|_, drive| Ok(inspect::dies(drive))),
        Action::ResetStats => each(&|_, drive| {
            drive.reset_counters();
            Ok(stats::of_log(&drive.counters()))
        }),
        Action::Set { settings, vector } => each(&|_, drive| set(drive, vector, &settings)),
        Action::PowerCut { seed } => each(&|number, drive| {
            let seed = seed.unwrap_or_default();
            let cut = drive.power_cut(seed ^ (number as u64) << 32);
            let cut = cut.map_err(|cause| Reply::Failed(cause.to_string()))?;
            Ok(json!({"seed": seed, "lost_pages": cut.lost_pages, "during_gc": cut.during_gc}))
        }),
    }
}

/// Returns the values now in force.
fn set(
    drive: &mut Firmware,
    vector: Option<u16>,
    settings: &[(String, String)],
) -> Result<Value, Reply> {
    let refused = |cause: profile::Error| Reply::Refused(cause.to_string());
    if let Some(vector) = vector {
        drive.set_vector(vector, settings).map_err(refused)?;
        return Ok(json!({"vector": vector}));
    }
    drive.set(settings).map_err(refused)?;
    let values = settings.iter().filter_map(|(key, _)| drive.profile().get(key).ok());
    Ok(Map::from_iter(values.map(|(key, value)| (key.into(), value.into()))).into())
}

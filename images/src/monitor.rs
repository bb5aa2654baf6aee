//! Stops and continues the guest over QMP, from a thread, so that a stuck QEMU holds nobody up.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};

/// Holds the state that the guest should be in. Only the latest wish counts, so none pile up.
pub(crate) struct Monitor {
    paused: Arc<AtomicBool>,
    changed: SyncSender<()>,
}

impl Monitor {
    pub(crate) fn start(socket: UnixStream) -> Self {
        let paused = Arc::new(AtomicBool::new(false));
        let (changed, changes) = mpsc::sync_channel(1);
        let wish = Arc::clone(&paused);
        // An error means that QEMU is gone, which its supervisor reports.
        std::thread::spawn(move || serve(socket, &wish, &changes));
        Self { paused, changed }
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.paused.load(Ordering::SeqCst)
    }

    pub(crate) fn set_paused(&self, paused: bool) {
        if self.paused.swap(paused, Ordering::SeqCst) != paused {
            // A full channel already holds a wake-up.
            let _ = self.changed.try_send(());
        }
    }
}

fn serve(socket: UnixStream, paused: &AtomicBool, changes: &Receiver<()>) -> io::Result<()> {
    let mut socket = BufReader::new(socket);
    // The greeting.
    socket.read_line(&mut String::new())?;
    execute(&mut socket, "qmp_capabilities")?;
    for () in changes {
        execute(&mut socket, if paused.load(Ordering::SeqCst) { "stop" } else { "cont" })?;
    }
    Ok(())
}

/// Sends a command and waits for its reply, passing over events.
fn execute(socket: &mut BufReader<UnixStream>, command: &str) -> io::Result<()> {
    socket.get_mut().write_all(format!("{{\"execute\":\"{command}\"}}\n").as_bytes())?;
    for line in socket.lines() {
        let message: serde_json::Value = serde_json::from_str(&line?)?;
        if message.get("event").is_none() {
            return Ok(());
        }
    }
    Err(io::ErrorKind::UnexpectedEof.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wishes_made_while_qemu_is_stuck_end_in_the_last() {
        let (ours, mut qemu) = UnixStream::pair().unwrap();
        let monitor = Monitor::start(ours);
        for i in 0..=100_000 {
            monitor.set_paused(i % 2 == 0);
        }
        drop(monitor);
        qemu.write_all(
            b"{\"QMP\": {}}\n{\"return\": {}}\n{\"event\": \"STOP\"}\n{\"return\": {}}\n",
        )
        .unwrap();
        assert_eq!(
            io::read_to_string(qemu).unwrap(),
            "{\"execute\":\"qmp_capabilities\"}\n{\"execute\":\"stop\"}\n"
        );
    }
}

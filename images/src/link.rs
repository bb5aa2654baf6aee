//! The host's side of `boot/run.sh`: the threads that serve the guest's four ports.

use crate::job::{Job, Wiring};
use crate::machine::Ports;
use crate::run_dir::RunDir;
use crate::streams;
use crate::terminal::{self, ShellServer};
use rustix::stdio;
use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};

pub(crate) enum Phase {
    Booting,
    Running,
    Exited(u8),
    Failed(String),
}

pub(crate) enum Event {
    Entered(Phase),
    OutputLost(io::Error),
}

/// The threads end when QEMU does. Dropping this gives our terminal back.
pub(crate) struct Link {
    events: Receiver<Event>,
    /// The threads that must have delivered everything before the run counts as over.
    relays: Vec<JoinHandle<()>>,
    /// The client that connects our own terminal to the shell, with its socket.
    terminal: Option<(UnixStream, JoinHandle<()>)>,
    shell_socket: Option<PathBuf>,
}

impl Link {
    pub(crate) fn open(job: &Job, dir: &RunDir, ports: Ports) -> io::Result<Self> {
        let Ports { control, stdin, stdout, stderr } = ports;
        let (events, receiver) = mpsc::channel();
        let mut link =
            Self { events: receiver, relays: Vec::new(), terminal: None, shell_socket: None };
        let mark = job.end_mark;
        if let Wiring::Pipes { stdin: forward } = job.wiring {
            if forward {
                thread::spawn(move || streams::relay_input(stdio::stdin(), stdin));
            }
            let deliver = to_stdout(control.try_clone()?, events.clone());
            link.relays.push(thread::spawn(move || streams::relay_output(stdout, mark, deliver)));
        } else {
            let path = dir.join("shell.sock");
            let _ = fs::remove_file(&path);
            let server = ShellServer::start(&path, stdin, control.try_clone()?)?;
            let deliver = move |bytes: &[u8]| server.show(bytes);
            link.relays.push(thread::spawn(move || streams::relay_output(stdout, mark, deliver)));
            if job.wiring == Wiring::Socket {
                link.shell_socket = Some(path);
            } else {
                let socket = UnixStream::connect(&path)?;
                let (shell, control) = (socket.try_clone()?, control.try_clone()?);
                let client = thread::spawn(move || {
                    if terminal::run_client(&shell).is_err() {
                        let _ = shell.shutdown(Shutdown::Both);
                        hang_up(&control);
                    }
                });
                link.terminal = Some((socket, client));
            }
        }
        // With nowhere left to report to, a broken stderr is ignored.
        let deliver = |bytes: &[u8]| drop(streams::write_all(stdio::stderr(), bytes));
        link.relays.push(thread::spawn(move || streams::relay_output(stderr, mark, deliver)));
        link.relays.push(thread::spawn(move || follow_guest(control, &events)));
        Ok(link)
    }

    pub(crate) fn events(&self) -> impl Iterator<Item = Event> {
        self.events.try_iter()
    }

    /// Whether QEMU has closed the ports and all that came through them is delivered.
    pub(crate) fn is_finished(&self) -> bool {
        let client = self.terminal.iter().map(|(_, client)| client);
        self.relays.iter().chain(client).all(JoinHandle::is_finished)
    }

    pub(crate) fn shell_socket(&self) -> Option<&Path> {
        self.shell_socket.as_deref()
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        if let Some((socket, client)) = self.terminal.take() {
            let _ = socket.shutdown(Shutdown::Both);
            let _ = client.join();
        }
    }
}

/// Writes to our stdout until that fails, and then has the guest end the command.
fn to_stdout(control: UnixStream, events: Sender<Event>) -> impl FnMut(&[u8]) {
    let mut open = true;
    move |bytes| {
        if open && let Err(error) = streams::write_all(stdio::stdout(), bytes) {
            open = false;
            hang_up(&control);
            // A reader that has seen enough is no failure; a full disk is.
            if error.kind() != io::ErrorKind::BrokenPipe {
                let _ = events.send(Event::OutputLost(error));
            }
        }
    }
}

fn hang_up(mut control: &UnixStream) {
    let _ = control.write_all(b"hangup\n");
}

/// Turns the control messages of `boot/run.sh` into events.
fn follow_guest(control: UnixStream, events: &Sender<Event>) {
    let mut explanation = Vec::new();
    for line in BufReader::new(control).split(b'\n').map_while(Result::ok) {
        let line = String::from_utf8_lossy(&line);
        let phase = if line == "ready" {
            Phase::Running
        } else if line == "failed" {
            Phase::Failed(explanation.join("\n"))
        } else if let Some(Ok(status)) = line.strip_prefix("exit ").map(str::parse) {
            Phase::Exited(status)
        } else {
            explanation.push(line.strip_prefix("| ").unwrap_or(&line).to_owned());
            continue;
        };
        let _ = events.send(Event::Entered(phase));
    }
}

//! The interactive shell: served on a socket, to which a terminal attaches.
//!
//! The server sends the shell's output as it is. A client sends frames, so that its window size
//! can travel with its keys: a tag, a length byte and that many bytes.

use crate::error::{Doing, Result};
use crate::streams;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::stdio::{stdin, stdout};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetwinsize, tcsetattr};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

const KEYS: u8 = b'k';
/// Rows and columns, each a big-endian `u16`.
const SIZE: u8 = b's';

/// How much of the output that nobody saw is kept for the next client.
const BACKLOG: usize = 64 << 10;

/// How often a client looks at its window size, which saves it a process-wide signal handler.
const SIZE_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// Serves one client at a time; the shell lives on between them. Dropping it hangs up.
pub(crate) struct ShellServer {
    listener: UnixListener,
    screen: Arc<Mutex<Screen>>,
}

#[derive(Default)]
struct Screen {
    client: Option<UnixStream>,
    backlog: Vec<u8>,
    closed: bool,
}

impl Screen {
    fn show(&mut self, bytes: &[u8]) {
        if self.client.as_mut().is_none_or(|client| client.write_all(bytes).is_err()) {
            self.backlog.extend_from_slice(bytes);
            self.backlog.drain(..self.backlog.len().saturating_sub(BACKLOG));
        }
    }
}

fn lock(screen: &Mutex<Screen>) -> MutexGuard<'_, Screen> {
    screen.lock().unwrap_or_else(PoisonError::into_inner)
}

impl ShellServer {
    /// Listens at `path`, and sends keys to the guest's `input` and sizes to its `control` port.
    pub(crate) fn start(path: &Path, input: UnixStream, control: UnixStream) -> io::Result<Self> {
        let listener = UnixListener::bind(path)?;
        let server = Self { listener: listener.try_clone()?, screen: Arc::default() };
        let screen = Arc::clone(&server.screen);
        std::thread::spawn(move || {
            while let Ok((client, _)) = listener.accept() {
                // However a client leaves, the next may attach.
                let _ = serve(client, &screen, &input, &control);
                lock(&screen).client = None;
            }
        });
        Ok(server)
    }

    pub(crate) fn show(&self, bytes: &[u8]) {
        lock(&self.screen).show(bytes);
    }
}

impl Drop for ShellServer {
    fn drop(&mut self) {
        // This fails the thread's `accept`.
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
        let mut screen = lock(&self.screen);
        screen.closed = true;
        if let Some(client) = screen.client.take() {
            let _ = client.shutdown(Shutdown::Both);
        }
    }
}

fn serve(
    mut client: UnixStream,
    screen: &Mutex<Screen>,
    mut input: &UnixStream,
    mut control: &UnixStream,
) -> io::Result<()> {
    {
        let mut screen = lock(screen);
        client.write_all(&std::mem::take(&mut screen.backlog))?;
        if screen.closed {
            return Ok(());
        }
        screen.client = Some(client.try_clone()?);
    }
    let (mut header, mut payload) = ([0; 2], [0; 255]);
    loop {
        client.read_exact(&mut header)?;
        let payload = &mut payload[..usize::from(header[1])];
        client.read_exact(payload)?;
        match (header[0], &*payload) {
            (KEYS, keys) => input.write_all(keys)?,
            (SIZE, &[a, b, c, d]) => {
                let (rows, columns) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
                control.write_all(format!("size {rows} {columns}\n").as_bytes())?;
            }
            _ => return Err(io::ErrorKind::InvalidData.into()),
        }
    }
}

/// Connects this process's terminal to the shell at [`Vm::shell_socket`](crate::Vm::shell_socket),
/// and returns when the VM ends. The terminal is in raw mode meanwhile.
pub fn attach_terminal(socket: &Path) -> Result<()> {
    let shell = UnixStream::connect(socket)
        .doing(format!("reach a guest's shell at {}", socket.display()))?;
    run_client(&shell).doing("relay the guest's shell")
}

pub(crate) fn run_client(shell: &UnixStream) -> io::Result<()> {
    let mut raw_mode = None;
    let (mut size, mut stdin_open) = (None, true);
    // Frames wait here rather than block, since the guest may be waiting for us to read.
    let mut frames = Vec::new();
    let mut chunk = [0; 4096];
    shell.set_nonblocking(true)?;
    loop {
        let now = tcgetwinsize(stdin()).ok().map(|size| (size.ws_row, size.ws_col));
        if let Some((rows, columns)) = now.filter(|_| now != size) {
            frames.extend([[SIZE, 4], rows.to_be_bytes(), columns.to_be_bytes()].as_flattened());
            size = now;
        }
        if let Ok(count) = rustix::io::write(shell, &frames) {
            frames.drain(..count);
        }

        let writable = if frames.is_empty() { PollFlags::empty() } else { PollFlags::OUT };
        let keyboard = stdin();
        let mut fds =
            [PollFd::new(shell, PollFlags::IN | writable), PollFd::new(&keyboard, PollFlags::IN)];
        let watched = if stdin_open && raw_mode.is_some() && frames.is_empty() { 2 } else { 1 };
        match poll(&mut fds[..watched], Some(&SIZE_INTERVAL)) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }

        match rustix::io::read(shell, &mut chunk) {
            Ok(0) | Err(Errno::CONNRESET) => return Ok(()),
            Ok(count) => {
                // Not before the shell speaks, so that Ctrl-C can still end a boot.
                raw_mode.get_or_insert_with(RawMode::enter);
                streams::write_all(stdout(), &chunk[..count])?;
            }
            Err(Errno::AGAIN | Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        if !fds[1].revents().is_empty() {
            match rustix::io::read(keyboard, &mut chunk[..255]) {
                Ok(count @ 1..) => frames.extend([KEYS, count as u8].iter().chain(&chunk[..count])),
                Err(Errno::AGAIN | Errno::INTR) => {}
                // The shell takes Ctrl-D for the end of its input.
                Ok(0) | Err(_) => {
                    frames.extend([KEYS, 1, 0x04]);
                    stdin_open = false;
                }
            }
        }
    }
}

/// Holds the terminal's former settings, if stdin is one, and restores them on drop.
struct RawMode(Option<Termios>);

impl RawMode {
    fn enter() -> Self {
        let former = tcgetattr(stdin()).ok();
        if let Some(mut raw) = former.clone() {
            raw.make_raw();
            let _ = tcsetattr(stdin(), OptionalActions::Now, &raw);
        }
        Self(former)
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        if let Some(former) = &self.0 {
            let _ = tcsetattr(stdin(), OptionalActions::Now, former);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expect(mut socket: &UnixStream, expected: &[u8]) {
        let mut bytes = vec![0; expected.len()];
        socket.read_exact(&mut bytes).unwrap();
        assert_eq!(bytes, expected);
    }

    #[test]
    fn a_late_client_gets_the_prompt_and_reaches_the_guest() {
        let dir = crate::RunDir::new().unwrap();
        let (input, guest_input) = UnixStream::pair().unwrap();
        let (control, guest_control) = UnixStream::pair().unwrap();
        let server = ShellServer::start(&dir.join("shell"), input, control).unwrap();
        server.show(b"# ");

        let mut client = UnixStream::connect(dir.join("shell")).unwrap();
        expect(&client, b"# ");
        client.write_all(b"s\x04\x00\x18\x01\x00k\x03ls\r").unwrap();
        expect(&guest_control, b"size 24 256\n");
        expect(&guest_input, b"ls\r");

        server.show(b"logout");
        drop(server);
        assert_eq!(io::read_to_string(client).unwrap(), "logout");
    }
}

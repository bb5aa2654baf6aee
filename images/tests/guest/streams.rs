//! The command's arguments, streams and status, and the interactive shell.

use crate::launcher::{self, Running};
use crate::support::{self, PATIENCE, wait_until};
use flashrig_images::{RunDir, VmConfig};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};

pub(crate) fn arguments_streams_and_status_pass_exactly() {
    let dir = tempfile::tempdir().unwrap();
    let input: Vec<_> = std::iter::repeat_with(|| fastrand::u8(..)).take(4 << 20).collect();
    fs::write(dir.path().join("input"), &input).unwrap();
    let output = launcher::command("run")
        .args(["sh", "-c", r#"printf '[%s]' "$@" >/dev/stderr; cat; sleep 1000 & exit 7"#, "sh"])
        .args([&b""[..], b"a  b", b"$HOME '\"\\*\n", b"\xff"].map(OsStr::from_bytes))
        .stdin(File::open(dir.path().join("input")).unwrap())
        .output()
        .unwrap();
    assert_eq!(output.stderr.escape_ascii().to_string(), r#"[][a  b][$HOME \'\"\\*\n][\xff]"#);
    assert!(output.stdout == input, "stdout differs, and has {} bytes", output.stdout.len());
    assert_eq!(output.status.code(), Some(7));
}

pub(crate) fn a_closed_stdout_ends_the_command() {
    let mut command = launcher::command("run");
    command.arg("yes").stdin(Stdio::null()).stdout(Stdio::piped());
    let mut launcher = Running(command.spawn().unwrap());
    let mut start = [0; 4];
    launcher.0.stdout.take().unwrap().read_exact(&mut start).unwrap();
    assert_eq!(&start, b"y\ny\n");
    assert_eq!(launcher.status(), Some(128 + 13));
}

pub(crate) fn a_terminal_gets_a_shell_and_is_restored() {
    let (mut terminal, mut launcher) = Terminal::run(launcher::command("run"));
    terminal.expect("# ");
    assert!(!terminal.is_cooked());
    terminal.type_keys("stty size; (echo sleep$((1 + 1)); sleep 1000)\r");
    terminal.expect("31 97");
    terminal.expect("sleep2");
    terminal.type_keys("\x03");
    terminal.expect("# ");
    terminal.type_keys("exit 5\r");
    assert_eq!(launcher.status(), Some(5));
    assert!(terminal.is_cooked());
}

/// The user's side of a pseudo-terminal.
struct Terminal {
    master: File,
    unread: Vec<u8>,
}

impl Terminal {
    fn run(mut command: Command) -> (Self, Running) {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let master = pty::openpt(flags).unwrap();
        pty::unlockpt(&master).unwrap();
        let slave = pty::ioctl_tiocgptpeer(&master, flags).unwrap();
        tcsetwinsize(&master, Winsize { ws_row: 31, ws_col: 97, ws_xpixel: 0, ws_ypixel: 0 })
            .unwrap();
        rustix::io::ioctl_fionbio(&master, true).unwrap();
        let child = command.stdin(slave.try_clone().unwrap()).stdout(slave).spawn().unwrap();
        (Self { master: master.into(), unread: Vec::new() }, Running(child))
    }

    /// Reads up to and including `text`.
    #[track_caller]
    fn expect(&mut self, text: &str) {
        wait_until(|| {
            // This always ends in an error, once there is nothing more for now.
            let _ = self.master.read_to_end(&mut self.unread);
            let found = self.unread.windows(text.len()).position(|bytes| bytes == text.as_bytes());
            found.map(|at| self.unread.drain(..at + text.len())).is_some()
        });
    }

    fn type_keys(&mut self, keys: &str) {
        self.master.write_all(keys.as_bytes()).unwrap();
    }

    fn is_cooked(&self) -> bool {
        tcgetattr(&self.master).unwrap().local_modes.contains(LocalModes::ICANON)
    }
}

pub(crate) mod long {
    use super::*;

    pub(crate) fn a_terminal_attaches_to_the_shell_on_a_socket() {
        let mut config = VmConfig::default();
        config.shell_on_socket = true;
        let dir = RunDir::new().unwrap();
        let mut vm = support::start(&dir, &config);
        let mut attach = launcher::command("attach");
        attach.arg(vm.shell_socket().unwrap());
        let (mut terminal, mut client) = Terminal::run(attach);
        terminal.expect("# ");
        terminal.type_keys("echo $((6 * 7)).; exit 3\r");
        terminal.expect("42.");
        assert_eq!(vm.wait_timeout(PATIENCE).unwrap(), Some(3));
        assert_eq!(client.status(), Some(0));
    }
}

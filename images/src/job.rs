//! Tells the guest what to do: the boot scripts and the job's variables, appended to the initramfs.

use crate::config::VmConfig;
use crate::error::{Doing, Result};
use crate::own;
use crate::streams::EndMark;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const SCRIPTS: [(&str, &str); 4] = [
    ("init", include_str!("../boot/init.sh")),
    ("files/run.sh", include_str!("../boot/run.sh")),
    ("files/links.pl", include_str!("../boot/links.pl")),
    ("files/shell.sh", include_str!("../boot/shell.sh")),
];

/// Where the guest's standard streams lead.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wiring {
    /// To ours, through pipes.
    Pipes { stdin: bool },
    /// To our terminal, through a pseudo-terminal.
    Terminal,
    /// To whichever terminal attaches to the shell's socket.
    Socket,
}

/// A checked configuration, with all that depends on the host settled.
pub(crate) struct Job<'a> {
    pub(crate) config: &'a VmConfig,
    pub(crate) wiring: Wiring,
    pub(crate) end_mark: EndMark,
    /// The tools with their links resolved, since a link may lead out of the exported directory.
    pub(crate) tools: Vec<PathBuf>,
}

impl<'a> Job<'a> {
    pub(crate) fn new(config: &'a VmConfig) -> Result<Self> {
        config.validate()?;
        let stdin = io::stdin();
        // Reading the terminal from the background would stop our process.
        let in_background = rustix::termios::tcgetpgrp(&stdin)
            .is_ok_and(|foreground| foreground != rustix::process::getpgrp());
        let wiring = match config.command.is_empty() {
            true if config.shell_on_socket => Wiring::Socket,
            true if config.stdin && stdin.is_terminal() => Wiring::Terminal,
            _ => Wiring::Pipes { stdin: config.stdin && !in_background },
        };
        let resolve =
            |tool: &PathBuf| tool.canonicalize().doing(format!("find {}", tool.display()));
        let tools = config.tools.iter().map(resolve).collect::<Result<_>>()?;
        Ok(Self { config, wiring, end_mark: EndMark::random(), tools })
    }

    /// Writes `base` followed by a second archive, which the kernel unpacks over the first.
    pub(crate) fn write_initramfs(&self, base: &Path, to: &Path) -> io::Result<()> {
        let mut file = File::create(to)?;
        let length = io::copy(&mut File::open(base)?, &mut file)?;
        file.write_all(&[0; 3][..(length.next_multiple_of(4) - length) as usize])?;
        let mut files = vec![("files/job".to_owned(), self.variables())];
        files.extend(SCRIPTS.map(|(name, text)| (name.into(), text.into())));
        for path in &self.config.files {
            let name = path.file_name().unwrap_or_default().display();
            files.push((format!("files/{name}"), fs::read(path)?));
        }
        let modules = self.config.kernel_modules.as_deref().map(own::boot_modules).transpose()?;
        for (number, path) in modules.iter().flatten().enumerate() {
            let name = path.file_name().unwrap_or_default().display();
            files.push((format!("own-modules/{number:03}-{name}"), fs::read(path)?));
        }
        let entry = |name: &str, mode, bytes| {
            (cpio::NewcBuilder::new(name).mode(mode), io::Cursor::new(bytes))
        };
        let files = files.into_iter().map(|(name, bytes)| entry(&name, 0o100_755, bytes));
        let folders = ["files"].into_iter().chain(self.config.kernel.iter().map(|_| "own-modules"));
        let entries = folders.map(|name| entry(name, 0o040_755, Vec::new())).chain(files);
        cpio::write_cpio(entries, file).map(drop)
    }

    fn command(&self) -> Vec<OsString> {
        match self.wiring {
            Wiring::Pipes { .. } if self.config.command.is_empty() => vec!["bash".into()],
            Wiring::Pipes { .. } => self.config.command.clone(),
            Wiring::Terminal | Wiring::Socket => {
                let term = std::env::var_os("TERM").unwrap_or_default();
                let shell = format!("exec bash /run/flashrig/shell.sh {}", quote(&term));
                ["script", "-qeE", "always", "-c", &shell, "/dev/null"].map(Into::into).into()
            }
        }
    }

    /// The assignments that `run.sh` sources.
    fn variables(&self) -> Vec<u8> {
        let config = self.config;
        let mut modules = config.modules.clone();
        if config.share.is_some() || !self.tools.is_empty() {
            modules.extend(["9pnet_virtio".into(), "9p".into()]);
        }
        let has_stdin = self.wiring != Wiring::Pipes { stdin: false };
        let device_timeout = config.device_timeout / config.slowdown;
        [
            array("command", self.command()),
            array("modules", modules),
            array("setup", &config.setup),
            array("devices", &config.wait_for),
            array("tool_names", config.tools.iter().filter_map(|tool| tool.file_name())),
            array("tool_files", self.tools.iter().filter_map(|tool| tool.file_name())),
            format!("share={}\n", if config.share.is_some() { "/share" } else { "" }),
            format!("own_kernel={}\n", if config.kernel.is_some() { "yes" } else { "" }),
            format!("own_modules={}\n", if config.kernel_modules.is_some() { "yes" } else { "" }),
            format!("own_root={}\n", if config.disk.is_some() { "/own" } else { "" }),
            format!("stdin={}\n", if has_stdin { "yes" } else { "" }),
            format!("end_mark={}\n", quote(OsStr::from_bytes(self.end_mark.as_bytes()))),
            format!("device_timeout_us={}\n", device_timeout.as_micros().min(1 << 60)),
        ]
        .concat()
        .into_bytes()
    }
}

fn array(name: &str, words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> String {
    let words: Vec<_> = words.into_iter().map(|word| quote(word.as_ref())).collect();
    format!("{name}=({})\n", words.join(" "))
}

/// One bash word, in ASCII, that stands for exactly these bytes in any locale.
fn quote(word: &OsStr) -> String {
    format!("$'{}'", word.as_bytes().escape_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::process::Command;

    #[test]
    fn bash_reads_back_every_byte() {
        let every_byte: Vec<u8> = (1..=255).collect();
        let words =
            [&every_byte[..], b"", b"$(id) `id` * \\x41 '", b"\xffabc"].map(OsStr::from_bytes);
        let script = array("words", words) + r#"printf '%s\0' "${words[@]}""#;
        let output = Command::new("bash").args(["-c", &script]).output().unwrap();
        assert_eq!(output.stdout, words.map(|word| [word.as_bytes(), b"\0"].concat()).concat());
    }
}

//! Runs the embedded scripts that turn Debian packages into cache entries.

use crate::cache::{BUILD_MIB, Cache};
use crate::error::{Doing, Error, Result, tail};
use crate::process::Group;
use crate::{host, mirror};
use sha2::{Digest, Sha256};
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, thread};

/// The host programs that recipes run, each with its Debian package. The first only names the
/// default mirror.
const TOOLS: [(&str, &str); 6] = [
    ("mmdebstrap", "mmdebstrap"),
    ("apt-get", "apt"),
    ("dpkg-deb", "dpkg"),
    ("bash", "bash"),
    ("tar", "tar"),
    ("find", "findutils"),
];

/// What every recipe finds beside its own sources.
const SHARED: [(&str, &str); 2] = [
    ("extract.sh", include_str!("../recipe/extract.sh")),
    ("debian-13.asc", include_str!("../recipe/debian-13.asc")),
];

/// The longest silence while a build runs.
const HEARTBEAT: Duration = Duration::from_secs(10);

pub(crate) struct Recipe<'a> {
    /// The start of the cache entry's name.
    pub(crate) name: &'static str,
    /// What it builds, for messages.
    pub(crate) what: &'static str,
    /// Names and contents. The first is the script to run.
    pub(crate) sources: &'static [(&'static str, &'static str)],
    /// The script's arguments, which name the packages that vary.
    pub(crate) packages: &'a [String],
    /// Files that a whole entry has.
    pub(crate) products: &'static [&'static str],
}

impl Recipe<'_> {
    /// The cache entry's name, which depends on everything that goes into the build.
    pub(crate) fn key(&self, mirror: Option<&str>) -> String {
        let mut hash = Sha256::new();
        let texts = self.sources.iter().chain(&SHARED).map(|(_, text)| *text);
        let packages = self.packages.iter().map(String::as_str);
        for part in texts.chain([mirror.unwrap_or_default()]).chain(packages) {
            hash.update(part);
            hash.update([0]);
        }
        format!("{}-{:.16}", self.name, format!("{:x}", hash.finalize()))
    }

    pub(crate) fn cached(&self) -> Result<Option<PathBuf>> {
        Ok(Cache::locate()?.get(&self.key(mirror::chosen()?.as_deref()), self.products))
    }

    pub(crate) fn obtain(&self) -> Result<PathBuf> {
        if let Some(entry) = self.cached()? {
            return Ok(entry);
        }
        require_tools()?;
        let (cache, key) = (Cache::locate()?, self.key(mirror::chosen()?.as_deref()));
        cache.get_or_build(&key, self.products, |scratch| self.build(&cache, scratch))
    }

    fn build(&self, cache: &Cache, scratch: &Path) -> Result<PathBuf> {
        let free_mib = cache.free_mib()?;
        if free_mib < BUILD_MIB {
            return Err(Error::CacheFull {
                dir: cache.dir().into(),
                free_mib,
                needed_mib: BUILD_MIB,
            });
        }
        progress(&format!("building {} once, into {}", self.what, cache.dir().display()));
        let (succeeded, output) = self.run(scratch).doing(format!("build {}", self.what))?;
        if succeeded {
            return Ok(scratch.join("out"));
        }
        if let Some(package) = self.packages.iter().find(|name| is_unknown(name, &output)) {
            return Err(Error::UnknownPackage(package.clone()));
        }
        let log = cache.dir().join(format!("failed-{}.log", self.name));
        // The disk may be full, and the message has the end of the log anyway.
        let _ = fs::write(&log, &output);
        Err(Error::Build { what: self.what, log, tail: tail(&output) })
    }

    /// Whether the script succeeded, and all that it printed.
    fn run(&self, scratch: &Path) -> io::Result<(bool, String)> {
        for (name, text) in self.sources.iter().chain(&SHARED) {
            fs::write(scratch.join(name), text)?;
        }
        let (reader, writer) = io::pipe()?;
        let group = Group::new()?;
        let mut child = group.spawn(
            Command::new("bash")
                .arg(self.sources[0].0)
                .args(self.packages)
                .current_dir(scratch)
                .stdin(Stdio::null())
                .stdout(writer.try_clone()?)
                .stderr(writer),
        )?;
        let output = self.follow(reader);
        Ok((child.wait()?.success(), output))
    }

    /// Collects the script's output and shows its steps, as plain lines that suit a log too.
    fn follow(&self, output: io::PipeReader) -> String {
        let (sender, lines) = mpsc::sync_channel(64);
        thread::spawn(move || {
            BufReader::new(output)
                .split(b'\n')
                .map_while(Result::ok)
                .try_for_each(|l| sender.send(l))
        });
        let started = Instant::now();
        let (mut all, mut step) = (String::new(), "starting".to_owned());
        loop {
            match lines.recv_timeout(HEARTBEAT) {
                Ok(line) => {
                    let line = String::from_utf8_lossy(&line);
                    all.extend([&line, "\n"]);
                    let Some(next) = line.strip_prefix("I: ") else { continue };
                    next.clone_into(&mut step);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return all,
            }
            progress(&format!("[{:3} s] {}: {step}", started.elapsed().as_secs(), self.name));
        }
    }
}

fn is_unknown(package: &str, output: &str) -> bool {
    let missing = format!("E: Unable to locate package {package}");
    let only_virtual = format!("E: Package '{package}' has no installation candidate");
    output.lines().any(|line| line == missing || line == only_virtual)
}

pub(crate) fn progress(message: &str) {
    // A closed stderr is no reason to give up a build.
    let _ = writeln!(io::stderr(), "flashrig: {message}");
}

/// The programs that a build needs with the present settings, each with its package.
pub(crate) fn tools() -> &'static [(&'static str, &'static str)] {
    &TOOLS[usize::from(mirror::chosen().is_ok_and(|mirror| mirror.is_some()))..]
}

pub(crate) fn require_tools() -> Result<()> {
    host::require_x86_64()?;
    let missing = tools().iter().find(|(tool, _)| host::on_path(tool).is_empty());
    missing.map_or(Ok(()), |&(tool, package)| Err(Error::MissingTool { tool, package }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_package_counts_as_unknown() {
        let output = "Reading package lists...\nE: Unable to locate package fio-extra\n";
        assert!(is_unknown("fio-extra", output));
        assert!(!is_unknown("fio", output));
        assert!(is_unknown("awk", "E: Package 'awk' has no installation candidate\n"));
    }
}

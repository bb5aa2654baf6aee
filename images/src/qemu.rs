//! Finds a QEMU that will do, or fetches one.

use crate::error::{Error, Result};
use crate::recipe::Recipe;
use crate::{host, lockstep};
use std::fmt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

const SYSTEM: &str = "qemu-system-x86_64";
const STORAGE_DAEMON: &str = "qemu-storage-daemon";

const RECIPE: Recipe = Recipe {
    name: "qemu",
    what: "a private QEMU",
    sources: &[("qemu.sh", include_str!("../recipe/qemu.sh"))],
    packages: &[],
    products: &["usr/bin/qemu-system-x86_64", "usr/bin/qemu-storage-daemon"],
};

const OLDEST_RECIPE: Recipe = Recipe {
    name: "qemu-oldest",
    what: "Debian 12's QEMU",
    sources: &[("qemu-oldest.sh", include_str!("../recipe/qemu-oldest.sh"))],
    packages: &[],
    products: &["usr/bin/qemu-system-x86_64"],
};

/// What the caller's devices ask of QEMU.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum QemuNeeds {
    /// Any QEMU from 7.2 on, which covers vhost-user.
    Basic,
    /// QEMU 10.1.1 or later with `vfio-user-pci`.
    VfioUser,
}

type Version = [u32; 3];

/// A QEMU that runs on this host. It displays as its version and place.
#[derive(Debug, Clone)]
pub struct Qemu {
    origin: Origin,
    version: Version,
}

#[derive(Debug, Clone)]
enum Origin {
    /// The path of the emulator.
    Installed(PathBuf),
    /// The root of a tree with its own loader and libraries.
    Fetched(PathBuf),
}

impl Qemu {
    /// `FLASHRIG_QEMU` if set, else a good enough QEMU on `PATH`, else one fetched into the cache.
    pub fn obtain(needs: QemuNeeds) -> Result<Self> {
        match Self::find(needs)? {
            Some(qemu) => Ok(qemu),
            None => Self::fetched(RECIPE.obtain()?, needs),
        }
    }

    /// Debian 12's own QEMU, the oldest that is supported, fetched into the cache.
    pub fn oldest() -> Result<Self> {
        Self::fetched(OLDEST_RECIPE.obtain()?, QemuNeeds::Basic)
    }

    /// This one if it can run a guest in [virtual time](crate::VirtualTime), and else the fetched
    /// one, unless `FLASHRIG_QEMU` has chosen this.
    pub fn for_virtual_time(self) -> Result<Self> {
        let Err(reason) = lockstep::probe(self.command()) else { return Ok(self) };
        if host::setting("FLASHRIG_QEMU").is_some() {
            return Err(Error::UnusableQemu { path: self.place().into(), reason });
        }
        let fetched = Self::fetched(RECIPE.obtain()?, QemuNeeds::VfioUser)?;
        match lockstep::probe(fetched.command()) {
            Ok(()) => Ok(fetched),
            Err(reason) => Err(Error::UnusableFetchedQemu { dir: fetched.place().into(), reason }),
        }
    }

    /// What `FLASHRIG_QEMU` names to choose this one: the emulator, or the root of a fetched tree.
    pub fn place(&self) -> &Path {
        let (Origin::Installed(place) | Origin::Fetched(place)) = &self.origin;
        place
    }

    /// Like [`Self::obtain`], but fetches nothing.
    pub(crate) fn find(needs: QemuNeeds) -> Result<Option<Self>> {
        host::require_x86_64()?;
        if let Some(path) = host::setting("FLASHRIG_QEMU").map(PathBuf::from) {
            let is_tree = path.join("usr/bin").join(SYSTEM).is_file();
            let origin = if is_tree { Origin::Fetched } else { Origin::Installed };
            let qemu = Self::probe(origin(path.clone()), needs);
            return qemu.map(Some).map_err(|reason| Error::UnusableQemu { path, reason });
        }
        let probe = |path| Self::probe(Origin::Installed(path), needs).ok();
        match host::on_path(SYSTEM).into_iter().find_map(probe) {
            Some(qemu) => Ok(Some(qemu)),
            None => RECIPE.cached()?.map(|dir| Self::fetched(dir, needs)).transpose(),
        }
    }

    fn fetched(dir: PathBuf, needs: QemuNeeds) -> Result<Self> {
        Self::probe(Origin::Fetched(dir.clone()), needs)
            .map_err(|reason| Error::UnusableFetchedQemu { dir, reason })
    }

    /// On failure, completes the sentence "this QEMU ...".
    fn probe(origin: Origin, needs: QemuNeeds) -> Result<Self, String> {
        let ask = |args: &[&str]| {
            let output = origin.command().args(args).stdin(Stdio::null()).output();
            let output = output.map_err(|error| format!("does not run: {error}"))?;
            Ok::<_, String>(String::from_utf8_lossy(&output.stdout).into_owned())
        };
        let version = parse_version(&ask(&["--version"])?).ok_or("reports no QEMU version")?;
        let oldest = match needs {
            QemuNeeds::Basic => [7, 2, 0],
            QemuNeeds::VfioUser => [10, 1, 1],
        };
        if version < oldest {
            return Err(format!("is version {}, older than {}", dotted(version), dotted(oldest)));
        }
        if needs == QemuNeeds::VfioUser && !ask(&["-device", "help"])?.contains("\"vfio-user-pci\"")
        {
            return Err("was built without vfio-user-pci".into());
        }
        Ok(Self { origin, version })
    }

    /// A command that runs `qemu-system-x86_64`, ready for arguments.
    pub fn command(&self) -> Command {
        self.origin.command()
    }

    /// A command that runs `qemu-storage-daemon`: the one beside this QEMU, else a fetched one.
    pub fn storage_daemon(&self) -> Result<Command> {
        match &self.origin {
            Origin::Fetched(tree) => Ok(in_tree(tree, STORAGE_DAEMON)),
            Origin::Installed(path) => match path.with_file_name(STORAGE_DAEMON) {
                daemon if daemon.is_file() => Ok(Command::new(daemon)),
                _ => Ok(in_tree(&RECIPE.obtain()?, STORAGE_DAEMON)),
            },
        }
    }
}

impl fmt::Display for Qemu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "QEMU {} at {}", dotted(self.version), self.place().display())
    }
}

impl Origin {
    fn command(&self) -> Command {
        match self {
            Self::Installed(path) => Command::new(path),
            Self::Fetched(tree) => {
                let mut command = in_tree(tree, SYSTEM);
                for data in ["usr/share/qemu", "usr/share/seabios"] {
                    command.arg("-L").arg(tree.join(data));
                }
                command
            }
        }
    }
}

/// Runs a fetched program through its tree's loader, since the host's libraries may be too old.
fn in_tree(tree: &Path, program: &str) -> Command {
    let libraries = tree.join("usr/lib/x86_64-linux-gnu");
    let mut command = Command::new(libraries.join("ld-linux-x86-64.so.2"));
    command.arg("--library-path").arg(&libraries).arg(tree.join("usr/bin").join(program));
    command.env("QEMU_MODULE_DIR", libraries.join("qemu"));
    command
}

fn parse_version(banner: &str) -> Option<Version> {
    let (_, rest) = banner.split_once("QEMU emulator version ")?;
    let mut numbers = rest.split(|c: char| !c.is_ascii_digit()).map(|n| n.parse().ok());
    Some([numbers.next()??, numbers.next()??, numbers.next()??])
}

fn dotted([major, minor, patch]: Version) -> String {
    format!("{major}.{minor}.{patch}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_read_from_the_banner() {
        let debian = "QEMU emulator version 7.2.19 (Debian 1:7.2+dfsg-7+deb12u16)\nCopyright";
        assert_eq!(parse_version(debian), Some([7, 2, 19]));
        assert_eq!(parse_version("QEMU emulator version 10.1.1\n"), Some([10, 1, 1]));
        assert_eq!(parse_version("true (GNU coreutils) 9.1.0"), None);
    }

    #[test]
    fn another_program_is_not_taken_for_qemu() {
        let reason = Qemu::probe(Origin::Installed("true".into()), QemuNeeds::Basic).unwrap_err();
        assert_eq!(reason, "reports no QEMU version");
    }
}

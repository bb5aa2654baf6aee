//! The drives of a file system, for one command of this machine at a time.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use crc_fast::crc32_iscsi;
use flashrig_drive::RealClock;
use flashrig_ordered::{Member, Volume, open_drive};
use flashrig_riofs::Error;

use crate::exit::wrong_input;

/// How long a server may take to finish after `umount`, which does not wait for it.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Drives {
    /// Such as /dev/ng0n1, /dev/nvme0n1 or tcp://ADDRESS:PORT, in any order
    #[arg(required = true, value_name = "DRIVE")]
    drives: Vec<String>,
}

/// The same for both names of a namespace.
fn identity(drive: &str) -> String {
    let path = fs::canonicalize(drive).map_or(drive.into(), |path| path.display().to_string());
    path.replace("/dev/ng", "/dev/nvme")
}

fn mount_point(drive: &str) -> Option<String> {
    fs::read_to_string("/proc/mounts").ok()?.lines().find_map(|line| {
        let [source, dir, "fuse.riofs", ..] = Vec::from_iter(line.split(' '))[..] else {
            return None;
        };
        source.split(',').any(|it| it == drive).then(|| dir.into())
    })
}

impl Drives {
    /// Their name in the table of mounts.
    pub(super) fn source(&self) -> String {
        Vec::from_iter(self.drives.iter().map(|drive| identity(drive))).join(",")
    }

    /// Keeps other `riofs` commands away while the result lives. Each claim is an abstract socket's
    /// name, which a killed process cannot leave behind.
    pub(super) fn claim(&self) -> anyhow::Result<Vec<UnixDatagram>> {
        let (mut claims, start) = (Vec::new(), Instant::now());
        for (number, given) in self.drives.iter().enumerate() {
            let drive = identity(given);
            if self.drives[..number].iter().any(|earlier| identity(earlier) == drive) {
                return Err(wrong_input(format!("{given} is given twice")));
            }
            let name = format!("flashrig-riofs-{:08x}", crc32_iscsi(drive.as_bytes()));
            claims.push(loop {
                match UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name)?) {
                    Err(cause) if cause.kind() == io::ErrorKind::AddrInUse => {}
                    claim => break claim?,
                }
                if let Some(dir) = mount_point(&drive) {
                    return Err(wrong_input(format!(
                        "{given} is mounted on {dir}; unmount it first"
                    )));
                } else if start.elapsed() > PATIENCE {
                    return Err(wrong_input(format!("another `flashrig riofs` is using {given}")));
                }
                thread::sleep(Duration::from_millis(2));
            });
        }
        Ok(claims)
    }

    pub(super) fn open(&self) -> Result<Vec<Member>, Error> {
        self.drives.iter().map(|drive| Ok(open_drive(drive)?)).collect()
    }

    /// Their ordered volume, recovered.
    pub(super) fn volume(&self) -> Result<Volume, Error> {
        Ok(Volume::setup(self.open()?, RealClock::default())?.0)
    }
}

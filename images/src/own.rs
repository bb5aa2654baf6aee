//! A kernel, its modules and a disk image that are the user's own.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::config::VmConfig;
use crate::error::{Error, Result};

/// What it takes to mount the root disk, to talk to the host, and to reach all other modules.
const BOOT_MODULES: [&str; 8] = [
    "virtio_pci",
    "virtio_scsi",
    "sd_mod",
    "crc32c_generic",
    "ext4",
    "virtio_console",
    "9pnet_virtio",
    "9p",
];

fn head(path: &Path) -> io::Result<Vec<u8>> {
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a file"));
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(1024).read_to_end(&mut bytes).map(|_| bytes)
}

pub(crate) fn disk_format(path: &Path) -> io::Result<&'static str> {
    Ok(if head(path)?.starts_with(b"QFI\xfb") { "qcow2" } else { "raw" })
}

/// The files of those that are not built in, each after the ones that it needs.
pub(crate) fn boot_modules(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let table = fs::read_to_string(dir.join("modules.dep"))?;
    let name_of =
        |file: &str| Some(file.rsplit('/').next()?.split_once(".ko")?.0.replace('-', "_"));
    let mut files = Vec::new();
    for wanted in BOOT_MODULES {
        let mut lines = table.lines().filter_map(|line| line.split_once(':'));
        if let Some((file, needs)) =
            lines.find(|line| name_of(line.0).is_some_and(|it| it == wanted))
        {
            for path in needs.split_whitespace().rev().chain([file]).map(|file| dir.join(file)) {
                if !files.contains(&path) {
                    files.push(path);
                }
            }
        }
    }
    Ok(files)
}

pub(crate) fn check(config: &VmConfig) -> Result<()> {
    let refused = |what: &str, path: &Path, cause: io::Error| {
        Error::InvalidConfig(format!("cannot use {} as {what}: {cause}", path.display()))
    };
    if let Some(path) = &config.kernel {
        let bytes = head(path).map_err(|cause| refused("the kernel", path, cause))?;
        if !bytes.starts_with(b"\x7fELF") && bytes.get(0x202..0x206) != Some(b"HdrS") {
            return Err(refused(
                "the kernel",
                path,
                io::Error::other("give a bzImage or a vmlinux"),
            ));
        }
    }
    if let Some(dir) = &config.kernel_modules {
        let lacks =
            |_| io::Error::other("it has no modules.dep; give what `make modules_install` makes");
        boot_modules(dir)
            .map_err(lacks)
            .map_err(|cause| refused("a kernel's modules", dir, cause))?;
    }
    match &config.disk {
        Some(path) => disk_format(path).map(drop).map_err(|cause| refused("a disk", path, cause)),
        None => Ok(()),
    }
}

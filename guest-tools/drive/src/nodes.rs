//! Linux's device files: what is behind one, and who uses it.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, major, minor};
use rustix::io::Errno;

/// A sysfs attribute, which is empty if it is not there.
pub fn attribute(dir: &Path, name: &str) -> String {
    fs::read_to_string(dir.join(name)).unwrap_or_default().trim().into()
}

/// What is in a folder, which is nothing if it is not there.
pub fn entries(dir: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The sysfs folders of all whole block devices.
pub(crate) fn disks() -> impl Iterator<Item = PathBuf> {
    entries("/sys/block").filter_map(|link| fs::canonicalize(link).ok())
}

/// The sysfs folder of a device file.
pub fn folder_of(node: &Metadata) -> Option<PathBuf> {
    let kind = match node.file_type() {
        kind if kind.is_block_device() => "block",
        kind if kind.is_char_device() => "char",
        _ => return None,
    };
    fs::canonicalize(format!("/sys/dev/{kind}/{}:{}", major(node.rdev()), minor(node.rdev()))).ok()
}

/// Whether a sysfs folder is that of a PCI function with an NVMe controller.
pub fn is_nvme(dir: &Path) -> bool {
    attribute(dir, "class") == "0x010802"
}

/// The folder of that function, from the folder of one of its devices.
pub fn nvme_function(dir: &Path) -> Option<PathBuf> {
    // Linux may file a namespace under its subsystem, which links to the controller.
    let is_shared = dir.starts_with("/sys/devices/virtual/nvme-subsystem");
    let above = dir.ancestors().take(if is_shared { 3 } else { 0 }).flat_map(entries);
    let linked = above.filter_map(|entry| fs::canonicalize(entry.join("device")).ok());
    dir.ancestors().map(PathBuf::from).chain(linked).find(|dir| is_nvme(dir))
}

/// Claims the disks among the devices whose sysfs folders match, so that none can be mounted while
/// the result lives. Fails, saying why, if one is claimed already or any of the devices is open.
pub(crate) fn claim(matches: impl Fn(&Path) -> bool) -> Result<Vec<File>, String> {
    for process in entries("/proc").filter(|entry| !entry.is_symlink()) {
        let files = entries(process.join("fd")).filter_map(|file| fs::metadata(file).ok());
        if files.filter_map(|file| folder_of(&file)).any(|dir| matches(&dir)) {
            let (name, id) = (attribute(&process, "comm"), process.file_name().unwrap_or_default());
            return Err(format!(
                "it is in use by {name}, process {}; end that first",
                id.display()
            ));
        }
    }
    let nodes = disks().filter(|dir| matches(dir)).filter_map(|dir| node_of(&dir));
    let flags = OFlags::RDONLY | OFlags::EXCL | OFlags::CLOEXEC;
    let open = |node: PathBuf| match rustix::fs::open(&node, flags, Mode::empty()) {
        Ok(file) => Some(Ok(File::from(file))),
        // It is on its way out, as when its server has been killed.
        Err(Errno::NXIO | Errno::NOENT) => None,
        Err(Errno::BUSY) => Some(Err("it is mounted or in use; unmount it first".into())),
        Err(cause) => Some(Err(format!("{} does not open: {cause}", node.display()))),
    };
    nodes.filter_map(open).collect()
}

/// The device file of a sysfs folder, if it has one.
pub(crate) fn node_of(dir: &Path) -> Option<PathBuf> {
    Some(Path::new("/dev").join(dir.file_name()?)).filter(|node| node.exists())
}

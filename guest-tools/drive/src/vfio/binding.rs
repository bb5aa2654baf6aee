//! Moves a controller between Linux's `nvme` driver and `vfio-pci`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::{Duration, Instant};
use std::{fmt, io};

use flashrig_firmware::{DEVICE_ID, VENDOR_ID};

use crate::Error;
use crate::nodes::{attribute, claim, disks, folder_of, is_nvme, node_of, nvme_function};

const DRIVERS: &str = "/sys/bus/pci/drivers";
const VFIO: &str = "vfio-pci";
const PATIENCE: Duration = Duration::from_secs(30);
/// A process that was killed may take this long to close its files.
const DYING: Duration = Duration::from_secs(3);

/// A PCI function, such as `0000:00:03.0`: 16 bits of domain, 8 of bus, 5 of slot, 3 of function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PciAddress(pub u32);

impl fmt::Display for PciAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(n) = self;
        write!(f, "{:04x}:{:02x}:{:02x}.{}", n >> 16, n >> 8 & 0xff, n >> 3 & 0x1f, n & 7)
    }
}

impl FromStr for PciAddress {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let fields = text.split([':', '.']).zip([16, 8, 3, 0]);
        let bits =
            fields.map(|(field, shift)| u32::from_str_radix(field, 16).unwrap_or(0) << shift);
        let address = Self(bits.fold(0, |all, bits| all | bits));
        match address.to_string() == text {
            true => Ok(address),
            false => Err(Error::Device(format!("{text}: it is no PCI address like 0000:00:03.0"))),
        }
    }
}

/// The NVMe controller behind a sysfs folder.
fn controller_of(dir: &Path) -> Option<PciAddress> {
    nvme_function(dir)?.file_name()?.to_str()?.parse().ok()
}

fn write(path: PathBuf, text: &str) -> Result<(), Error> {
    fs::write(&path, text).map_err(|cause| Error::Linux(format!("write {}", path.display()), cause))
}

fn within<T>(patience: Duration, mut check: impl FnMut() -> Option<T>) -> Option<T> {
    let started = Instant::now();
    loop {
        match check() {
            None if started.elapsed() < patience => std::thread::sleep(Duration::from_millis(2)),
            found => return found,
        }
    }
}

impl PciAddress {
    /// That of the flashrig controller behind a device file such as `/dev/nvme0n1`, `/dev/ng0n1`
    /// or `/dev/nvme0`.
    pub fn of(drive: &Path) -> Result<Self, Error> {
        let refused = |why: &dyn fmt::Display| Error::Device(format!("{}: {why}", drive.display()));
        let dir = folder_of(&fs::metadata(drive).map_err(|cause| refused(&cause))?);
        if dir.as_ref().is_some_and(|dir| dir.join("partition").exists()) {
            return Err(refused(&"it is a partition; give the whole drive"));
        }
        dir.and_then(|dir| controller_of(&dir)).filter(|it| it.is_flashrig()).ok_or_else(|| {
            refused(
                &"it is no flashrig PCIe drive; in the guest of `flashrig run --iommu`, give one \
                  such as /dev/nvme0n1",
            )
        })
    }

    /// Returns a flashrig controller that nobody has open to Linux's `nvme` driver, and gives its
    /// block device once that is there. It mends what a driver that was killed has left.
    pub fn give_back(self) -> Result<PathBuf, Error> {
        self.check()?;
        if self.is_bound_to(VFIO) {
            // Unbinding would wait for its user to end.
            let group = fs::canonicalize(self.folder().join("iommu_group")).unwrap_or_default();
            let group = Path::new("/dev/vfio").join(group.file_name().unwrap_or_default());
            let is_busy = |cause: io::Error| cause.kind() == io::ErrorKind::ResourceBusy;
            within(DYING, || (!File::open(&group).is_err_and(is_busy)).then_some(())).ok_or_else(
                || Error::Device(format!("{self}: it is in use; end its driver first")),
            )?;
        }
        self.bind("nvme", "\n")?;
        let disk = || {
            let mut ours = disks().filter(|dir| controller_of(dir) == Some(self));
            ours.find_map(|dir| node_of(&dir).filter(|node| File::open(node).is_ok()))
        };
        let lost = || Error::Controller(format!("at {self} did not come back within {PATIENCE:?}"));
        within(PATIENCE, disk).ok_or_else(lost)
    }

    pub(super) fn folder(self) -> PathBuf {
        format!("/sys/bus/pci/devices/{self}").into()
    }

    fn is_flashrig(self) -> bool {
        let ids = ["vendor", "device"].map(|name| attribute(&self.folder(), name));
        is_nvme(&self.folder()) && ids == [VENDOR_ID, DEVICE_ID].map(|id| format!("{id:#06x}"))
    }

    fn check(self) -> Result<(), Error> {
        let other = || Error::Device(format!("{self}: it is no flashrig drive; see lspci -D"));
        self.is_flashrig().then_some(()).ok_or_else(other)
    }

    fn is_bound_to(self, driver: &str) -> bool {
        fs::read_link(self.folder().join("driver")).is_ok_and(|link| link.ends_with(driver))
    }

    fn bind(self, driver: &str, only_for: &str) -> Result<(), Error> {
        write(self.folder().join("driver_override"), only_for)?;
        if self.is_bound_to(driver) {
            return Ok(());
        }
        if self.folder().join("driver").exists() {
            write(self.folder().join("driver/unbind"), &self.to_string())?;
        }
        write(Path::new(DRIVERS).join(driver).join("bind"), &self.to_string())
    }
}

/// A controller that `vfio-pci` has, until this is dropped.
pub(super) struct Binding(PciAddress);

impl Binding {
    pub(super) fn take(address: PciAddress) -> Result<Self, Error> {
        let refused = |why: &str| Error::Device(format!("the drive at {address}: {why}"));
        address.check()?;
        if !address.folder().join("iommu_group").exists() {
            return Err(refused("it is behind no IOMMU; boot with `flashrig run --iommu`"));
        }
        if !Path::new(DRIVERS).join(VFIO).exists() {
            return Err(refused("vfio-pci is not loaded; run `modprobe vfio-pci`"));
        }
        if address.is_bound_to(VFIO) {
            return Err(refused("a user-space driver has it; see `flashrig driver down`"));
        }
        let _claims =
            claim(|dir| controller_of(dir) == Some(address)).map_err(|it| refused(&it))?;
        let binding = Self(address);
        address.bind(VFIO, VFIO).map(|()| binding)
    }
}

impl Drop for Binding {
    fn drop(&mut self) {
        if let Err(error) = self.0.give_back() {
            log::warn!("the kernel has not got the drive back: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::PciAddress;

    #[test]
    fn addresses_are_read_only_as_linux_writes_them() {
        assert_eq!("0001:a2:1f.7".parse::<PciAddress>().unwrap(), PciAddress(0x0001_a2ff));
        for text in ["", "00:03.0", "0000:00:20.0", "0000:00:03.8", "0000:00:03.0/..", "x:y:z.0"] {
            assert!(text.parse::<PciAddress>().is_err(), "{text}");
        }
    }
}

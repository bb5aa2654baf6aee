//! Says what this host has and lacks for running a guest. It changes nothing.

use crate::cache::{BUILD_MIB, Cache};
use crate::host::{self, Accelerator};
use crate::image::Image;
use crate::qemu::{Qemu, QemuNeeds};
use crate::recipe;

/// The verdict of a [`Check`], from best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    /// Nothing to do.
    Ok,
    /// A guest will run, but slower, or only after a build.
    Warning,
    /// No guest will run until this is mended.
    Missing,
}

/// One finding about the host.
#[derive(Debug, Clone)]
pub struct Check {
    /// What was looked at.
    pub name: &'static str,
    /// The verdict.
    pub health: Health,
    /// What was found.
    pub detail: String,
    /// What to do about it, unless all is well.
    pub mend: Option<String>,
}

fn ok(name: &'static str, detail: impl ToString) -> Check {
    Check { name, health: Health::Ok, detail: detail.to_string(), mend: None }
}

fn lacking(name: &'static str, health: Health, detail: impl ToString, mend: &str) -> Check {
    Check { name, health, detail: detail.to_string(), mend: Some(mend.into()) }
}

/// Splits an error's message, which reads "cause; mend".
fn failed(name: &'static str, health: Health, error: &crate::Error) -> Check {
    let message = error.to_string();
    let (detail, mend) = message.rsplit_once("; ").unwrap_or((&message, "use an x86-64 host"));
    lacking(name, health, detail, mend)
}

/// Checks all that `run` needs over vfio-user with no extra packages.
pub fn checks() -> Vec<Check> {
    let (qemu, image) = (qemu(), image());
    // What only a build needs is not missed while everything is cached.
    let is_ready = qemu.health == Health::Ok && image.health == Health::Ok;
    let for_build = if is_ready { Health::Warning } else { Health::Missing };

    let mut checks = vec![match host::require_x86_64() {
        Ok(()) => ok("architecture", "x86-64"),
        Err(error) => failed("architecture", Health::Missing, &error),
    }];
    checks.extend(recipe::tools().iter().map(
        |&(tool, package)| match host::on_path(tool).first() {
            Some(path) => ok(tool, path.display()),
            None => lacking(tool, for_build, "not on PATH", &format!("sudo apt install {package}")),
        },
    ));
    checks.extend([mirror(), qemu, kvm(), image, cache(for_build)]);
    checks
}

fn mirror() -> Check {
    let name = "Debian mirror";
    match crate::mirror::chosen() {
        // The URL is not shown, since it may hold a password.
        Ok(Some(_)) => ok(name, "the one in FLASHRIG_MIRROR"),
        Ok(None) => ok(name, "mmdebstrap's default"),
        Err(error) => failed(name, Health::Missing, &error),
    }
}

fn qemu() -> Check {
    let name = "QEMU";
    match Qemu::find(QemuNeeds::VfioUser) {
        Ok(Some(qemu)) => ok(name, qemu),
        Ok(None) => lacking(
            name,
            Health::Warning,
            "none with vfio-user-pci (10.1.1 or later) on PATH or in the cache",
            "the first `flashrig run` fetches one",
        ),
        Err(error) => failed(name, Health::Missing, &error),
    }
}

fn kvm() -> Check {
    let name = "KVM";
    match (Accelerator::detect(), host::kvm_obstacle()) {
        (Err(error), _) => failed(name, Health::Missing, &error),
        (Ok(Accelerator::Kvm), _) => ok(name, "usable"),
        (Ok(Accelerator::Tcg), None) => lacking(
            name,
            Health::Warning,
            "switched off, so guests are emulated",
            "unset FLASHRIG_ACCEL",
        ),
        (Ok(Accelerator::Tcg), Some(obstacle)) => {
            let detail = format!("{}, so guests are emulated", obstacle.cause);
            lacking(name, Health::Warning, detail, obstacle.mend)
        }
    }
}

fn image() -> Check {
    let name = "guest image";
    match Image::cached(&[]) {
        Ok(Some(image)) => ok(name, image.dir().display()),
        Ok(None) => {
            lacking(name, Health::Warning, "not built yet", "the first `flashrig run` builds it")
        }
        Err(error) => failed(name, Health::Missing, &error),
    }
}

fn cache(if_lacking: Health) -> Check {
    let name = "cache";
    match Cache::locate().and_then(|cache| Ok((cache.free_mib()?, cache.dir().to_owned()))) {
        Ok((free_mib, dir)) if free_mib < BUILD_MIB => failed(
            name,
            if_lacking,
            &crate::Error::CacheFull { dir, free_mib, needed_mib: BUILD_MIB },
        ),
        Ok((free_mib, dir)) => ok(name, format!("{}, {} GiB free", dir.display(), free_mib >> 10)),
        Err(error) => failed(name, if_lacking, &error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_is_split_into_finding_and_mend() {
        let check = failed("cache", Health::Missing, &crate::Error::NoCacheDirectory);
        assert_eq!(check.detail, "HOME is not set, so there is no cache directory");
        assert_eq!(check.mend.unwrap(), "set FLASHRIG_CACHE to one");
    }
}

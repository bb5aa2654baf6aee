//! Facts about the host: its programs, its accelerator and its clock.

use crate::error::{Error, Result};
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, fmt, fs};

/// How QEMU runs the guest's code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Accelerator {
    /// On the host's CPU.
    Kvm,
    /// By emulation, which adds to every latency that the guest measures.
    Tcg,
}

impl Accelerator {
    /// The one that a VM will use: `FLASHRIG_ACCEL` if set, else KVM where it works.
    pub fn detect() -> Result<Self> {
        let Some(choice) = setting("FLASHRIG_ACCEL") else {
            return Ok(if kvm_obstacle().is_none() { Self::Kvm } else { Self::Tcg });
        };
        match (choice.to_str(), kvm_obstacle()) {
            (Some("tcg"), _) => Ok(Self::Tcg),
            (Some("kvm"), None) => Ok(Self::Kvm),
            (Some("kvm"), Some(obstacle)) => Err(Error::InvalidConfig(format!(
                "FLASHRIG_ACCEL is kvm, but {}; unset it, or {}",
                obstacle.cause, obstacle.mend
            ))),
            _ => Err(Error::InvalidConfig(format!(
                "FLASHRIG_ACCEL is {choice:?}; set it to kvm or tcg, or unset it"
            ))),
        }
    }
}

/// Why this host has no KVM for this user, and the mend; none if it has.
pub fn why_no_kvm() -> Option<String> {
    kvm_obstacle().map(|KvmObstacle { cause, mend }| format!("{cause}; to use KVM, {mend}"))
}

impl fmt::Display for Accelerator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Kvm => "KVM",
            Self::Tcg => "TCG",
        })
    }
}

/// Why KVM cannot be used.
pub(crate) struct KvmObstacle {
    pub(crate) cause: String,
    pub(crate) mend: &'static str,
}

pub(crate) fn kvm_obstacle() -> Option<KvmObstacle> {
    // Without these flags /dev/kvm can still open and create a VM, which then hangs.
    if !has_virtualisation(&fs::read_to_string("/proc/cpuinfo").unwrap_or_default()) {
        return Some(KvmObstacle {
            cause: "the CPU shows neither vmx nor svm".into(),
            mend: "enable virtualisation in the BIOS, or nested virtualisation in the hypervisor",
        });
    }
    let error = fs::File::options().read(true).write(true).open("/dev/kvm").err()?;
    Some(closed_kvm(&error))
}

fn closed_kvm(error: &std::io::Error) -> KvmObstacle {
    match error.kind() {
        std::io::ErrorKind::PermissionDenied => KvmObstacle {
            cause: "this host has KVM, but you are not in the kvm group".into(),
            mend: "run `sudo adduser $USER kvm` and log in again",
        },
        _ => KvmObstacle {
            cause: format!("/dev/kvm does not open: {error}"),
            mend: "load the kvm_intel or kvm_amd module, or pass /dev/kvm into the container",
        },
    }
}

fn has_virtualisation(cpuinfo: &str) -> bool {
    let flags = cpuinfo.lines().find(|line| line.starts_with("flags")).unwrap_or_default();
    flags.split_whitespace().any(|flag| flag == "vmx" || flag == "svm")
}

pub(crate) fn require_x86_64() -> Result<()> {
    match env::consts::ARCH {
        "x86_64" => Ok(()),
        other => Err(Error::UnsupportedHost(other)),
    }
}

/// An environment variable; an empty one counts as unset.
pub(crate) fn setting(name: &str) -> Option<std::ffi::OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

/// Every executable of that name on `PATH`, in order.
pub(crate) fn on_path(name: &str) -> Vec<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .map(|dir| dir.join(name))
        .filter(|path| {
            path.is_file() && rustix::fs::access(path, rustix::fs::Access::EXEC_OK).is_ok()
        })
        .collect()
}

/// The rate of the time-stamp counter, which a guest shares under both accelerators.
///
/// It is measured, because the kernel tells only root and `/proc/cpuinfo` gives the core's speed.
pub(crate) fn tsc_khz() -> u64 {
    let (start_time, start_ticks) = read_both_clocks();
    std::thread::sleep(Duration::from_millis(10));
    let (end_time, end_ticks) = read_both_clocks();
    let ticks = u128::from(end_ticks.wrapping_sub(start_ticks));
    (ticks * 1_000_000 / (end_time - start_time).as_nanos()) as u64
}

/// The tightest of several tries, so that being preempted during one does no harm.
fn read_both_clocks() -> (Instant, u64) {
    let read = |_| {
        let (before, time) = (read_tsc(), Instant::now());
        let width = read_tsc().wrapping_sub(before);
        (width, time, before.wrapping_add(width / 2))
    };
    let (_, time, ticks) = (0..32).map(read).min().expect("the range is not empty");
    (time, ticks)
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
fn read_tsc() -> u64 {
    // SAFETY: every x86-64 CPU has the instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}

#[cfg(not(target_arch = "x86_64"))]
fn read_tsc() -> u64 {
    unreachable!("only an x86-64 host gets as far as starting a VM")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_who_may_not_open_kvm_is_told_of_its_group() {
        let [denied, missing] =
            [13, 2].map(|it| closed_kvm(&std::io::Error::from_raw_os_error(it)));
        assert!(denied.cause.contains("not in the kvm group") && denied.mend.contains("adduser"));
        assert!(!missing.cause.contains("group"));
    }

    #[test]
    fn virtualisation_takes_the_exact_flag() {
        assert!(has_virtualisation("model : 1\nflags\t: fpu vmx sse\n"));
        assert!(has_virtualisation("flags\t: fpu svm\n"));
        assert!(!has_virtualisation("model name : svm\nflags\t: fpu svm_lock hypervisor\n"));
    }

    #[test]
    #[cfg(target_arch = "x86_64")]
    fn two_measurements_of_the_tsc_agree() {
        let (first, second) = (tsc_khz(), tsc_khz());
        assert!(first > 100_000 && first.abs_diff(second) < first / 1000, "{first} and {second}");
    }
}

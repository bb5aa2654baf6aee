//! Builds the guest image, finds or fetches QEMU, and launches the VM.
//!
//! This crate knows nothing of NVMe or of the firmware: the caller passes the QEMU arguments of
//! its devices, and names the modules and device nodes that go with them.
//!
//! ```no_run
//! use flashrig_images::{QemuNeeds, RunDir, Vm, VmConfig, prepare};
//! use std::time::Duration;
//!
//! let (qemu, image) = prepare(QemuNeeds::Basic, &[])?;
//! let dir = RunDir::new()?;
//! let mut config = VmConfig::default();
//! config.command = vec!["uname".into(), "-r".into()];
//! let mut vm = Vm::start(&qemu, &image, &dir, &config)?;
//! let status = loop {
//!     if let Some(status) = vm.wait_timeout(Duration::from_millis(50))? {
//!         break status;
//!     }
//! };
//! assert_eq!(status, 0);
//! # Ok::<(), flashrig_images::Error>(())
//! ```

mod cache;
mod config;
mod doctor;
mod error;
mod host;
mod image;
mod job;
mod link;
mod lockstep;
mod machine;
mod mirror;
mod monitor;
mod own;
mod process;
mod qemu;
mod recipe;
mod run_dir;
mod streams;
mod terminal;
mod vm;

pub use config::VmConfig;
pub use doctor::{Check, Health, checks};
pub use error::{Error, Result};
pub use host::{Accelerator, why_no_kvm};
pub use image::Image;
pub use lockstep::VirtualTime;
pub use process::die_with_parent;
pub use qemu::{Qemu, QemuNeeds};
pub use run_dir::RunDir;
pub use terminal::attach_terminal;
pub use vm::Vm;

/// Checks, without building or fetching anything, that [`prepare`] has the tools it will need.
/// With everything cached it needs none.
pub fn preflight(needs: QemuNeeds, packages: &[String]) -> Result<()> {
    host::require_x86_64()?;
    let image = Image::cached(packages)?;
    if Qemu::find(needs)?.is_none() || image.is_none() {
        recipe::require_tools()?;
    }
    Ok(())
}

/// Gets QEMU and a guest image with the extra Debian `packages`. Whatever is not yet cached is
/// built now, side by side and with progress on stderr.
///
/// A build ends when this process does, so call this before catching termination signals.
pub fn prepare(needs: QemuNeeds, packages: &[String]) -> Result<(Qemu, Image)> {
    // Wrong input and a QEMU that will not do are found before any work.
    let image = Image::cached(packages)?;
    match (Qemu::find(needs)?, image) {
        (Some(qemu), _) => Ok((qemu, Image::obtain(packages)?)),
        (None, Some(image)) => Ok((Qemu::obtain(needs)?, image)),
        (None, None) => std::thread::scope(|scope| {
            let qemu = scope.spawn(|| Qemu::obtain(needs));
            let image = Image::obtain(packages)?;
            Ok((qemu.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?, image))
        }),
    }
}

//! Builds the guest image and fetches QEMU, as the first `flashrig run` would. It needs few crates,
//! so the Makefile can run it while the rest is compiled.

use std::process::ExitCode;

use flashrig_images::{QemuNeeds, prepare};

fn main() -> ExitCode {
    match prepare(QemuNeeds::VfioUser, &[]) {
        Ok(_) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("flashrig: {error}");
            ExitCode::FAILURE
        }
    }
}

//! Compiles the shim that keeps QEMU in step with the drives, which then travels in the binary.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

fn main() {
    let sources = Path::new("../qemu-patches/lockstep");
    let shim = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets it")).join("lockstep.so");
    println!("cargo::rerun-if-changed={}", sources.display());
    println!("cargo::rerun-if-env-changed=CC");
    // Guests run only on x86-64 hosts, and the rest of flashrig needs no shim.
    if env::var("CARGO_CFG_TARGET_ARCH").is_ok_and(|arch| arch != "x86_64") {
        return fs::write(shim, "").expect("OUT_DIR can be written");
    }
    // It names no C library, so it runs on whichever QEMU has: the host's or a fetched one.
    let flags = "-std=c11 -O2 -Wall -Wextra -shared -fPIC -nostdlib -fvisibility=hidden";
    let mut compiler = Command::new(env::var_os("CC").unwrap_or("cc".into()));
    compiler.args(flags.split(' ')).arg("-o").arg(shim);
    compiler
        .args(["channel.c", "lockstep.c", "pace.c", "pm_timer.c"].map(|name| sources.join(name)));
    let status = compiler.status().expect("a C compiler is installed");
    assert!(status.success(), "the shim does not compile");
}

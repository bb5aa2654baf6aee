//! What is found on the host, and what is said when something is lacking.

use crate::launcher;
use flashrig_images::{QemuNeeds, prepare};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

/// Whether it succeeded, and all that it printed.
fn outcome(command: &mut Command) -> (bool, String) {
    let output = command.output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

pub(crate) fn a_filled_cache_needs_no_tools() {
    let qemu = prepare(QemuNeeds::VfioUser, &[]).unwrap().0.command();
    // An installed QEMU has to stay within reach.
    let path = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(qemu.get_program(), path.path().join("qemu-system-x86_64")).unwrap();
    let (succeeded, text) = outcome(launcher::command("doctor").env("PATH", path.path()));
    assert!(succeeded && !text.contains("Missing"), "{text}");
    for finding in ["apt-get: Warning", "QEMU: Ok", "guest image: Ok"] {
        assert!(text.contains(finding), "{text}");
    }
}

pub(crate) fn a_missing_tool_is_named_before_any_build() {
    let empty = tempfile::tempdir().unwrap();
    let mut doctor = launcher::command("doctor");
    doctor.env("PATH", empty.path()).env("FLASHRIG_CACHE", empty.path());
    let (succeeded, text) =
        outcome(doctor.env_remove("FLASHRIG_QEMU").env_remove("FLASHRIG_MIRROR"));
    assert!(!succeeded && text.contains("mmdebstrap: Missing"), "{text}");
    assert!(text.ends_with("install it with `sudo apt install mmdebstrap`\n"), "{text}");
    // With a mirror given, nothing has to name one.
    let (_, text) = outcome(doctor.env("FLASHRIG_MIRROR", "file:/absent"));
    assert!(!text.contains("mmdebstrap") && text.contains("apt-get: Missing"), "{text}");
    assert_eq!(fs::read_dir(empty.path()).unwrap().count(), 0);
}

pub(crate) fn an_old_qemu_is_passed_over_or_refused() {
    let dir = tempfile::tempdir().unwrap();
    let [old, new] = ["6.2.0", "7.2.0"].map(|version| {
        let path = dir.path().join(version).join("qemu-system-x86_64");
        fs::create_dir(path.parent().unwrap()).unwrap();
        fs::write(&path, format!("#!/bin/sh\necho QEMU emulator version {version}\n")).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o755)).unwrap();
        path
    });
    let mut find = launcher::command("qemu");
    let path = std::env::join_paths([&old, &new].map(|qemu| qemu.parent().unwrap())).unwrap();
    find.env("PATH", path).env_remove("FLASHRIG_QEMU");
    assert_eq!(outcome(&mut find), (true, format!("QEMU 7.2.0 at {}\n", new.display())));

    let (succeeded, text) = outcome(find.env("FLASHRIG_QEMU", old));
    assert!(!succeeded && text.contains("is version 6.2.0, older than 7.2.0"), "{text}");
}

//! The Debian package, and what it installs beside the binary.

use std::process::Command;

use crate::common::*;

#[test]
fn the_package_holds_a_binary_its_manual_completions_and_licence() {
    let dir = tempfile::tempdir().unwrap();
    let mut package = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../ci/package.sh"));
    let made = run(package.arg(flashrig("").get_program()).arg(dir.path())).succeeded().stdout;
    run(Command::new("dpkg-deb").args(["--extract", made.trim()]).arg(dir.path())).succeeded();
    let script = "usr/bin/flashrig profile | grep ^default
        zcat usr/share/man/man1/flashrig-run.1.gz | grep slowdown
        grep 'Apache License' usr/share/doc/flashrig/copyright
        . usr/share/bash-completion/completions/flashrig
        COMP_WORDS=(flashrig run --slo) COMP_CWORD=2
        _flashrig flashrig --slo run || true
        [[ ${COMPREPLY[*]} == --slowdown ]]";
    run(Command::new("bash").args(["-ec", script]).current_dir(&dir)).succeeded();
}

#[test]
fn files_that_run_cannot_boot_are_refused() {
    for (args, cause) in [
        ("--kernel /etc/passwd", "give a bzImage"),
        ("--kernel /bin/sh --modules /etc", "no modules.dep"),
        ("--disk /etc", "not a file"),
        ("--threads 2", "no more --threads than --drives"),
    ] {
        let ended = run(&mut flashrig(&format!("run {args} -- true")));
        assert!(ended.status == Some(2) && ended.stderr.contains(cause), "{ended:?}");
    }
}

//! The Debian package, and what `ci/install.sh` asks a host's packages for.

use std::fs;
use std::os::unix::fs::PermissionsExt;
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

/// The host stands in for Ubuntu, whose `cargo` is too old and whose newer ones are packaged by version.
#[test]
fn an_old_rust_is_passed_over_for_the_newest_packaged_one() {
    let dir = tempfile::tempdir().unwrap();
    let programs = [
        ("bin/cargo", "echo cargo 1.75.0"),
        ("bin/cc", ""),
        ("bin/make", ""),
        ("bin/sudo", r#"exec "$@""#),
        ("bin/apt-get", r#"echo "$@" >>"$HOME/asked""#),
        ("bin/apt-cache", "printf 'cargo-%s\\n' $VERSIONS"),
        ("bin/dpkg", r#"printf '%s\n' /usr/bin/$2 "$HOME/$2/bin/cargo" /usr/share/cargo"#),
        ("cargo-1.100/bin/cargo", "echo cargo 1.100.1"),
    ];
    for (name, script) in programs {
        let path = dir.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, format!("#!/bin/sh\n{script}\n")).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }
    for tool in ["cut", "dirname", "env", "grep", "ln", "mkdir", "realpath", "sed", "sort", "tail"]
    {
        std::os::unix::fs::symlink(format!("/usr/bin/{tool}"), dir.path().join("bin").join(tool))
            .unwrap();
    }
    let install = |versions| {
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../ci/install.sh"));
        script.arg("run").env_clear().env("PATH", dir.path().join("bin")).env("HOME", dir.path());
        run(script.env("CARGO_TARGET_DIR", dir.path().join("target")).env("VERSIONS", versions))
    };
    let ended = install("1.80 1.85");
    assert!(ended.status == Some(1) && ended.stderr.contains("with rustup"), "{ended:?}");
    install("1.85 1.100 1.100-doc 1.91").succeeded();
    let asked = fs::read_to_string(dir.path().join("asked")).unwrap();
    assert!(
        asked.contains(" mmdebstrap\n") && asked.contains(" cargo-1.100 rustc-1.100 "),
        "{asked}"
    );
    let cargo = run(&mut Command::new(dir.path().join("target/toolchain/cargo")));
    assert_eq!(cargo.stdout, "cargo 1.100.1\n");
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

//! Mistakes end before anything is built or booted, with their cause and mend.

use crate::common::*;

#[test]
fn wrong_input_has_status_2_and_builds_nothing() {
    let cache = tempfile::tempdir().unwrap();
    let cases = [
        ("run --set nand.raed=1us", "did you mean nand.read?"),
        ("run --set nand.read", "give KEY=VALUE"),
        ("run --profile femo", "did you mean femu?"),
        (
            "run --set ftl.overprovision=0.001",
            "4 GiB leaves garbage collection no room: of 4.02 GiB",
        ),
        ("run --capacity 4MiB", "at most 0 B can be exposed"),
        ("run --capacity 4TiB --precondition steady", "up to 1 TiB"),
        ("run --drives 0", "1..=16"),
        ("run --slowdown 0", "give 1 to 500"),
        ("run --timeout soon", "not a duration"),
        ("run --share /dev/null", "not a directory"),
        ("run --stats /dev/null/stats.json", "cannot write"),
        ("run --package a;b", "not a Debian package name"),
        ("run --hints --attach vhost-user", "hints without one"),
        ("run --iommu --attach tcp", "give --attach nvme"),
        ("serve --vfio-user /dev/null", "is no socket"),
        ("bench --ios 1 --bs 1000", "multiple of 512"),
        ("bench --ios 1 --bs 2M", "up to 1MiB"),
        ("bench --ios 1 --runtime 1", "cannot be used with"),
        ("profile /dev/zero", "larger than 64 KiB"),
    ];
    for (args, expected) in cases {
        let ended = run(flashrig(args).env("FLASHRIG_CACHE", cache.path()));
        assert!(ended.status == Some(2) && ended.stderr.contains(expected), "{args}: {ended:?}");
        assert_eq!(ended.stdout, "");
    }
    assert_eq!(cache.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_missing_tool_is_named_with_its_package() {
    let empty = tempfile::tempdir().unwrap();
    let bare =
        |args| run(flashrig(args).env("PATH", empty.path()).env("FLASHRIG_CACHE", empty.path()));
    for (args, expected) in [("run", "apt install mmdebstrap"), ("run --gdb", "apt install gdb")] {
        let ended = bare(args);
        assert!(ended.status == Some(1) && ended.stderr.contains(expected), "{ended:?}");
    }
    let doctor = bare("doctor");
    assert!(
        doctor.status == Some(1) && doctor.stdout.contains("apt install mmdebstrap"),
        "{doctor:?}"
    );
}

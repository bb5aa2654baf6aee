//! The KVM path, on any host: an emulated guest gets a CPU that can run KVM, and runs flashrig.

mod long {
    use std::os::unix::fs::symlink;

    use flashrig_images::Image;
    use tempfile::TempDir;

    use crate::common::*;

    const CPU: &str =
        "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+aes,+pclmulqdq,+rdrand,+rdtscp,+svm,+npt";
    const INNER: &str = "modprobe kvm_amd
        FLASHRIG_ACCEL=kvm FLASHRIG_CACHE=/share flashrig run --memory 512MiB --capacity 64MiB -- \
            sh -c 'dmesg | grep -o \"Hypervisor detected: KVM\" && fio --name=it --direct=1 \
                --filename=/dev/nvme0n1 --ioengine=libaio --iodepth=8 --rw=randwrite --size=1m \
                --verify=crc32c --verify_fatal=1 --verify_state_save=0'";

    /// The inner run has no network, so the outer one must leave a fetched QEMU in the cache.
    fn programs_without_qemu() -> TempDir {
        let (dir, path) = (tempfile::tempdir().unwrap(), std::env::var_os("PATH").unwrap());
        let programs =
            std::env::split_paths(&path).flat_map(|it| it.read_dir()).flatten().flatten();
        for program in programs.filter(|it| it.file_name() != "qemu-system-x86_64") {
            // Of two with one name, the first counts.
            let _ = symlink(program.path(), dir.path().join(program.file_name()));
        }
        dir
    }

    /// It shows function, and nothing of timing.
    #[test]
    fn fio_verifies_its_data_in_a_guest_under_kvm() {
        let _turn = crate::one_vm();
        let (image, programs) = (Image::obtain(&[]).unwrap(), programs_without_qemu());
        let mut outer = flashrig(&format!(
            "run --timeout 9m --quiet --slowdown 5 --kernel-arg idle=halt --memory 3GiB \
             --qemu-arg=-cpu --qemu-arg={CPU} --share"
        ));
        outer.arg(image.dir().ancestors().nth(2).unwrap()).args(["--", "sh", "-ec", INNER]);
        outer.env("PATH", programs.path()).env("FLASHRIG_ACCEL", "tcg").env_remove("FLASHRIG_QEMU");
        let ended = run(&mut outer).succeeded();
        assert!(ended.stdout.starts_with("Hypervisor detected: KVM"), "{ended:?}");
        assert!(ended.stderr.contains("drive 0: 256 writes"), "{ended:?}");
    }
}

//! Fast-failing reads, Predictable Latency Mode and the array, with stock tools.

use serde_json::Value;

use crate::common::*;

/// In steady state, with room between the GC watermarks.
const AGED: &str = "--precondition steady --set geometry.channels=2 --set geometry.pages=16 \
                    --set gc.background=0.5 --set ftl.overprovision=0.4 --set cache.size=0";

fn script(text: &str) -> String {
    [include_str!("scripts/prelude.sh"), text].join("\n")
}

#[test]
fn a_flagged_read_fails_under_gc_and_never_on_an_idle_drive() {
    let _turn = crate::one_vm();
    let drive = format!("--capacity 16MiB {AGED} --set nand.erase=5s");
    let (_, stats) = in_guest(&drive, &script(include_str!("scripts/fast_fail.sh")));
    assert_eq!(stats["drives"][0]["fast_failed_reads"], 1);
}

#[test]
fn the_hint_does_the_same_over_vhost_user() {
    let _turn = crate::one_vm();
    let text =
        "fio() { command fio --name=it --filename=/dev/vda --direct=1 --ioengine=libaio \"$@\"; }
        hinted() { fio --rw=randread --prioclass=2 --priohint=32 --number_ios=50; }
        hinted >&2
        fio --rw=randwrite --iodepth=16 --number_ios=64 >&2
        hinted >answer 2>&1 && exit 1
        grep 'Operation not supported' answer >&2";
    let drive = format!(
        "--attach vhost-user --capacity 16MiB {AGED} --set nand.erase=5s --set cache.size=4MiB"
    );
    let (_, stats) = in_guest(&drive, &script(text));
    assert_eq!(stats["drives"][0]["fast_failed_reads"], 1);
}

#[test]
fn fio_and_ext4_run_on_an_array_that_loses_drives() {
    let _turn = crate::one_vm();
    let plain = tempfile::NamedTempFile::new().unwrap();
    plain.as_file().set_len(9 << 20).unwrap();
    let qemu = format!(
        "--qemu-arg=-blockdev --qemu-arg=file,node-name=plain,filename={} \
         --qemu-arg=-device --qemu-arg=nvme,serial=plain,drive=plain,addr=0x10",
        plain.path().display()
    );
    let drives = format!("--drives 5 --capacity 8MiB {AGED} --set nand.erase=20ms {qemu}");
    in_guest(&drives, &script(include_str!("scripts/array.sh")));
}

#[test]
fn an_array_keeps_what_its_members_lose_in_power_cuts() {
    let _turn = crate::one_vm();
    let dir = tempfile::tempdir().unwrap();
    let control = dir.path().join("control");
    let mut command = flashrig("run --timeout 5m --drives 3 --set cache.retain=50% --control");
    let script = script(include_str!("scripts/array_cuts.sh"));
    let mut guest = Running::start(command.arg(&control).args(["--", "bash", "-c", &script]));
    for (moment, drives) in [
        ("before a flush", &[1][..]),
        ("before a stop", &[1]),
        ("before a removal", &[1]),
        ("with the server", &[0, 1]),
    ] {
        guest.await_text("stdout", &format!("cut {moment}"));
        for drive in drives {
            let cut = ctl(&control, &format!("--drive {drive} power-cut")).json();
            assert!(number(&cut["drives"][0]["lost_pages"]) > 0.0, "{moment}: {cut}");
        }
    }
    guest.wait().succeeded();
}

mod long {
    use super::*;

    #[test]
    fn the_experiment_takes_gc_out_of_the_tail() {
        let _turn = crate::one_vm();
        let out = tempfile::tempdir().unwrap();
        run(flashrig("experiment ioda --quick --out").arg(out.path())).succeeded();
        let results: Value =
            serde_json::from_slice(&std::fs::read(out.path().join("results.json")).unwrap())
                .unwrap();
        let named = |list: &Value, name: &str| {
            list.as_array().unwrap().iter().find(|it| it["variant"] == name).unwrap().clone()
        };
        let over_parity =
            |run: &Value| (2..=4).map(|busy| number(&run["busy_share"][busy])).sum::<f64>();

        assert_eq!(results["loads"].as_array().unwrap().len(), 2);
        for load in results["loads"].as_array().unwrap() {
            let [base, ioda, ideal] =
                ["base", "ioda", "ideal"].map(|name| named(&load["runs"], name));
            let latency = |run: &Value, key: &str| number(&run["read_latency_us"][key]);
            assert!(load["generated"] == true && number(&ioda["collections"]) > 1000.0);
            assert!(
                ["p99", "p999"]
                    .iter()
                    .all(|key| latency(&ioda, key) <= 1.25 * latency(&ideal, key)),
                "{load}"
            );
            assert!(latency(&base, "p999") >= 5.0 * latency(&ioda, "p999"), "{load}");
            assert!(number(&ioda["member_reads"]) < 1.1 * number(&base["member_reads"]), "{load}");
            assert!(over_parity(&ioda) == 0.0 && over_parity(&base) > 0.0, "{load}");
            assert!(ioda["gc_out_of_turn_us"] == 0.0 && ioda["broken_contracts"] == 0, "{load}");
            // The firmware, the die, the channel and the link.
            assert!(
                latency(&ioda, "min") >= 0.1 + 40.0 + 60.0 + 1.0 && ioda["unmapped_reads"] == 0,
                "{load}"
            );
        }
        let [base, ioda] = ["base", "ioda"].map(|name| named(&results["throughput"], name));
        assert!((0..3).all(|mix| number(&ioda["iops"][mix]) >= 0.95 * number(&base["iops"][mix])));
        assert_eq!(ioda["iops"][0], base["iops"][0], "without writes there is no GC to avoid");
        let oversized = &results["windows"][3];
        assert!(oversized["window_ms"] == 40_000.0 && over_parity(oversized) > 0.0, "{oversized}");
        assert!(
            number(&oversized["broken_contracts"]) > 0.0
                && number(&oversized["gc_out_of_turn_us"]) > 0.0
        );
        let reconstructions =
            |run: usize| number(&results["guest"][run]["array"]["reconstructions"]);
        assert!(reconstructions(0) == 0.0 && reconstructions(1) > 0.0, "{}", results["guest"]);
    }
}

//! Power cuts, the PMR and saved state, as a guest meets them.

use std::path::Path;

use crate::common::*;

fn boot(dir: &Path, args: &str, script: &str) -> Running {
    let mut command = flashrig(&format!("run --timeout 5m {args} --state"));
    command.arg(dir.join("state")).arg("--control").arg(dir.join("control"));
    let script = format!("{}\n{script}", include_str!("scripts/prelude.sh"));
    Running::start(command.args(["--", "bash", "-c", &script]))
}

#[test]
fn ext4_and_the_pmr_survive_a_cut() {
    let _turn = crate::one_vm();
    let dir = tempfile::tempdir().unwrap();
    let cut = || ctl(&dir.path().join("control"), "power-cut").json();
    let args = "--capacity 256MiB --set cache.retain=0.5";
    let mut guest = boot(dir.path(), args, include_str!("scripts/before_cut.sh"));
    guest.await_text("stdout", "synced 30");
    cut();
    // The machine goes down with its drive.
    let (synced, children) = (guest.written("stdout").lines().count(), guest.children());
    drop(guest);
    let is_gone =
        |pid: &u32| std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default().is_empty();
    eventually("the firmware's end", || children.iter().all(is_gone).then_some(()));

    let script = format!("SYNCED={synced}\n{}", include_str!("scripts/after_cut.sh"));
    let mut guest = boot(dir.path(), "", &script);
    guest.await_text("stdout", "cut now");
    assert_eq!(cut()["drives"][0]["lost_pages"], 1);
    guest.wait().succeeded();
}

#[test]
fn what_one_attachment_wrote_another_reads() {
    attachments_take_turns(2);
}

mod long {
    #[test]
    fn what_each_attachment_wrote_the_others_read() {
        super::attachments_take_turns(5);
    }
}

fn attachments_take_turns(boots: usize) {
    let _turn = crate::one_vm();
    let dir = tempfile::tempdir().unwrap();
    let nvme = "/dev/nvme1n1";
    let turns = [
        ("nvme", nvme),
        ("vhost-user", "/dev/vdb"),
        ("tcp", nvme),
        ("nvme", nvme),
        ("vhost-user", "/dev/vdb"),
    ];
    for (turn, (attach, drive)) in turns.iter().take(boots).enumerate() {
        let mut script = format!(
            "for ((n = 0; n < {turn}; n++)); do cmp -n 500000 <(seq $n 99999) {drive} 0 ${{n}}M; done
             seq {turn} 99999 | dd of={drive} bs=1M seek={turn} status=none\n"
        );
        if *attach != "tcp" {
            let earlier = &"xxxx"[..turn - usize::from(turn > 2)];
            script += &format!(
                "flashrig pmr read {drive} | tr -d '\\0' >pmr; expect '{earlier}' cat pmr
                 printf x | flashrig pmr write {drive} --offset {turn}k
                 flashrig pmr read --length 8k | cmp -n 8192 - /dev/zero"
            );
        }
        boot(dir.path(), &format!("--capacity 64MiB --drives 2 --attach {attach}"), &script)
            .wait()
            .succeeded();
    }
}

//! Virtio disks, over vhost-user.

use flashrig_images::{Qemu, QemuNeeds};

use crate::common::*;
use crate::guest::take_turns;

/// Both disks are in one guest, with the same rings, and take turns.
pub(crate) fn compare() {
    let dir = tempfile::tempdir().unwrap();
    let [socket, ready] = ["null", "pid"].map(|name| dir.path().join(name));
    let mut daemon = Qemu::obtain(QemuNeeds::Basic).unwrap().storage_daemon().unwrap();
    daemon.args(["--blockdev", "null-co,node-name=null,size=4294967296", "--export"]);
    let export = "vhost-user-blk,id=null,node-name=null,writable=on,addr.type=unix";
    daemon.arg(format!("{export},addr.path={}", socket.display())).arg("--pidfile").arg(&ready);
    let mut daemon = Running::start(&mut daemon);
    eventually("qemu-storage-daemon", || {
        assert!(daemon.child.try_wait().unwrap().is_none(), "{}", daemon.written("stderr"));
        ready.exists().then_some(())
    });
    let qemu = [
        "-chardev",
        &format!("socket,id=null,path={}", socket.display()),
        "-device",
        "vhost-user-blk-pci,chardev=null,queue-size=1024,addr=0x10",
    ];
    take_turns(
        ("--attach vhost-user", "--ioengine=libaio"),
        &qemu,
        ("qemu-storage-daemon", Some(1.0)),
        ["/dev/vda", "/dev/vdb"],
    );
}

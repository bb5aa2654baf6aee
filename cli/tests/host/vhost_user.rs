//! `serve --vhost-user`. The disk itself is tested in `device/attach/tests`.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;

use crate::common::*;

#[test]
fn each_drive_gets_a_private_socket_and_arguments_that_survive_a_shell() {
    let dir = tempfile::tempdir().unwrap();
    let sockets = ["", ".1"].map(|end| dir.path().join(format!("it's $(false),b{end}")));
    let mut server = Running::start(flashrig("serve --drives 2 --vhost-user").arg(&sockets[0]));
    server.await_text("stdout", "\n");
    let script = format!("printf '%s\\n' {}", server.written("stdout"));
    let words = run(Command::new("sh").args(["-c", &script])).succeeded().stdout;
    let chardevs: Vec<_> = words.lines().filter(|word| word.starts_with("socket,")).collect();
    assert_eq!(chardevs.len(), 2, "{words}");
    for (socket, chardev) in sockets.iter().zip(chardevs) {
        let path = socket.to_str().unwrap().replace(',', ",,");
        assert!(chardev.ends_with(&format!(",path={path},reconnect-ms=1000")), "{chardev}");
        assert_eq!(socket.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }

    let second = run(flashrig("serve --vhost-user").arg(&sockets[0]));
    assert_eq!(second.status, Some(2), "{}", second.stderr);
    assert!(second.stderr.contains("another process serves"), "{}", second.stderr);

    server.signal(Signal::INT);
    server.wait().succeeded();
    assert!(sockets.iter().all(|socket| !socket.exists()));
}

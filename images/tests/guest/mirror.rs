//! How a build reaches its mirror, and what it trusts.

use crate::launcher;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{Receiver, channel};

/// Fetches QEMU into a cache in `dir`, on a host whose apt knows no key and has these settings.
fn fetch_qemu(dir: &Path, apt_settings: &str) -> Command {
    let none = dir.join("none");
    let no_keys = format!("Dir::Etc::trusted {none:?}; Dir::Etc::trustedparts {none:?};");
    fs::write(dir.join("apt.conf"), format!("{no_keys}\n{apt_settings}\n")).unwrap();
    let mut command = launcher::command("oldest qemu");
    command.env("APT_CONFIG", dir.join("apt.conf")).env("FLASHRIG_CACHE", dir.join("a cache"));
    command
}

/// Serves a release that nobody has signed. Returns its URL, and the first line of each request.
fn unsigned_mirror() -> (String, Receiver<String>) {
    let (listener, (log, requests)) = (TcpListener::bind("127.0.0.1:0").unwrap(), channel());
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let lines = BufReader::new(&socket).lines().map_while(Result::ok);
            let request = Vec::from_iter(lines.take_while(|line| !line.is_empty())).join("\n");
            let (status, body) = match request.contains("/Release ") {
                true => ("200 OK", "Codename: bookworm\nComponents: main\n"),
                false => ("404 Not Found", ""),
            };
            let _ = log.send(request.lines().next().unwrap_or_default().to_owned());
            let header = format!("Content-Length: {}\r\nConnection: close", body.len());
            let _ = write!(socket, "HTTP/1.1 {status}\r\n{header}\r\n\r\n{body}");
        }
    });
    (url, requests)
}

pub(crate) fn apts_proxy_is_used_and_an_unsigned_mirror_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let [(mirror, direct), (proxy, proxied)] = [(); 2].map(|()| unsigned_mirror());
    // The setting for one host outranks whatever proxy this machine has.
    let mut fetch = fetch_qemu(dir.path(), &format!("Acquire::http::Proxy::127.0.0.1 {proxy:?};"));
    fetch.env("FLASHRIG_MIRROR", format!("{mirror}/debian/")).env_remove("no_proxy");
    let output = fetch.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && said.contains("is not signed"), "{said}");
    let first = format!("GET {mirror}/debian/dists/bookworm/InRelease HTTP/1.1");
    assert_eq!((proxied.try_recv(), direct.try_iter().count()), (Ok(first), 0));
}

pub(crate) mod long {
    pub(crate) fn a_host_without_debians_keys_verifies_the_mirror() {
        let dir = tempfile::tempdir().unwrap();
        let output = super::fetch_qemu(dir.path(), "").output().unwrap();
        assert!(output.stdout.starts_with(b"QEMU 7.2."), "{output:?}");
    }
}

//! `serve --tcp`, with our own client.

use std::net::TcpListener;
use std::time::Duration;

use flashrig_drive::{Drive, Nanos, Shape, Tcp, TcpTarget};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;
use rustix::process::Signal;

use crate::common::*;

/// Finds the drives from the lines that the user would paste.
fn serve_tcp(args: &str) -> (Running, Vec<TcpTarget>) {
    serve_by(&mut flashrig(&format!("serve --tcp 0 {args}")))
}

fn serve_by(command: &mut std::process::Command) -> (Running, Vec<TcpTarget>) {
    let mut server = Running::start(command);
    server.await_text("stdout", "\n");
    let target = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        ["nvme", "connect", "-t", "tcp", "-a", ip @ "127.0.0.1", "-s", port, "-n", nqn] => {
            TcpTarget::new(format!("{ip}:{port}").parse().unwrap(), nqn)
        }
        _ => panic!("{line} is no way to connect"),
    };
    let targets = server.written("stdout").lines().map(target).collect();
    (server, targets)
}

/// Runs a command on each tag at once, each at its own place and with its own size.
fn on_each_tag(drive: &mut Tcp, opcode: IoOpcode, sizes: &[usize]) {
    for (tag, &bytes) in (0..).zip(sizes) {
        let command = Command::on_blocks(opcode, u64::from(tag) * 2048, bytes as u32 / 512);
        drive.submit(tag, command, bytes);
    }
    for _ in sizes {
        let completion = eventually("a completion", || {
            (0..50).for_each(|_| _ = drive.poll(Nanos::ZERO, Nanos::ZERO).unwrap());
            drive.reap(Nanos::ZERO).unwrap()
        });
        assert!(completion.status.is_success(), "{completion:?}");
    }
}

#[test]
fn data_of_every_size_reaches_its_own_drive_and_outlives_the_client() {
    let (server, mut targets) = serve_tcp("--drives 2");
    // More than a queue may hold at once.
    let sizes = [512, 16 << 10, 17 << 10, 129 << 10, 1 << 20, 1 << 20].repeat(4);
    let shape = Shape::new(sizes.len() as u16, 1 << 20);
    let pattern = |tag: u16, bytes| {
        let mut data = vec![0; bytes];
        fastrand::Rng::with_seed(tag.into()).fill(&mut data);
        data
    };
    targets[0].digests = true;
    let mut drive = Tcp::connect(&targets[0], shape).unwrap();
    (0..).zip(&sizes).for_each(|(tag, &bytes)| drive.write_buffer(tag, &pattern(tag, bytes)));
    on_each_tag(&mut drive, IoOpcode::WRITE, &sizes);
    drop(drive);

    for (target, is_written) in targets.iter().zip([true, false]) {
        let mut drive = Tcp::connect(target, shape).unwrap();
        // Long enough for the firmware to fall asleep.
        std::thread::sleep(Duration::from_millis(20));
        on_each_tag(&mut drive, IoOpcode::READ, &sizes);
        for (tag, &bytes) in (0..).zip(&sizes) {
            let mut data = vec![0; bytes];
            drive.read_buffer(tag, &mut data);
            assert_eq!(data == pattern(tag, bytes), is_written, "tag {tag}");
        }
    }
    server.signal(Signal::INT);
    server.wait().succeeded();
}

#[test]
fn an_allow_list_admits_only_its_hosts() {
    let (mut server, mut targets) = serve_tcp("--allow-host nqn.a --allow-host nqn.b");
    let (target, shape) = (&mut targets[0], Shape::new(1, 4096));
    let error = Tcp::connect(target, shape).err().unwrap().to_string();
    assert!(error.contains("CONNECT_INVALID_HOST"), "{error}");
    server.await_text("stderr", &target.host);
    target.host = "nqn.b".into();
    assert_eq!(Tcp::connect(target, shape).unwrap().info().block_size, 512);
}

#[test]
fn connections_are_limited_by_the_hard_limit_of_open_files() {
    let mut limited = std::process::Command::new("sh");
    limited.args(["-c", r#"ulimit -Sn 32 && ulimit -Hn 64 && exec "$0" serve --tcp 0"#]);
    let (mut server, targets) = serve_by(limited.arg(flashrig("").get_program()));
    let connect = || Tcp::connect(&targets[0], Shape::new(1, 4096)).ok();
    // Each host has two connections.
    let mut hosts = Vec::from_iter(std::iter::from_fn(connect));
    assert_eq!(hosts.len(), 24);
    server.await_text("stderr", "48 connections are open already; raise `ulimit -Hn`");
    on_each_tag(&mut hosts[0], IoOpcode::READ, &[512]);
    hosts.pop();
    eventually("room for another host", connect);
}

#[test]
fn wrong_addresses_and_names_are_refused() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    // These two are reserved for documentation, so no machine could bind them.
    for (args, mend) in [
        ("192.0.2.1:4420", "--allow-host NQN"),
        ("2001:db8::1", "--allow-host NQN"),
        ("65536", "127.0.0.1:4420"),
        ("0 --allow-host me", "show-hostnqn"),
        (&taken, "another address"),
    ] {
        let ended = run(&mut flashrig(&format!("serve --tcp {args}")));
        assert!(ended.status == Some(2) && ended.stderr.contains(mend), "{args}: {ended:?}");
    }
}

//! After `fsync` and a power cut, an inode is still at its path, however that came about.

use flashrig_ordered::rig::Crash;
use flashrig_riofs::{FileSystem, Ino, ROOT};

use crate::{Bench, DIRECTORY, FILE, create, fsync};

fn find(fs: &FileSystem, path: &str) -> Option<Ino> {
    let step = |dir, name: &str| Some(fs.lookup(dir, name.as_bytes()).ok()?.attributes.ino);
    path.split('/').filter(|name| !name.is_empty()).try_fold(ROOT, step)
}

/// The directory and the name of a path.
fn place<'a>(fs: &FileSystem, path: &'a str) -> (Ino, &'a str) {
    let (dir, name) = path.rsplit_once('/').unwrap_or(("", path));
    (find(fs, dir).unwrap(), name)
}

/// Runs commands like a shell's. `start` begins an `fsync`, and does not wait for it.
fn run(fs: &mut FileSystem, script: &str) {
    for command in script.split("; ") {
        let words = Vec::from_iter(command.split(' '));
        let ((dir, name), first) = (place(fs, words[words.len() - 1]), find(fs, words[1]));
        match words[0] {
            "mkdir" => _ = create(fs, dir, name, DIRECTORY).unwrap(),
            "touch" => _ = create(fs, dir, name, FILE).unwrap(),
            "write" => _ = fs.write(first.unwrap(), 0, b"data").unwrap(),
            "ln" => _ = fs.link(first.unwrap(), dir, name.as_bytes()).unwrap(),
            "mv" => {
                let from = place(fs, words[1]);
                fs.rename((from.0, from.1.as_bytes()), (dir, name.as_bytes())).unwrap();
            }
            "start" => _ = fs.fsync(first.unwrap()).unwrap(),
            "fsync" => fsync(fs, first.unwrap()),
            other => panic!("there is no command {other}"),
        }
    }
}

#[test]
fn fsync_keeps_the_whole_path() {
    let cases = [
        ("mkdir n; touch n/f", "n/f"),
        ("mkdir n; mkdir n/m; mkdir n/m/l; touch n/m/l/f", "n/m/l/f"),
        ("mkdir n; mkdir n/m", "n/m"),
        ("mkdir n; mkdir n/m; mv a/b/f n/m/f", "n/m/f"),
        ("mkdir n; mkdir n/m; ln a/b/f n/m/f", "n/m/f"),
        ("mkdir n; touch n/f; touch n/g; start n/g", "n/f"),
        ("mkdir n; mv a/b n/b", "n/b/f"),
        ("mkdir n; mv a/b n/b; write n/b/f", "n/b/f"),
        ("mkdir n; mv a n/a; touch n/a/b/g", "n/a/b/g"),
        ("mkdir n; mv a n/a", "n/a/b"),
        ("mkdir n; mv a n/a; start n", "n/a/b/f"),
        ("mv a z", "z/b/f"),
        ("mv a z; start z; write z/b/f", "z/b/f"),
    ];
    let is_lost = |(script, path): &&(&str, &str)| {
        let bench = Bench::new(1, 4, &[("cache.retain", "0")]);
        let mut fs = bench.mount();
        run(&mut fs, "mkdir a; mkdir a/b; touch a/b/f; fsync /");
        run(&mut fs, &format!("{script}; fsync {path}"));
        let ino = find(&fs, path);
        bench.0.crash(Crash::All, 0);
        find(&bench.mount(), path) != ino
    };
    let lost = Vec::from_iter(cases.iter().filter(is_lost));
    assert!(lost.is_empty(), "{lost:#?}");
}

//! Version 1 in literal bytes, and volumes that must be refused.

use crc_fast::crc32_iscsi;
use flashrig_fuzz::{mutate, pick, seal};
use flashrig_riofs::{Attributes, Error, FileSystem, Order, ROOT};
use rustix::io::Errno;

use crate::{Bench, FILE, create, fsync};

/// A file system that is written without the crate's help.
#[derive(Clone)]
struct Image {
    version: u32,
    epoch: u64,
    snapshot: Vec<u8>,
    transactions: [Vec<u8>; 2],
}

fn words(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn block(bytes: &[u8]) -> Vec<u8> {
    [bytes, &vec![0; 4096 - bytes.len()]].concat()
}

fn sealed(magic: &[u8], fields: &[u64]) -> Vec<u8> {
    let bytes = [magic, &words(fields)].concat();
    [&bytes[..], &crc32_iscsi(&bytes).to_le_bytes()].concat()
}

/// Has times 1, 2 and 3, user 10 and group 20.
fn inode(ino: u64, size: u64, mode: u64) -> Vec<u8> {
    [vec![1], words(&[ino, size, 1, 2, 3, mode | 10 << 32, 20])].concat()
}

fn entry(dir: u64, ino: u64, letter: u8) -> Vec<u8> {
    [vec![4], words(&[dir, ino]), vec![1, 0, letter]].concat()
}

fn extent(ino: u64, index: u64, start: u64) -> Vec<u8> {
    [vec![5], words(&[ino, index, 1, start])].concat()
}

fn put(bench: &Bench, blocks: &[(u64, Vec<u8>)]) {
    let mut volume = bench.volume().unwrap();
    for (number, bytes) in blocks {
        volume.write(number * 4096, &block(bytes)).and_then(|it| volume.wait(it)).unwrap();
    }
    volume.close().unwrap();
}

impl Image {
    /// The checkpoint has the files `f` and `x`. Transactions add the link `l` and delete `x`.
    fn new() -> Self {
        let files = [inode(2, 4101, 0o100_644), extent(2, 1, 1000), inode(3, 0, 0o100_600)];
        let root = [inode(1, 0, 0o040_755), files.concat(), entry(1, 2, b'f'), entry(1, 3, b'x')];
        let target = b"\x03\x04\0\0\0\0\0\0\0\x01\0f".to_vec();
        let link = [inode(4, 1, 0o120_777), target, entry(1, 4, b'l')];
        let (after, delete) =
            (b"\x06\x01\0\0\0\0\0\0\0".to_vec(), b"\x02\x03\0\0\0\0\0\0\0".to_vec());
        let transactions = [link.concat(), [after, entry(1, 0, b'x'), delete].concat()];
        Self { version: 1, epoch: 7, snapshot: root.concat(), transactions }
    }

    /// Puts it on a volume with one stream, and returns the checkpoint's block.
    fn write(&self, bench: &Bench) -> u64 {
        let blocks = bench.volume().unwrap().capacity() / 4096;
        let (id, epoch, area) = (0x1D, self.epoch, 3 + blocks / 16 + blocks / 32);
        let checksum = |bytes| u64::from(crc32_iscsi(&block(bytes))) << 32;
        let root = sealed(b"RioFS\0rt", &[id, epoch, 1, 1 | checksum(&self.snapshot)]);
        let mut all = vec![
            (0, sealed(b"RioFS\0sb", &[u64::from(self.version) | 1 << 32, id, blocks])),
            (1, root.clone()),
            (2, root),
            (area, self.snapshot.clone()),
            (1000, b"hello".into()),
        ];
        for (number, records) in (1..).zip(&self.transactions) {
            let commit = sealed(b"RioFS\0tx", &[id, epoch, number, 1 | checksum(records)]);
            all.extend([(1 + 2 * number, records.clone()), (2 + 2 * number, commit)]);
        }
        put(bench, &all);
        area
    }
}

#[track_caller]
fn assert_refused(bench: &Bench, cause: &str) {
    let by_mount = FileSystem::mount(bench.volume().unwrap(), Order::Rio).err();
    let error = bench.check().unwrap_err();
    assert!(error.to_string().contains(cause), "{error}");
    assert_eq!(by_mount, Some(error));
}

#[test]
fn version_1_is_read() {
    let bench = Bench::new(1, 1, &[]);
    Image::new().write(&bench);
    let mut fs = bench.mount();
    let names = Vec::from_iter(fs.list(ROOT, 0).unwrap().map(|entry| entry.1));
    assert_eq!(names, [&b"."[..], b"..", b"f", b"l"]);
    let (atime, mtime, ctime, mode) = (1, 2, 3, 0o100_644);
    let file =
        Attributes { ino: 2, size: 4101, atime, mtime, ctime, mode, uid: 10, gid: 20, rdev: 0 };
    assert_eq!(fs.lookup(ROOT, b"f").unwrap().attributes, file);
    assert_eq!(fs.read(2, 4094, 100).unwrap(), b"\0\0hello");
    assert_eq!(fs.read_link(4).unwrap(), b"f");
}

#[test]
fn damaged_and_foreign_volumes_are_refused_with_the_cause() {
    let bench = Bench::new(1, 1, &[]);
    let area = Image::new().write(&bench);
    let cases: [(&[u64], &[u8], _); 6] = [
        (&[0], b"other", "holds no RioFS"),
        (&[0], b"RioFS\0sb\x01\0\0\0", "superblock fails its checksum"),
        (&[1, 2], b"junk", "both copies of the root"),
        (&[area], b"junk", "the checkpoint at block"),
        (&[5], b"junk", "transaction at block 5"),
        (&[4], b"junk", "transaction at block 3"),
    ];
    for (blocks, junk, cause) in cases {
        Image::new().write(&bench);
        put(&bench, &Vec::from_iter(blocks.iter().map(|&block| (block, junk.into()))));
        assert_refused(&bench, cause);
    }
    for copy in [1, 2] {
        Image::new().write(&bench);
        put(&bench, &[(copy, b"junk".into())]);
        assert_eq!(bench.check().unwrap().files, 2);
    }
    put(&bench, &[(4, sealed(b"RioFS\0tx", &[0x1D, 8, 1, 1]))]);
    assert_refused(&bench, "newer than the root");
    Image { version: 2, ..Image::new() }.write(&bench);
    assert_refused(&bench, "has RioFS version 2");
}

#[test]
fn contradictions_behind_good_checksums_are_found() {
    let bench = Bench::new(1, 1, &[]);
    let directory = |ino| inode(ino, 0, 0o040_755);
    let cases = [
        (extent(2, 0, 1000), "used twice"),
        (extent(2, 0, 1), "not for data"),
        (extent(2, 2, 1001), "past its end"),
        (entry(1, 9, b'n'), "entry \"n\" of inode 1"),
        (entry(1, 2, b'/'), "entry \"/\" of inode 1"),
        (entry(1, 0, b'f'), "inode 2 has 0 names"),
        (entry(1, 1, b'r'), "inode 1 has 2 names"),
        (entry(1, 3, b'y'), "inode 3 is deleted"),
        ([directory(8), directory(9), entry(8, 9, b'a'), entry(9, 8, b'b')].concat(), "reached"),
        (vec![77], "type 77"),
    ];
    for (records, cause) in cases {
        let mut image = Image::new();
        image.snapshot.extend(records);
        image.write(&bench);
        assert_refused(&bench, cause);
    }
}

#[test]
fn counters_at_their_end_damage_nothing() {
    let (bench, last) = (Bench::new(1, 1, &[]), (1 << 63) - 1);
    let mut image = Image { epoch: last, ..Image::new() };
    image.snapshot.extend([inode(last, 0, 0o100_644), entry(1, last, b'z')].concat());
    image.write(&bench);
    let mut fs = bench.mount();
    assert_eq!(create(&mut fs, ROOT, "new", FILE), Err(Errno::NOSPC.into()));
    fs.remove(ROOT, b"z", false).and_then(|()| fs.unmount()).unwrap();

    let mut fs = bench.mount();
    create(&mut fs, ROOT, "new", FILE).and_then(|_| fs.unmount()).unwrap();
    assert_eq!(bench.check().unwrap().files, 3);
}

#[test]
fn fuzz_riofs_superblocks_and_records() {
    flashrig_fuzz::run(300, |random| {
        let (bench, mut image) = (Bench::new(1, 1, &[]), Image::new());
        let [first, second] = &mut image.transactions;
        let records = random.choice([&mut image.snapshot, first, second]).unwrap();
        // Records are not aligned.
        let start = random.usize(..8);
        let frames: [(&[u64], usize); 5] =
            [(&[0], 36), (&[1], 44), (&[1, 2], 44), (&[4], 44), (&[6], 44)];
        let frame = random.bool().then(|| pick(random, &frames));
        if frame.is_none() {
            mutate(random, &mut records[start..]);
        }
        image.write(&bench);
        if let Some((blocks, bytes)) = frame {
            let mut volume = bench.volume().unwrap();
            let mut block =
                volume.read(blocks[0] * 4096, 4096).and_then(|it| volume.take(it)).unwrap();
            mutate(random, &mut block[8..bytes - 4]);
            seal(&mut block[..bytes]);
            put(&bench, &Vec::from_iter(blocks.iter().map(|&number| (number, block.clone()))));
        }

        let mut fs = match FileSystem::mount(bench.volume().unwrap(), Order::Rio) {
            Ok(fs) => fs,
            Err(Error::Damaged(_) | Error::Unsuitable(_)) => return false,
            Err(other) => panic!("{other}"),
        };
        let entries = fs.list(ROOT, 2).unwrap().map(|(_, name, it)| (name.to_vec(), it));
        for (name, Attributes { ino, size, .. }) in Vec::from_iter(entries) {
            let _ = fs.read(ino, pick(random, &[0, size.saturating_sub(9)]), 8192);
            let _ = (fs.write(ino, size, b"more"), fs.seek(ino, 0, random.bool()));
            if random.bool() {
                let _ = fs.remove(ROOT, &name, false);
            }
        }
        match create(&mut fs, ROOT, "new", FILE) {
            Ok(new) => fsync(&mut fs, new),
            Err(error) => assert_eq!(error, Errno::NOSPC.into()),
        }
        fs.unmount().and_then(|()| bench.check()).unwrap();
        true
    });
}

#[test]
fn mkfs_overwrites_only_when_forced() {
    let bench = Bench::new(1, 1, &[]);
    Image::new().write(&bench);
    assert!(matches!(bench.mkfs(1, false), Err(Error::Unsuitable(_))));
    assert!(matches!(bench.mkfs(65, true), Err(Error::Unsuitable(_))));
    assert_eq!(bench.check().unwrap().files, 2);
    bench.mkfs(8, true).unwrap();
    assert_eq!(bench.check().unwrap().files, 0);
}

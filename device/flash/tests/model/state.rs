//! Drives in folders.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use flashrig_flash::{Folder, Precondition};

use super::*;

fn rig_in(config: &Config, folder: &Arc<Folder>) -> Rig {
    Rig { flash: Flash::in_folder(config, folder.clone()).unwrap(), ..Rig::new(config) }
}

fn reopen(config: &Config, path: &Path) -> Result<Flash, String> {
    let folder = Folder::open(path, config).map_err(|error| error.to_string())?;
    Flash::in_folder(config, Arc::new(folder)).map_err(|error| error.to_string())
}

fn contents(path: &Path) -> Vec<Vec<u8>> {
    let mut files: Vec<_> = path.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    files.iter().map(|file| fs::read(file).unwrap()).collect()
}

fn protected() -> Config {
    let mut config = small(2, 16, 8, 150);
    config.cache.protected = true;
    config
}

/// An aged drive with one write on the NAND and one in its protected cache.
fn used(path: &Path) -> (Rig, Arc<Folder>) {
    let folder = Arc::new(Folder::create(path, &protected()).unwrap());
    let mut rig = rig_in(&protected(), &folder);
    rig.flash.precondition(Precondition::Steady, 0, |_, _| {}).unwrap();
    rig.run(write(0, 9 * K4, false));
    rig.settle();
    rig.run(write(20 * K4, K4, false));
    (rig, folder)
}

#[test]
fn data_places_and_wear_are_kept_closed_or_not() {
    for close in [true, false] {
        let dir = tempfile::tempdir().unwrap();
        let (old, folder) = used(&dir.path().join("drive"));
        if close {
            folder.close().unwrap();
        }
        let places = |flash: &Flash| [0, 8, 100].map(|page| flash.locate(page * K4));
        let (before, wear) = (places(&old.flash), old.flash.mean_wear());
        drop(old);

        // The cache need not stay protected.
        let config = small(2, 16, 8, 150);
        let mut rig =
            Rig { flash: reopen(&config, &dir.path().join("drive")).unwrap(), ..Rig::new(&config) };
        assert!(places(&rig.flash) == before && wear > 1.0 && rig.flash.mean_wear() == wear);
        rig.run(read(0, 22 * K4));
        let firsts = [8, 9, 20, 21].map(|page| rig.host.data[0][page * 4096]);
        assert_eq!(firsts, [0xab, 0, 0xab, 0]);
    }
}

#[test]
fn a_large_drive_takes_little_disk() {
    let dir = tempfile::tempdir().unwrap();
    let (mut config, path) = (Config::default(), dir.path().join("drive"));
    (config.capacity, config.geometry.blocks) = (4 << 40, 320 << 10);
    let folder = Arc::new(Folder::create(&path, &config).unwrap());
    rig_in(&config, &folder).run(write(3 << 40, 64 * K4, true));
    let files = path.read_dir().unwrap().map(|entry| entry.unwrap().metadata().unwrap().blocks());
    assert!(files.sum::<u64>() * 512 < 2 << 20);
}

#[test]
fn each_damaged_file_is_refused_by_name_and_left_alone() {
    type Damage = fn(&Path);
    let damages: [(&str, Damage); 3] = [
        ("truncated", |path| {
            let bytes = fs::read(path).unwrap();
            fs::write(path, &bytes[..bytes.len() - 1]).unwrap();
        }),
        ("damaged", |path| {
            let mut bytes = fs::read(path).unwrap();
            bytes[40] ^= 1;
            fs::write(path, bytes).unwrap();
        }),
        ("missing", |path| fs::remove_file(path).unwrap()),
    ];
    for name in ["header", "owners", "handles", "blocks", "data", "journal"] {
        for (problem, damage) in damages {
            let dir = tempfile::tempdir().unwrap();
            let path = dir.path().join("drive");
            used(&path).1.close().unwrap();
            damage(&path.join(name));
            let before = contents(&path);
            let message = reopen(&protected(), &path).err().unwrap();
            assert!(message.contains(&format!("drive/{name} is {problem}")), "{message}");
            assert!(contents(&path) == before);
        }
    }
}

#[test]
fn without_checksums_nonsense_is_still_refused() {
    let cases = [
        ("owners", 0, &[0x77; 64][..], "owners is damaged"),
        ("handles", 0, &[0x77; 1024], "handles is damaged"),
        ("header", 8, &[2], "version 2"),
    ];
    for (name, offset, bytes, expected) in cases {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("drive");
        drop(used(&path));
        let file = fs::File::options().write(true).open(path.join(name)).unwrap();
        file.write_all_at(bytes, offset).unwrap();
        let before = contents(&path);
        let message = reopen(&protected(), &path).err().unwrap();
        assert!(message.contains(expected) && contents(&path) == before, "{message}");
    }
}

#[test]
fn another_geometry_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    drop(used(&dir.path().join("drive")));
    let message = reopen(&small(2, 17, 8, 150), &dir.path().join("drive")).err().unwrap();
    assert!(
        message.contains("2x1x1x16x8x4096, not capacity 614400 and geometry 2x1x1x17"),
        "{message}"
    );
}

/// Rewrites a file of a drive that was not closed.
fn edit(path: &Path, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path.join(name)).unwrap();
    change(&mut bytes);
    fs::write(path.join(name), bytes).unwrap();
}

#[test]
fn files_must_end_where_the_header_says() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("drive");
    drop(used(&path));
    // A process may die between making a file longer and saying so.
    edit(&path, "journal", |bytes| bytes.extend([0; 16]));
    drop(reopen(&protected(), &path).unwrap());
    edit(&path, "journal", |bytes| bytes.extend([1; 16]));
    let message = reopen(&protected(), &path).err().unwrap();
    assert!(message.contains("journal is damaged: it does not end"), "{message}");
}

#[test]
fn a_journal_cannot_use_bytes_that_it_has_freed() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("drive");
    drop(used(&path));
    edit(&path, "journal", |bytes| {
        let records = [[1, 0, 20, 100], [2, 0, 21, 100], [3, 0, 20, 100]];
        bytes.fill(0);
        bytes[..48].copy_from_slice(&Vec::from_iter(
            records.concat().into_iter().flat_map(u32::to_le_bytes),
        ));
    });
    assert!(reopen(&protected(), &path).err().unwrap().contains("journal is damaged"));
}

#[test]
fn a_die_without_a_free_block_needs_a_victim_that_fits() {
    // Block 0 is the victim, and block 15 has taken its first page and has room for the others.
    for (copy, fits) in [(1, true), (140, false)] {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("drive");
        drop(used(&path));
        let mut owners = [[0u32; 8]; 32];
        (1..).zip(owners.iter_mut().step_by(2).take(15).flatten()).for_each(|(n, it)| *it = n);
        owners[30][0] = copy;
        let owners = Vec::from_iter(owners.concat().into_iter().flat_map(u32::to_le_bytes));
        edit(&path, "owners", |bytes| *bytes = owners);
        edit(&path, "handles", |bytes| bytes.fill(0));
        edit(&path, "journal", |bytes| bytes.fill(0));
        assert_eq!(reopen(&protected(), &path).is_ok(), fits);
    }
}

#[test]
fn stored_counters_cannot_overflow() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("drive");
    drop(used(&path));
    edit(&path, "blocks", |bytes| bytes.fill(0xff));
    let mut rig = Rig { flash: reopen(&protected(), &path).unwrap(), ..Rig::new(&protected()) };
    (0..600).for_each(|page| _ = rig.run(write(page % 150 * K4, K4, false)));
    rig.settle();
    assert!(rig.flash.stats().blocks_erased > 0);
}

#[test]
fn the_holes_of_a_sparse_copy_get_their_disk_space_before_they_are_mapped() {
    let dir = tempfile::tempdir().unwrap();
    let (original, copy) = (dir.path().join("drive"), dir.path().join("copy"));
    used(&original).1.close().unwrap();
    let mut cp = std::process::Command::new("cp");
    assert!(
        cp.args(["-r", "--sparse=always"]).args([&original, &copy]).status().unwrap().success()
    );
    let has_holes = |name| {
        let file = copy.join(name).metadata().unwrap();
        file.blocks() * 512 < file.len()
    };
    assert!(has_holes("data"));
    reopen(&protected(), &copy).unwrap();
    assert!(!["data", "owners", "handles", "journal"].into_iter().any(has_holes));
}

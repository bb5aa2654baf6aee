//! A damaged folder is refused and left as it was, or holds a drive that works.

use std::fs;
use std::path::Path;

use flashrig_firmware::{Firmware, Profile};
use flashrig_flash::{ConfigError, Folder};
use flashrig_fuzz::{Rng, mutate, mutate_order_log, number, pick, seal};

use super::{PAGES, age, assert_works, tiny};
use crate::host::*;
use crate::ordering::group;

const NAMES: [&str; 8] =
    ["owners", "handles", "blocks", "data", "journal", "pmr", "controller", "header"];
/// Where the header has the other files' lengths and checksums.
const LENGTHS: usize = 72;
const CHECKSUMS: usize = 128;

type Files = [Vec<u8>; NAMES.len()];

fn read(path: &Path) -> Files {
    NAMES.map(|name| fs::read(path.join(name)).unwrap())
}

fn open(profile: &Profile, folder: Folder) -> Result<Host, ConfigError> {
    let mut host = Host::of(Firmware::in_folder(profile, "test", folder)?);
    host.add_queue(1, 64, 64);
    Ok(host)
}

/// The files of a drive that was closed, or killed at work.
fn used(path: &Path, profile: &Profile, random: &mut Rng) -> Files {
    let mut host = open(profile, Folder::create(path, profile.flash()).unwrap()).unwrap();
    if random.bool() {
        age(&mut host, random);
    }
    for number in 1..random.u32(..60) {
        host.put(DATA, &[number as u8; 512]);
        assert_eq!(host.io(group(0, number, 0).dw(10, random.u32(..PAGES as u32) * 8)), 0);
    }
    if random.bool() {
        host.firmware.close().unwrap();
    }
    read(path)
}

fn damage(files: &mut Files, random: &mut Rng) {
    let [others @ .., header] = files;
    let area = pick(random, &[0, 0, 0, 1, 1, 2, 3, 4, 4, 5, 6]);
    let file = &mut others[area];
    match random.u8(..16) {
        0 => mutate(random, header),
        1 | 2 => {
            let lengths = [number(random) % (1 << 20), random.u64(..=file.len() as u64)];
            let length = pick(random, &lengths);
            header[LENGTHS + 8 * area..][..8].copy_from_slice(&length.to_le_bytes());
            file.resize(length.max(pick(random, &[0, file.len() as u64])) as usize, 0);
        }
        // No page is left erased, so a die may have nowhere to move a victim to.
        3 if NAMES[area] == "owners" => {
            for owner in file.as_chunks_mut().0.iter_mut().filter(|owner| **owner == [0; 4]) {
                *owner = if random.bool() { u32::MAX } else { random.u32(1..=PAGES as u32) }
                    .to_le_bytes();
            }
        }
        _ => match (NAMES[area], <&mut [u8; 4096]>::try_from(&mut file[..])) {
            ("pmr", Ok(log)) => mutate_order_log(random, log),
            _ => mutate(random, file),
        },
    }
    if NAMES[area] == "controller" && file.len() >= 4 {
        seal(file);
    }
    let mut sealed = [&file[..], &[0; 4]].concat();
    seal(&mut sealed);
    header[CHECKSUMS + 4 * area..][..4].copy_from_slice(&sealed[file.len()..]);
    seal(header);
}

#[test]
fn fuzz_state_folders() {
    flashrig_fuzz::run(100, |random| {
        let (dir, profile) = (tempfile::tempdir().unwrap(), tiny(random));
        let path = dir.path().join("drive");
        let mut files = used(&path, &profile, random);
        (0..pick(random, &[1, 1, 2, 5])).for_each(|_| damage(&mut files, random));
        NAMES.iter().zip(&files).for_each(|(name, file)| fs::write(path.join(name), file).unwrap());

        let reopen = || open(&profile, Folder::open(&path, profile.flash())?);
        let Ok(mut host) = reopen() else {
            assert!(read(&path) == files, "a folder that was refused has changed");
            return false;
        };
        if host.firmware.block_size() != 512 {
            assert_eq!(host.admin(Cmd::new(0x80).dw(1, 1)).status, 0);
        }
        host.io(group(0, random.u32(..60), 0));
        let pages = pick(random, &[8, PAGES as usize]);
        assert_works(&mut host, random, pages);
        drop(host);
        reopen().unwrap();
        true
    });
}

#[test]
fn smart_counters_at_their_largest_go_on_counting() {
    let (dir, random) = (tempfile::tempdir().unwrap(), &mut Rng::with_seed(0));
    let (path, profile) = (dir.path().join("drive"), tiny(random));
    let [.., mut controller, mut header] = used(&path, &profile, random);
    controller[..80].fill(0xff);
    seal(&mut controller);
    // As if it had been killed.
    header[12] = 0;
    seal(&mut header);
    fs::write(path.join("controller"), controller).unwrap();
    fs::write(path.join("header"), header).unwrap();
    let mut host = open(&profile, Folder::open(&path, profile.flash()).unwrap()).unwrap();
    assert_works(&mut host, random, 8);
}

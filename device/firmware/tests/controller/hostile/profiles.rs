//! A profile is refused, or makes a drive that works and prints as a profile like it.

use flashrig_firmware::Firmware;
use flashrig_firmware::profile::{Builder, built_in};
use flashrig_flash::ConfigError;
use flashrig_fuzz::{mutate_text, number, pick};

use super::tiny;
use crate::host::*;

const MEMORY_LIMIT: u64 = 64 << 20;
const WORDS: [&str; 21] = [
    "ns",
    "us",
    "s",
    "h",
    "B",
    "KiB",
    "GiB",
    "TiB",
    "true",
    "false",
    "none",
    "all",
    "tlc",
    "fifo",
    "fair",
    "blocks",
    "pages",
    "unlimited",
    "%",
    "[[a]]",
    "{a=[1]}",
];

#[test]
fn fuzz_profiles() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let load = |text: &[u8]| {
        std::fs::write(&file, text).unwrap();
        let builder = Builder::load(&file)?;
        let flash = builder.clone().build()?.flash().clone();
        // Without a limit, a drive takes all of its reserve if this machine has that much.
        match flash.memory_reserve.min(flash.memory_limit.unwrap_or(u64::MAX)) {
            ..=MEMORY_LIMIT => builder.build(),
            _ => builder.set("memory.limit", &MEMORY_LIMIT.to_string())?.build(),
        }
    };
    flashrig_fuzz::run(500, |random| {
        let name = random.choice(Vec::from_iter(built_in())).unwrap().0;
        let sound = match random.bool() {
            true => tiny(random),
            false => Builder::load(name).unwrap().build().unwrap(),
        };
        let text = sound.to_toml();
        let lines = text.split_inclusive('\n').filter(|line| !line.starts_with(['#', '\n']));
        let mut lines = Vec::from_iter(lines.map(Vec::from));
        // Any two of the keys that size a drive give the third.
        if random.u8(..3) == 0 {
            let derived = pick(random, &[&b"capacity"[..], b"overprovision", b"#"]);
            lines.retain(|line| !line.starts_with(derived));
            let place = lines.iter().position(|line| line.starts_with(b"pages")).unwrap();
            let blocks =
                if random.bool() { sound.flash().geometry.blocks.into() } else { number(random) };
            lines.insert(place, format!("blocks = {blocks}\n").into());
        }
        for _ in 0..pick(random, &[0, 1, 1, 2]) {
            let line = random.choice(&mut lines).unwrap();
            // Mostly its value.
            let equals = line.iter().position(|&byte| byte == b'=').filter(|_| random.u8(..8) > 0);
            let mut value = line.split_off(equals.unwrap_or(0));
            match value.iter().rposition(u8::is_ascii_digit).filter(|_| random.u8(..4) > 0) {
                Some(last) => {
                    let digits = value[..last].iter().rev().take_while(|it| it.is_ascii_digit());
                    let first = last - digits.count();
                    value.splice(first..=last, number(random).to_string().into_bytes());
                }
                None => mutate_text(random, &mut value, &WORDS),
            }
            line.extend(value);
        }
        let mut text = lines.concat();
        if random.u8(..16) == 0 {
            text =
                [0xff, 0xfe].into_iter().chain(text.iter().flat_map(|&byte| [byte, 0])).collect();
        }
        let Ok(profile) = load(&text) else { return false };
        assert_eq!(load(profile.to_toml().as_bytes()).unwrap().flash(), profile.flash());

        let mut host = match Firmware::new(&profile, "test", true) {
            Ok(firmware) => Host::of(firmware),
            Err(error) => {
                let is_limited = profile.flash().memory_limit.is_some();
                assert!(matches!(error, ConfigError::OutOfMemory(_)) && is_limited, "{error}");
                return false;
            }
        };
        host.add_queue(1, 64, 64);
        let blocks = profile.flash().capacity / u64::from(profile.block_size());
        // Predictable latency, and a place in an array with the drive's own window.
        host.admin(Cmd::new(0x09).dw(10, 0x13).dw(11, 1).dw(12, 1).prp(0, 0));
        host.set_feature(0xd0, random.u32(..2) * 0x0401);
        // Each write may program a whole unit, and that may have gigabytes.
        let geometry = &profile.flash().geometry;
        for _ in 0..((64 << 20) / geometry.planes / geometry.page_size).clamp(1, 400) {
            let lba = random.u64(..blocks);
            host.put(DATA, &[lba as u8; 512]);
            match host.io(Cmd::on(0x01, lba, 1)) {
                0 => assert_eq!(host.block(lba), lba as u8),
                status => assert!(status == 0x81 && profile.flash().memory_limit.is_some()),
            }
        }
        assert_eq!(host.io(Cmd::new(0x00).dw(1, 1)), 0);
        for log in [0x02, 0x09, 0x0a, 0xc0] {
            assert_eq!(host.admin(Cmd::new(0x02).dw(10, log).dw(11, 1 << 16)).status, 0);
        }
        true
    });
}

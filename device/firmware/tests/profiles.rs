//! Profiles as users write and override them.

use flashrig_firmware::Profile;
use flashrig_firmware::profile::{Builder, built_in};

fn with(name: &str, settings: &[(&str, &str)]) -> Result<Profile, String> {
    let start = Builder::load(name);
    let builder = settings.iter().fold(start, |b, (key, value)| b?.set(key, value));
    builder.and_then(Builder::build).map_err(|error| error.to_string())
}

fn from_bytes(bytes: impl AsRef<[u8]>) -> Result<Profile, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    with(file.path().to_str().unwrap(), &[])
}

#[test]
fn femu_and_ioda_have_their_sources_figures() {
    for (name, micros) in [("femu", [40, 200, 2000, 0]), ("ioda", [40, 140, 3000, 60])] {
        let profile = with(name, &[]).unwrap();
        let (g, t) = (&profile.flash().geometry, &profile.flash().timing);
        assert_eq!(
            [g.channels, g.dies, g.planes, g.blocks, g.pages, g.page_size],
            [8, 8, 1, 256, 256, 4096]
        );
        assert_eq!([t.read, t.program, t.erase, t.transfer].map(|time| time.0 / 1000), micros);
        assert_eq!(profile.flash().capacity, 12 << 30);
    }
}

#[test]
fn a_drive_that_hides_nearly_all_of_its_flash_keeps_its_blocks_when_printed() {
    for blocks in 71_989_440..71_989_460 {
        let geometry = format!("channels = 2\npages = 4\nblocks = {blocks}");
        let profile = from_bytes(format!("capacity = \"1MiB\"\n[geometry]\n{geometry}")).unwrap();
        assert_eq!(from_bytes(profile.to_toml()).unwrap().flash().geometry.blocks, blocks);
    }
}

#[test]
fn a_printed_profile_reads_back_the_same() {
    let overrides: [&[_]; 5] = [
        &[],
        &[("capacity", "2777MB"), ("link.bandwidth", "1234567B/s"), ("nand.read", "1.234us")],
        &[("geometry.blocks", "333"), ("ftl.overprovision", "7%"), ("memory.limit", "1GiB")],
        &[("geometry.blocks", "1001"), ("capacity", "3000MiB")],
        &[("geometry.planes", "3"), ("gc.policy", "Cost_Benefit"), ("gc.preemptive", "on")],
    ];
    for (name, _) in built_in() {
        // The last three take blocks of a size that the real drives' profiles do not have.
        let is_real = ["optane-p4800x", "p3700", "970-pro"].contains(&name);
        for settings in &overrides[..if is_real { 2 } else { 5 }] {
            let profile = with(name, settings).unwrap();
            assert_eq!(from_bytes(profile.to_toml()), Ok(profile), "{name} {settings:?}");
        }
    }
}

#[test]
fn the_sizing_key_that_was_not_given_follows() {
    let sizes = |settings| {
        let flash = with("femu", settings).unwrap().flash().clone();
        (flash.capacity >> 20, flash.geometry.blocks, flash.geometry.pages)
    };
    assert_eq!(sizes(&[("capacity", "24GiB")]), (24 << 10, 512, 256));
    assert_eq!(sizes(&[("geometry.blocks", "128")]), (6 << 10, 128, 256));
    assert_eq!(sizes(&[("ftl.overprovision", "0.5")]), (12 << 10, 384, 256));
    assert_eq!(sizes(&[("geometry.channels", "4")]), (12 << 10, 512, 256));
    assert_eq!(sizes(&[("capacity", "3GiB")]), (3 << 10, 256, 64));
    assert_eq!(sizes(&[("capacity", "3GiB"), ("geometry.pages", "256")]), (3 << 10, 64, 256));
    let all = [("capacity", "3GiB"), ("geometry.blocks", "9"), ("ftl.overprovision", "0.25")];
    assert!(with("femu", &all).unwrap_err().contains("take 64 blocks, but geometry.blocks is 9"));
}

#[test]
fn a_970_pro_has_any_capacity_from_1_gib() {
    for mib in (1024..1500).step_by(7) {
        let builder = Builder::load("970-pro").unwrap().set("capacity", &format!("{mib}MiB"));
        let (profile, notices) = builder.unwrap().build_with_notices().unwrap();
        let blocks = (f64::from(mib) / 0.93 / 16.0).ceil() as u32;
        assert_eq!(notices.is_empty(), profile.flash().geometry.blocks == blocks, "{mib}");
        assert_eq!(from_bytes(profile.to_toml()), Ok(profile));
    }
}

#[test]
fn every_setting_that_is_offered_for_lack_of_room_works() {
    let (mut offers, sizes) = (0, ["4KiB", "1MiB", "20MiB", "100MiB", "900MiB", "16GiB"]);
    let others = [("nand.read", "1us"), ("geometry.blocks", "5"), ("ftl.overprovision", "0.001")];
    for ((name, _), other) in built_in().flat_map(|profile| others.map(|other| (profile, other))) {
        for settings in sizes.map(|size| [("capacity", size), other]) {
            let Err(message) = with(name, &settings) else { continue };
            let Some((_, advice)) = message.split_once("; add --set ") else {
                assert!(message.contains("raise both capacity and ftl.overprovision"), "{message}");
                with(name, &[("capacity", "16GiB"), ("ftl.overprovision", "0.2")]).unwrap();
                continue;
            };
            for setting in advice.split(" or --set ") {
                let mended =
                    with(name, &[&settings[..], &[setting.split_once('=').unwrap()]].concat());
                assert!(mended.is_ok(), "{name} {settings:?}: {message}");
                offers += 1;
            }
        }
    }
    assert!(offers > 100, "{offers}");
}

#[test]
fn files_as_people_save_them_read_like_clean_ones() {
    let clean = "capacity = \"8GiB\"\n[nand]\nread = \"25us\"\n";
    let expected = with("default", &[("capacity", "8GiB"), ("nand.read", "25us")]);
    let wide = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let variants = [
        clean.as_bytes().to_vec(),
        format!("\u{feff}{}", clean.replace('\n', "\r\n")).into(),
        clean.replace('\n', "\r").into(),
        clean.to_uppercase().into(),
        wide(&format!("\u{feff}{clean}")),
        [b"# caf\xe9\n\n\n", clean.trim_end().as_bytes()].concat(),
        "version = 1\nnand.read = '25 µs'\ncapacity = 8589934592".into(),
    ];
    for variant in variants {
        assert_eq!(from_bytes(&variant), expected, "{}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn mistakes_are_named() {
    let cases = [
        (with("defualt", &[]), "did you mean default?"),
        (with("missing.toml", &[]), "No such file"),
        (with("/dev/zero", &[]), "larger than 64 KiB"),
        (with("ram", &[("nand.raed", "1us")]), "did you mean nand.read?"),
        (with("ram", &[("overprovisioning", "1")]), "did you mean ftl.overprovision?"),
        (with("ram", &[("nand.read", "40")]), "nand.read: \"40\" is not a duration"),
        (with("ram", &[("ftl.overprovision", "25")]), "such as 0.25 or 25%"),
        (with("ram", &[("ftl.overprovision", "0")]), "no room: of 4 GiB of flash"),
        (with("ram", &[("gc.policy", "random")]), "greedy, cost-benefit, fifo"),
        (with("ram", &[("capacity", "0")]), "positive multiple of 4KiB"),
        (with("ram", &[("capacity", "100TiB")]), "under 16 TiB"),
        (from_bytes("[nand]\nread = 40us"), "line 2"),
        (from_bytes("[nand]\nread = '1us'\nREAD = '2us'"), "sets nand.read twice"),
        (from_bytes("version = 2\nnew_key = 1"), "version 2"),
        (from_bytes("<?xml?>\n<Device_Parameter_Set/>"), "it is MQSim's ssdconfig.xml"),
        (from_bytes(b"\x7fELF\0\0"), "not a text file"),
    ];
    for (outcome, expected) in cases {
        let message = outcome.unwrap_err();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn an_empty_file_is_not_taken_for_the_default() {
    assert!(
        ["", "\u{feff}\r\n"].iter().all(|text| from_bytes(text).unwrap_err().contains("empty"))
    );
}

//! What an error or a warning advises is followed, and the command then succeeds without it.

use std::fs;
use std::path::Path;

use crate::common::*;

const READS: &str = "time_us,op,offset_bytes,size_bytes\n0,read,0,4096\n9,read,4096,4096\n";

/// Each case is a command, the advice that it gets, and the command that follows the advice.
#[track_caller]
fn follow(dir: &Path, cases: &[(&str, &str, &str)]) {
    for (wrong, advice, mended) in cases {
        let [before, after] = [wrong, mended].map(|args| run(flashrig(args).current_dir(dir)));
        assert!(before.stderr.contains(advice), "{wrong}: {before:?}");
        assert!(after.status == Some(0) && !after.stderr.contains(advice), "{mended}: {after:?}");
    }
}

#[test]
fn every_setting_that_is_offered_for_a_drive_without_room_works() {
    for drive in [
        "--profile 970-pro --capacity 512MiB",
        "--profile p3700 --capacity 16MiB",
        "--capacity 4MiB",
        "--set ftl.overprovision=0.001",
        "--set geometry.blocks=3",
        "--set geometry.blocks=256 --capacity 4GiB",
        "--femu femu_mode=1,devsz_mb=16384,blks_per_pl=256",
        "--femu femu_mode=1,op_pcent=1",
    ] {
        let bench =
            |more: &str| run(&mut flashrig(&format!("bench --ios 9 --rw write {drive} {more}")));
        let refused = bench("");
        let (_, advice) =
            refused.stderr.split_once("; add ").unwrap_or_else(|| panic!("{refused:?}"));
        for setting in advice.split(" or ") {
            bench(setting).succeeded();
        }
    }
}

#[test]
fn the_advice_on_profiles_works() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("empty.toml"), "").unwrap();
    fs::write(dir.path().join("bare.toml"), "[nand]\nread = 40us\n").unwrap();
    fs::write(dir.path().join("quoted.toml"), "[nand]\nread = \"40us\"\n").unwrap();
    fs::write(dir.path().join("ssdconfig.xml"), "<?xml?>\n<Device_Parameter_Set/>").unwrap();
    let printed = run(&mut flashrig("profile default")).succeeded().stdout;
    fs::write(dir.path().join("printed.toml"), printed).unwrap();
    let three = "profile default --capacity 3GiB --set ftl.overprovision=0.25";
    let no_erase = "profile default --set gc.policy=none";
    let set = |setting: &str| format!("profile default --set {setting}");
    #[rustfmt::skip]
    follow(dir.path(), &[
        ("profile femo", "did you mean femu?", "profile femu"),
        ("profile empty.toml", "`flashrig profile default` prints one", "profile printed.toml"),
        ("profile ssdconfig.xml", "it is MQSim's ssdconfig.xml", "profile printed.toml"),
        ("profile bare.toml", "as in read = \"40us\"", "profile quoted.toml"),
        (&set("nand.raed=1us"), "did you mean nand.read?", &set("nand.read=1us")),
        (&set("nand.read=40"), "such as 40us", &set("nand.read=40us")),
        (&set("capacity=big"), "or 16GiB", &set("capacity=16GiB")),
        (&set("capacity=20TiB"), "lower the capacity", &set("capacity=8TiB")),
        (&set("geometry.blocks=9999999"), "or geometry.blocks", &set("geometry.blocks=9999")),
        (&set("link.bandwidth=3Gb/s"), "such as 3.2GB/s", &set("link.bandwidth=3.2GB/s")),
        (&set("ftl.overprovision=25"), "0.25 or 25%", &set("ftl.overprovision=25%")),
        (&set("geometry.page_size=6k"), "a multiple of 4KiB", &set("geometry.page_size=8KiB")),
        (&set("cache.size=1"), "4KiB to 16GiB", &set("cache.size=4KiB")),
        (&set("gc.policy=random"), "cost-benefit", &set("gc.policy=cost-benefit")),
        (&set("gc.forced=0.5"), "forced <= background", &set("gc.forced=0.5 --set gc.background=0.5")),
        (&format!("{three} --set geometry.blocks=9"), "give only two of the three", three),
        (no_erase, "set geometry.pages and", &format!("{no_erase} --set geometry.pages=1")),
        (no_erase, "set gc.delay=false in its place", &set("gc.delay=false")),
        (&set("capacity=1GiB"), "geometry.pages=N", &set("capacity=1GiB --set geometry.pages=256")),
        ("profile --femu devsz_mb=64", "add femu_mode=1", "profile --femu devsz_mb=64,femu_mode=1"),
        ("profile --femu mode=zns", "or femu_mode=2", "profile --femu femu_mode=2"),
        ("profile --femu femu_mode=1,mode=nossd", "give only one", "profile --femu mode=nossd"),
        (
            "profile --femu femu_mode=1,devsz_mb=40960",
            "blks_per_pl overrides this",
            "profile --femu femu_mode=1,devsz_mb=40960,blks_per_pl=700",
        ),
        (
            "profile --femu femu_mode=1,gc_thres_pcent=97",
            "no more than the second",
            "profile --femu femu_mode=1,gc_thres_pcent=97,gc_thres_pcent_high=97",
        ),
    ]);
}

#[test]
fn the_advice_on_loads_and_folders_works() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("used")).unwrap();
    fs::write(dir.path().join("used/file"), "").unwrap();
    let bench = |args: &str| format!("bench --capacity 64MiB --ios 2000 {args}");
    let limited = |args: &str| bench(&format!("--rw write --bs 16k --set memory.limit={args}"));
    #[rustfmt::skip]
    follow(dir.path(), &[
        (&bench("--bs 1000"), "a multiple of 512, up to 1MiB", &bench("--bs 1MiB --no-data")),
        (&bench("--threads 2"), "no more --threads than --drives", &bench("--threads 2 --drives 2")),
        (&bench("--rw randread"), "--precondition fill", &bench("--rw randread --precondition fill")),
        (&bench("--rw randwrite"), "--precondition steady", &bench("--rw randwrite --precondition steady")),
        (&limited("20MiB"), "raise it or write less", &limited("200MiB")),
        (&limited("20MiB"), "--no-data", &limited("20MiB --no-data")),
        (&limited("50MiB --set memory.reserve=60MiB"), "below memory.limit", &limited("50MiB --set memory.reserve=40MiB")),
        (&bench("--state used"), "a new or empty folder", &bench("--state new")),
        ("bench --ios 1 --state new --capacity 1GiB", "leave out the options", "bench --ios 1 --state new"),
        ("tw --width 4 --parity 4", "less than --width", "tw --width 4 --parity 3"),
    ]);
    let with_state = run(flashrig(&limited("20MiB --state s")).current_dir(&dir)).stderr;
    assert!(with_state.contains("out of memory") && !with_state.contains("--no-data"));
}

#[test]
fn the_advice_on_traces_works() {
    let dir = tempfile::tempdir().unwrap();
    let dense = (0..3000).map(|n| format!("{n},read,0,4096\n"));
    for (name, text) in [
        ("good", READS.into()),
        ("untimed", "op,lba,sectors\nR,0,8\n".into()),
        ("open", "time,op,offset,size\n0,0,16,8\n2,1,1,8\n".into()),
        ("dense", format!("time_us,op,offset_bytes,size_bytes\n{}", String::from_iter(dense))),
    ] {
        fs::write::<_, String>(dir.path().join(name), text).unwrap();
    }
    let dense = |args: &str| format!("replay dense --capacity 64MiB --precondition fill {args}");
    #[rustfmt::skip]
    follow(dir.path(), &[
        ("replay untimed --speed 2", "give --iodepth in its place", "replay untimed --iodepth 2"),
        (
            "replay open",
            "give --time-unit s|ms|us|ns and --address-unit sector|byte and --op-1 read|write and --size-unit",
            "replay open --time-unit ms --address-unit sector --op-1 read --size-unit sector",
        ),
        ("replay good --command-log good", "write to another file", "replay good --command-log log"),
        ("replay good --member a", "leave out --member", "replay good"),
        (&dense("--time-unit ns"), "the right unit with --time-unit", &dense("--time-unit ms")),
        (&dense("--time-unit ns"), "ignore the times with --iodepth", &dense("--time-unit ns --iodepth 1")),
        (&dense("--speed 2"), "a lower --speed", &dense("--speed 0.01")),
        (&dense("--speed 2"), "--iodepth in its place", &dense("--iodepth 8")),
    ]);
}

#[test]
fn the_advice_on_sockets_works() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("file"), "").unwrap();
    let command = |args: &str| {
        let mut command = flashrig(args);
        command.current_dir(&dir);
        command
    };
    let advice = run(&mut command("ctl control stats")).stderr;
    assert!(advice.contains("start run or serve with --control control"), "{advice}");
    let mut server = Running::start(&mut command("serve --vfio-user first --control control"));
    server.await_text("stdout", "-device");
    run(&mut command("ctl control stats")).succeeded();
    for (taken, free) in [("first", "second"), ("file", "third")] {
        let advice = run(&mut command(&format!("serve --vfio-user {taken}"))).stderr;
        assert!(advice.contains("give another path"), "{advice}");
        serve(&dir.path().join(free), "");
    }
    follow(
        dir.path(),
        &[
            (
                "ctl control set cache.size=0",
                "give it with --set",
                "profile default --set cache.size=0",
            ),
            ("ctl control set cache.size=0", "these can: nand.*", "ctl control set nand.read=9us"),
        ],
    );
}

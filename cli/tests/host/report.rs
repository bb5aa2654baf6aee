//! `--report`, and the warnings that end a run.

use std::fs;
use std::process::Command;

use crate::common::*;

const AGED: &str = "--capacity 128MiB --precondition steady --rw randrw --iodepth 8 --no-data";

fn between<'a>(page: &'a str, from: &str, to: &str) -> &'a str {
    page.split_once(from).unwrap_or_else(|| panic!("no {from}")).1.split_once(to).unwrap().0
}

fn unescaped(html: &str) -> String {
    html.replace("&quot;", "\"").replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&")
}

#[test]
fn a_page_stands_alone_and_reproduces_itself() {
    let dir = tempfile::tempdir().unwrap();
    let name = "<script>'a b' $HOME & \"c\".html";
    let args = format!("bench {AGED} --ios 20000 --seed 7 --set nand.read=33us");
    let ended = run(flashrig(&args).args(["--report", name]).current_dir(&dir)).succeeded();
    assert_eq!(ended.stdout, run(&mut flashrig(&args)).stdout, "a report changes no figure");
    let page = fs::read_to_string(dir.path().join(name)).unwrap();
    for outside in ["<script", "<link", "<img", "src=", "href=", "url(", "@import", "NaN"] {
        assert!(!page.contains(outside), "{outside}");
    }
    for part in ["99.99%", "GC wait", "time in GC", "with seed 7", env!("CARGO_PKG_VERSION")] {
        assert!(page.contains(part), "{part}");
    }

    fs::remove_file(dir.path().join(name)).unwrap();
    let line = unescaped(between(&page, "<pre id=\"command\">flashrig", "</pre>"));
    let mut again = Command::new("sh");
    again.arg("-c").arg(format!("\"$0\"{line}")).arg(flashrig("").get_program());
    run(again.current_dir(&dir)).succeeded();
    assert!(fs::read_to_string(dir.path().join(name)).unwrap() == page);

    let profile = unescaped(between(&page, "<pre class=\"profile\">", "</pre>"));
    fs::write(dir.path().join("p.toml"), profile).unwrap();
    let from_profile = args.replace("--set nand.read=33us", "--profile p.toml");
    assert_eq!(run(flashrig(&from_profile).current_dir(&dir)).stdout, ended.stdout);
}

#[test]
fn both_clocks_show_gc_and_any_run_gives_a_page() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let page = |args: &str| {
        run(flashrig(&format!("bench {args} --report")).arg(file.path())).succeeded();
        fs::read_to_string(&file).unwrap()
    };
    for clock in ["virtual", "real"] {
        let page = page(&format!("{AGED} --ios 5000 --drives 2 --clock {clock}"));
        let line = between(between(&page, "time in GC", "</svg>"), "stroke=\"#0072B2\"", "/>");
        let points = between(line, "points=\"", "\"").split_whitespace();
        let top =
            points.map(|point| point.split_once(',').unwrap().1.parse::<u32>().unwrap()).min();
        assert!(top.unwrap() < 290, "{clock}: the line stays on the axis, at 315: {line}");
    }
    assert!(page("--ios 1").contains("<b>Warning:</b> 100% of the reads were of unwritten pages"));
    assert!(page("--ios 9 --set faults.rules=fail=internal").contains("9 of 9 commands failed"));
}

#[test]
fn an_unwritable_page_is_refused_before_the_run() {
    for path in ["/no/such/page.html", "/tmp"] {
        let ended = run(&mut flashrig(&format!("bench --runtime 100000s --report {path}")));
        assert!(ended.status == Some(2) && ended.stderr.contains(path), "{ended:?}");
    }
}

#[test]
fn failed_commands_are_counted_and_named() {
    for clock in ["virtual", "real"] {
        let mut command = flashrig(&format!("bench --json --ios 100 --clock {clock} --set"));
        let ended = run(command.arg("faults.rules=every=10 fail=read-error"));
        assert!(ended.stderr.contains("UNRECOVERED_READ_ERROR"), "{ended:?}");
        let result = ended.json();
        assert_eq!(
            ["completed", "errors", "reads"].map(|key| number(&result[key])),
            [100.0, 10.0, 90.0]
        );
    }
}

#[test]
fn writes_that_never_reach_gc_get_a_warning() {
    let warns = |args| {
        let ended = run(&mut flashrig(&format!("bench --rw randwrite --no-data {args}")));
        ended.succeeded().stderr.contains("use --precondition steady")
    };
    assert!(warns("--ios 5000"));
    assert!(!warns("--ios 50") && !warns("--ios 5000 --profile ram"));
    assert!(!warns("--ios 90000 --capacity 64MiB"));
    assert!(!warns("--ios 5000 --capacity 64MiB --precondition steady"));
}

//! Fair queueing in virtual time, and what `fair` refuses before it touches a drive.

use serde_json::Value;

use crate::common::*;

#[test]
fn both_schedulers_are_fair_where_the_drive_is_not_and_shelter_a_light_flow() {
    let dir = tempfile::tempdir().unwrap();
    run(flashrig("experiment mqfq-no-vm --quick --seed 3 --out").arg(dir.path())).succeeded();
    let results = std::fs::read(dir.path().join("results.json")).unwrap();
    let results: Value = serde_json::from_slice(&results).unwrap();
    let rows = |table: &str| results["virtual_time"][table].as_array().unwrap();

    assert_eq!((rows("shares").len(), rows("light").len()), (9, 15));
    for row in rows("shares") {
        let [error, total] = ["share_error_percent", "total_percent"].map(|key| number(&row[key]));
        let is_right = if row["scheduler"] == "none" { error > 30.0 } else { error < 5.0 };
        assert!(is_right && total >= 95.0, "{row}");
    }
    for row in rows("light").iter().filter(|row| row["antagonist"] != "4 KiB writes") {
        let [slowdown, kept] = ["slowdown", "antagonist_percent"].map(|key| number(&row[key]));
        let is_right = match row["scheduler"].as_str().unwrap() {
            "none" => slowdown > 5.0,
            "mqfq" | "firmware" => slowdown <= 1.33 && kept > 25.0,
            _ => slowdown < 6.0 && kept > 95.0,
        };
        assert!(is_right, "{row}");
    }
    let page = std::fs::read_to_string(dir.path().join("report.html")).unwrap();
    assert!(page.contains("Simulated: cache-line transfers"));
}

#[test]
fn wrong_weights_and_settings_are_refused() {
    let too_many = format!("up --weights {} /dev/null", ["1"; 33].join(","));
    for (args, cause) in [
        ("up --weights 1,0 /dev/null", "whole number from 1 to 10000"),
        ("up --weights -1,3 /dev/null", "whole number from 1 to 10000"),
        ("up --weights 0.5 /dev/null", "whole number from 1 to 10000"),
        (&too_many, "1 to 32 flows, not 33"),
        ("up --weights 1 --depth 0 /dev/null", "the depth must be"),
        ("up --weights 1 --depth 4 --shelter 5 /dev/null", "1 to 4 requests"),
        ("up --weights 1 --write-factor NaN /dev/null", "write factor"),
        ("up --weights 1 --threshold 1TiB /dev/null", "threshold"),
        ("weight /dev/ublkb0 -2", "whole number from 1 to 10000"),
        ("weight /dev/null 2 --cgroup /", "no cgroup"),
        ("down /dev/null", "give a ublk device"),
    ] {
        let ended = run(&mut flashrig(&format!("fair {args}")));
        assert!(ended.status == Some(2) && ended.stderr.contains(cause), "{args}: {ended:?}");
    }
}

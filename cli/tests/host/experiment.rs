//! `experiment`, and `gc-cliff` with it.

use std::fs;

use serde_json::Value;

use crate::common::*;

#[test]
fn gc_cliff_falls_and_follows_theory() {
    let dir = tempfile::tempdir().unwrap();
    let out = dir.path().join("new/folder");
    run(flashrig("experiment gc-cliff --quick --seed 3 --out").arg(&out)).succeeded();
    let results: Value =
        serde_json::from_slice(&fs::read(out.join("results.json")).unwrap()).unwrap();
    assert_eq!((&results["version"], &results["seed"]), (&1.into(), &3.into()));

    // Sixteen dies each take 5 us to load a page and 250 us to program it.
    let [fresh, steady] = ["fresh_iops", "steady_iops"].map(|key| number(&results["cliff"][key]));
    assert!((fresh / (16.0 / 255e-6) - 1.0).abs() < 0.03, "{fresh}");
    assert!((3.0..8.0).contains(&(fresh / steady)), "{fresh} {steady}");
    let timeline = results["cliff"]["timeline"].as_array().unwrap();
    assert!(timeline[0]["gc_share"] == 0.0 && number(&timeline.last().unwrap()["gc_share"]) > 0.6);

    let points = results["amplification"].as_array().unwrap();
    for policy in ["greedy", "cost-benefit", "fifo"] {
        let points: Vec<_> = points.iter().filter(|point| point["policy"] == policy).collect();
        let measured = |point: &Value| number(&point["write_amplification"]);
        assert!(points.len() == 4 && points.is_sorted_by(|a, b| measured(a) > measured(b)));
        // Collecting the emptiest block beats the oldest, more so when blocks are small.
        let least = if policy == "fifo" { 0.97 } else { 0.88 };
        for point in points {
            assert!(
                (least..1.03).contains(&(measured(point) / number(&point["theory"]))),
                "{point}"
            );
        }
    }
    let page = fs::read_to_string(out.join("report.html")).unwrap();
    assert!(page.matches("<svg").count() == 3 && page.contains("gc-cliff --quick --seed 3"));
}

#[test]
fn wrong_calls_are_refused_before_the_run() {
    for (args, mend) in [("gc --out x", "gc-cliff"), ("gc-cliff --out /dev/null/x", "--out")] {
        let ended = run(&mut flashrig(&format!("experiment {args}")));
        assert!(ended.status == Some(2) && ended.stderr.contains(mend), "{ended:?}");
    }
}

#[test]
fn ioda_says_how_it_reads_a_trace_and_refuses_one_without_reads() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("writes"), "1000 0 8 8 0\n2000 0 16 8 0\n").unwrap();
    let ended = run(flashrig("experiment ioda --trace writes --out out").current_dir(&dir));
    let said = ["time unit ns", "has no reads"].map(|text| ended.stderr.contains(text));
    assert!(ended.status == Some(2) && said == [true; 2], "{ended:?}");
}

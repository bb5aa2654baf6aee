//! The harness notices each kind of fault, and names its seed.

use std::hint::black_box;
use std::process::Command;

const FAULT: &str = "FLASHRIG_TEST_FAULT";

/// Runs itself again with each fault, since some end the process.
#[test]
fn each_fault_is_reported() {
    if let Ok(fault) = std::env::var(FAULT) {
        return flashrig_fuzz::run(10, |random| {
            match (fault.as_str(), random.get_seed()) {
                ("panic", 7) => panic!("on purpose"),
                ("thread", 7) => drop(std::thread::spawn(|| panic!("on purpose")).join()),
                ("heap", 7) => drop(black_box(vec![0u8; 1 << 40])),
                _ => {}
            }
            fault != "shallow"
        });
    }
    for (fault, report) in [
        ("panic", "seeds [7] fail"),
        ("thread", "seeds [7] fail"),
        ("heap", "is at seed 7"),
        ("shallow", "too few cases"),
    ] {
        let mut again = Command::new(std::env::current_exe().unwrap());
        let ended = again.arg("--nocapture").env_clear().env(FAULT, fault).output().unwrap();
        let stderr = String::from_utf8_lossy(&ended.stderr);
        assert!(!ended.status.success() && stderr.contains(report), "{fault}: {stderr}");
    }
}

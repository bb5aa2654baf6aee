//! RioFS under unmodified programs.

use crate::common::*;

/// `sizes` sets the script's variables.
fn run_applications(sizes: &str) {
    let _turn = crate::one_vm();
    let random = shlex::try_quote(include_str!("scripts/random_files.pl")).unwrap();
    let (prelude, script) = (include_str!("scripts/prelude.sh"), include_str!("scripts/riofs.sh"));
    let state = tempfile::tempdir().unwrap();
    let drives = format!("--capacity 64MiB --drives 2 --state {}", state.path().display());
    in_guest(&drives, &format!("{prelude}\nRANDOM_FILES={random} {sizes}\n{script}"));

    let mut server = Running::start(&mut flashrig(&format!("serve --tcp 0 {drives}")));
    server.await_text("stdout", "\n");
    let advice = server.written("stdout");
    let port = advice.split(' ').skip_while(|word| *word != "-s").nth(1).unwrap();
    let check = format!("riofs check --json tcp://127.0.0.1:{port}/0 tcp://127.0.0.1:{port}/1");
    let counts = run(&mut flashrig(&check)).json();
    assert_eq!((number(&counts["files"]), number(&counts["used_blocks"])), (1.0, 3.0));
}

#[test]
fn applications_crashes_and_refusals() {
    run_applications("SEEDS=1 OPERATIONS=500");
}

mod long {
    #[test]
    fn applications_crashes_and_refusals_with_more_random_files() {
        super::run_applications("SEEDS='1 2' OPERATIONS=1500");
    }
}

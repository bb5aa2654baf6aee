//! RioFS under unmodified programs.

use crate::common::*;

#[test]
fn applications_crashes_and_refusals() {
    let _turn = crate::one_vm();
    let random = shlex::try_quote(include_str!("scripts/random_files.pl")).unwrap();
    let (prelude, script) = (include_str!("scripts/prelude.sh"), include_str!("scripts/riofs.sh"));
    in_guest("--capacity 64MiB --drives 2", &format!("{prelude}\nRANDOM_FILES={random}\n{script}"));
}

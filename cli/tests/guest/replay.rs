//! Traces that stock tools record in a guest, replayed on a block device there.

use crate::common::*;

#[test]
fn blktrace_and_iolog_replay_with_the_counts_of_fio() {
    let _turn = crate::one_vm();
    let script = [include_str!("scripts/prelude.sh"), include_str!("scripts/replay.sh")].join("\n");
    let (_, stats) = in_guest("--capacity 64MiB --drives 2", &script);
    assert!(number(&stats["drives"][1]["writes"]) > 200.0, "{stats}");
}

//! What an error in the guest advises is followed, and blktrace's own files are replayed.

mod long {
    use crate::common::*;

    #[test]
    fn the_advice_in_a_guest_works_and_blktraces_files_replay() {
        let _turn = crate::one_vm();
        let script = [include_str!("scripts/prelude.sh"), include_str!("scripts/mends.sh")];
        let (_, stats) = in_guest("--capacity 64MiB --drives 3 --cpus 2", &script.join("\n"));
        assert!(number(&stats["drives"][1]["writes"]) > 0.0, "{stats}");
    }
}

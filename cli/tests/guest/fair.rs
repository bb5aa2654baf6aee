//! `fair up` and the drive's own fair queueing, under fio.

use crate::common::*;

#[test]
fn each_flow_has_its_own_part_of_a_probed_drive() {
    let _turn = crate::one_vm();
    in_guest(
        "--cpus 2 --profile p3700 --capacity 1GiB --precondition fill",
        concat!(include_str!("scripts/prelude.sh"), include_str!("scripts/fair_devices.sh")),
    );
}

mod long {
    use super::*;

    /// The drive does 1,000 commands a second, which even a guest on a busy host can outrun.
    #[test]
    fn flows_get_their_shares_from_mqfq_and_from_the_firmware() {
        let _turn = crate::one_vm();
        in_guest(
            "--cpus 2 --hints --capacity 256MiB --set firmware.command=1ms --set arbitration.policy=fair",
            concat!(include_str!("scripts/prelude.sh"), include_str!("scripts/fair_shares.sh")),
        );
    }
}

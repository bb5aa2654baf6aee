//! Drives with any labels and logs are refused, or make a volume that works.

use flashrig_firmware::Bus;
use flashrig_fuzz::{Rng, mutate, mutate_order_log, pick, seal};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;
use flashrig_ordered::rig::{Crash, Rig};
use flashrig_ordered::{BLOCK, Error, Flags, Volume, inspect};

use crate::checker::exchange;
use crate::{format, rig};

fn damage_label(rig: &Rig, drive: usize, random: &mut Rng) {
    let (mut member, mut label) = (rig.connect().remove(drive), vec![0; BLOCK]);
    let mut run = |opcode, label: &mut [u8]| {
        let command = Command::on_blocks(opcode, 0, 8);
        assert!(exchange(&mut rig.clock(), &mut *member, command, label).is_success());
    };
    run(IoOpcode::READ, &mut label);
    mutate(random, &mut label[8..44]);
    seal(&mut label[..48]);
    run(IoOpcode::WRITE, &mut label);
}

fn damage_log(rig: &Rig, drive: usize, random: &mut Rng) {
    rig.with_firmware(drive, |firmware| {
        let (memory, mut log) = (firmware.pmr().unwrap().memory(), [0; 4096]);
        memory.read(0, &mut log).unwrap();
        (0..random.u8(1..4)).for_each(|_| mutate_order_log(random, &mut log));
        memory.write(0, &log).unwrap();
    });
}

#[test]
fn recovery_never_erases_a_label() {
    let rig = rig(1, &[("pmr.size", "4KiB")]);
    drop(format(&rig, 1, 8192));
    // Half of group 1, in block 0 of the drive.
    let mut entry = [0u32, 0, 1, 1, 0, 2, 7, 0].map(u32::to_le_bytes).concat();
    seal(&mut entry);
    rig.crash(Crash::All, 0);
    rig.with_firmware(0, |firmware| firmware.pmr().unwrap().memory().write(544, &entry).unwrap());
    let error = Volume::setup(rig.connect(), rig.clock()).err().unwrap();
    assert!(error.to_string().contains("its label erased"), "{error}");
    Volume::abandon_logs(rig.connect(), rig.clock()).unwrap();
    Volume::setup(rig.connect(), rig.clock()).unwrap();
}

#[test]
fn fuzz_volume_labels_and_logs() {
    flashrig_fuzz::run(300, |random| {
        let drives = random.usize(1..4);
        let rig = rig(drives, &[("pmr.size", "4KiB")]);
        let mut volume = format(&rig, 3, 8192);
        for block in 0..random.u64(..30) {
            let flags = pick(random, &[Flags::END, Flags::FLUSH, Flags::END.in_place()]);
            let ticket = volume.submit(random.u16(..3), block * 16384, &[1; 3 * BLOCK], flags);
            if random.bool() {
                volume.wait(ticket.unwrap()).unwrap();
            }
        }
        rig.crash(Crash::All, random.u64(..));

        // Labels must agree, so the same change often goes to all.
        let damage = if random.bool() { damage_label } else { damage_log };
        let (change, first) = (random.fork(), pick(random, &[0, drives - 1]));
        (first..drives).for_each(|drive| damage(&rig, drive, &mut change.clone()));

        let _ = inspect(rig.connect(), rig.clock());
        let mut volume = match Volume::setup(rig.connect(), rig.clock()) {
            Ok((volume, _)) => volume,
            Err(Error::Invalid(why)) if why.contains("--abandon-logs") => {
                Volume::abandon_logs(rig.connect(), rig.clock()).unwrap();
                Volume::setup(rig.connect(), rig.clock()).unwrap().0
            }
            Err(Error::Invalid(_)) => return false,
            Err(other) => panic!("{other}"),
        };
        let offset = volume.capacity() - BLOCK as u64;
        for stream in 0..volume.streams().min(3) {
            let data = [stream as u8 + 2; BLOCK];
            volume
                .submit(stream, offset, &data, Flags::FLUSH)
                .and_then(|it| volume.wait(it))
                .unwrap();
            assert!(volume.read(offset, BLOCK).and_then(|it| volume.take(it)).unwrap() == data);
        }
        volume.close().unwrap();
        Volume::setup(rig.connect(), rig.clock()).unwrap();
        true
    });
}

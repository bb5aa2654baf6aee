//! Random arrays under concurrent load, while drives leave and return.

use super::load::Load;
use super::*;

/// Returns the reconstructions while all drives were there. `tamper` changes a page of parity.
fn simulate(seed: u64, tamper: bool) -> Result<u64, String> {
    let mut random = fastrand::Rng::with_seed(seed);
    let (parity, chunk) = (random.usize(1..=2), random.choice([1, 1, 4]).unwrap());
    let width = parity + random.usize(2..=4);
    let mut options = options(4 + parity as u8, Policy::ALL[seed as usize % 6].1);
    options.chunk = Some(chunk * 4096);
    let (mut rig, mut order) = (Rig::new(width as u64), Vec::from_iter(0..width));
    let mut array = rig.start(&order, &options).unwrap();
    let mut load = Load::new(random.fork(), u64::from(chunk) * (width - parity) as u64);

    load.run(&mut array, &mut rig.clock, 500, true)?;
    let reconstructions = array.state().counters.reconstructions;
    random.shuffle(&mut order);
    for &lost in &order[..parity] {
        rig.disks[lost].unplug();
        load.run(&mut array, &mut rig.clock, 80, true)?;
    }
    assert_eq!(array.state().health, "degraded");
    for &lost in &order[..parity] {
        rig.disks[lost] = disk(9, &[]);
        array.add(("new".into(), rig.disks[lost].clone()), false, &mut rig.clock).unwrap();
        load.run(&mut array, &mut rig.clock, 40, true)?;
    }
    load.run(&mut array, &mut rig.clock, 80, false)?;
    array.stop(&mut rig.clock).unwrap();

    // The rebuild goes on from where it was, and then the new drives stand in for others.
    let mut array = rig.start(&order, &options).unwrap();
    rig.repair(&mut array);
    assert_eq!(array.state().health, "clean");
    array.stop(&mut rig.clock).unwrap();
    if tamper {
        (256..266).for_each(|page| rig.poke(order[0], page, &[1; PAGE]));
    }
    let mut array = rig.start(&order[..width - parity], &options).unwrap();
    load.read_all(&mut rig, &mut array)?;
    Ok(reconstructions)
}

#[test]
fn every_read_returns_what_was_written() {
    for seed in seeds(48) {
        let run = std::panic::catch_unwind(|| simulate(seed, false));
        let run = run.unwrap_or_else(|_| panic!("seed {seed} panicked"));
        let reconstructions = run.unwrap_or_else(|cause| panic!("seed {seed}: {cause}"));
        assert_eq!(reconstructions > 0, seed % 6 != 0, "seed {seed}: all but base read around GC");
    }
}

#[test]
fn the_checker_sees_wrong_pages_on_a_member() {
    assert!(simulate(1, true).unwrap_err().contains("has other bytes"));
}

#[test]
fn a_page_that_cannot_be_read_comes_from_parity_and_a_second_loss_is_an_error() {
    let mut rig = Rig::new(3);
    rig.disks[0] = disk(0, &[("faults.rules", "op=read lba=2048-2055 fail=read-error")]);
    let mut array = rig.start(&[0, 1, 2], &Options::default()).unwrap();
    assert_eq!(rig.write(&mut array, 0, &[5; 2 * PAGE]), Status::SUCCESS);
    assert_eq!((rig.read(&mut array, 0), array.state().health), (Ok(vec![5; PAGE]), "clean"));
    rig.disks[1].unplug();
    assert_eq!(rig.read(&mut array, 0), Err(Status::UNRECOVERED_READ_ERROR));
    rig.disks[2].unplug();
    assert!(!rig.write(&mut array, 2, &[6; 2 * PAGE]).is_success());
    assert_eq!(array.state().health, "failed");
    assert!(matches!(array.stop(&mut rig.clock), Err(Error::Failed(_))));
}

/// Whether a read or a write met it, and whether it held data or parity.
#[test]
fn a_page_that_cannot_be_read_is_written_back() {
    for (_, policy) in Policy::ALL {
        for (member, is_write) in [(0, false), (0, true), (3, true)] {
            // In a row this wide, a small write reads the old data and the old parity.
            let mut rig = Rig::new(5);
            let mut array = rig.start(&[4, 0, 1, 2, 3], &options(5, policy)).unwrap();
            assert_eq!(rig.write(&mut array, 0, &[5; 4 * PAGE]), Status::SUCCESS);
            assert_eq!(array.locate(1), (1, 256 * 4096));
            rig.disks[member].0.borrow_mut().unreadable_lba = Some(2048);
            if is_write {
                assert_eq!(rig.write(&mut array, 1, &[5; PAGE]), Status::SUCCESS);
            } else {
                assert_eq!(rig.read(&mut array, 1), Ok(vec![5; PAGE]));
            }
            array.stop(&mut rig.clock).unwrap();

            assert_eq!(rig.disks[member].0.borrow().unreadable_lba, None, "{policy:?} {member}");
            let mut array = rig.start(&[0, 1, 2, 3], &options(5, policy)).unwrap();
            assert!((0..4).all(|block| rig.read(&mut array, block) == Ok(vec![5; PAGE])));
        }
    }
}

#[test]
fn an_unreadable_page_that_a_write_only_reads_is_written_back() {
    let mut rig = Rig::new(3);
    let mut array = rig.start(&[0, 1, 2], &Options::default()).unwrap();
    assert_eq!(rig.write(&mut array, 0, &[5; 2 * PAGE]), Status::SUCCESS);
    rig.disks[1].0.borrow_mut().unreadable_lba = Some(2048);
    assert_eq!(rig.write(&mut array, 0, &[6; PAGE]), Status::SUCCESS);
    rig.repair(&mut array);
    assert_eq!(array.state().counters.repaired_pages, 1);
    array.remove(0, &mut rig.clock).unwrap();
    assert_eq!([0, 1].map(|block| rig.read(&mut array, block).unwrap()[0]), [6, 5]);
}

#[test]
fn commands_out_of_range_or_unknown_are_refused() {
    let mut rig = Rig::new(3);
    let mut array = rig.start(&[0, 1, 2], &Options::default()).unwrap();
    assert_eq!(array.info().capacity, 14 << 20);
    assert_eq!(rig.read(&mut array, 3584), Err(Status::LBA_OUT_OF_RANGE));
    assert_eq!(rig.read(&mut array, u64::MAX), Err(Status::LBA_OUT_OF_RANGE));
    assert_eq!(rig.run(&mut array, Command::io(IoOpcode::COMPARE), PAGE), Status::INVALID_OPCODE);
}

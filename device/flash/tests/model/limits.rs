//! What is refused, and what a refusal leaves behind.

use flashrig_flash::{Location, Precondition};

use super::*;

#[test]
fn a_capacity_without_room_for_gc_gives_the_numbers() {
    assert!(small(4, 32, 16, 4 * 28 * 16).validate().is_ok());
    let message = small(4, 32, 16, 4 * 29 * 16).validate().unwrap_err().to_string();
    for number in ["7.25 MiB", "8 MiB of flash", "4 of its 32 blocks", "at most 7 MiB"] {
        assert!(message.contains(number), "{message}");
    }
}

#[test]
fn absurd_geometries_are_refused_without_overflow() {
    let mistakes: [fn(&mut Config); 7] = [
        |config| config.geometry.channels = 0,
        |config| config.geometry.dies = u32::MAX,
        |config| config.geometry.blocks = u32::MAX,
        |config| (config.geometry.pages, config.geometry.planes) = (u32::MAX, u32::MAX),
        |config| config.geometry.page_size = 512,
        |config| config.capacity = u64::MAX - 4095,
        |config| config.gc.forced = f64::NAN,
    ];
    for mistake in mistakes {
        let mut config = Config::default();
        mistake(&mut config);
        assert!(Flash::new(&config).is_err(), "{config:?}");
    }
}

#[test]
fn out_of_memory_fails_the_write_and_keeps_the_rest() {
    let mut config = Config::default();
    config.memory_limit = Some(100 * K4);
    let mut rig = Rig::new(&config);
    rig.run(write(0, 64 * K4, true));
    rig.submit(0, write(64 * K4, 64 * K4, true), 1);
    assert!(matches!(rig.wait().2, Err(Failure::OutOfMemory)));
    rig.submit(0, read(0, 64 * K4), 0);
    rig.wait().2.unwrap();
    assert!(rig.host.data[0].iter().all(|&byte| byte == 0xab));

    rig.run(Request::Zero { range: 0..128 * K4, fua: false });
    rig.run(write(1 << 30, 64 * K4, true));
}

#[test]
fn a_reserve_that_cannot_be_had_is_named() {
    let mut config = Config::default();
    (config.capacity, config.geometry.blocks) = (8 << 40, 640 << 10);
    config.memory_reserve = u64::MAX;
    for (limit, mend) in [(None, "lower memory.reserve"), (Some(1 << 30), "below memory.limit")] {
        config.memory_limit = limit;
        let message = Flash::new(&config).err().unwrap().to_string();
        assert!(message.contains(mend), "{message}");
    }
}

#[test]
fn a_failed_transfer_leaves_the_old_page() {
    let mut rig = Rig::new(&Config::default());
    rig.run(write(0, K4, true));
    rig.host.data[0].clear();
    rig.flash.submit(rig.now, 0, write(0, K4, true));
    assert!(matches!(rig.wait().2, Err(Failure::Transfer)));
    rig.submit(0, read(0, K4), 0);
    rig.wait().2.unwrap();
    assert_eq!(rig.host.data[0], [0xab; 4096]);
}

#[test]
fn a_huge_drive_works_at_its_end_and_refuses_preconditioning() {
    let mut config = Config::default();
    (config.capacity, config.geometry.blocks) = (4 << 40, 320 << 10);
    let mut rig = Rig::new(&config);
    let refusal = rig.flash.precondition(Precondition::Fill, 0, |_, _| {}).unwrap_err();
    assert!(refusal.to_string().contains("1 TiB of raw flash, and this drive has 5 TiB"));

    let last = config.capacity - K4;
    rig.run(write(last, K4, true));
    assert!(matches!(rig.flash.locate(last), Some(Location::Nand { .. })));
    rig.run(Request::Zero { range: 0..config.capacity, fua: false });
    assert_eq!(rig.flash.locate(last), Some(Location::Unmapped));
    assert_eq!(rig.flash.locate(config.capacity), None);
}

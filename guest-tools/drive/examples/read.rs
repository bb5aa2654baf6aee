//! Reads a drive's first 32 pages with four interrupts or fewer. Run it as root in the guest of
//! `flashrig run --iommu`.

use flashrig_drive::{Clock, Drive, Driver, Error, Nanos, PciAddress, RealClock, Shape, Wait};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;

fn main() -> Result<(), Error> {
    let address = PciAddress::of("/dev/nvme0n1".as_ref())?;
    let mut drive = Driver::take(address, Shape::new(32, 4096), Wait::Pointer(8))?;
    let blocks = 4096 / drive.info().block_size;
    for tag in 0..32 {
        let first = u64::from(tag) * u64::from(blocks);
        drive.submit(tag, Command::on_blocks(IoOpcode::READ, first, blocks), 4096);
    }
    let (mut clock, mut left) = (RealClock::default(), 32);
    while left > 0 {
        // Sends what is queued, and sleeps until eight have completed.
        drive.poll(clock.now(), Nanos::NEVER)?;
        while let Some(done) = drive.reap(clock.now())? {
            let mut start = [0; 8];
            drive.read_buffer(done.tag, &mut start);
            println!("page {}: {:?}, {start:02x?}", done.tag, done.status);
            left -= 1;
        }
    }
    println!("{} interrupts", drive.interrupts());
    Ok(())
}

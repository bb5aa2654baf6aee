//! A journal over two drives, with a power cut in the middle of its transactions.
//!
//! It runs in virtual time. For real drives, give `Volume` what `open_drive` returns, and a
//! `flashrig_drive::RealClock`.

use flashrig_drive::Nanos;
use flashrig_firmware::Profile;
use flashrig_ordered::rig::{Crash, Rig};
use flashrig_ordered::{BLOCK, Flags, Layout, Volume};

const STREAM: u16 = 0;
/// Two blocks of changes, and a commit record.
const TRANSACTION: usize = 3 * BLOCK;

fn place(number: u8) -> u64 {
    u64::from(number) * TRANSACTION as u64
}

/// Two groups, so that the commit record never survives without the changes. Nothing is waited
/// for unless the transaction is to be durable.
fn commit(volume: &mut Volume, number: u8, is_durable: bool) -> flashrig_ordered::Result<()> {
    volume.submit(STREAM, place(number), &[number; 2 * BLOCK], Flags::END)?;
    let flags = if is_durable { Flags::FLUSH } else { Flags::END };
    let record =
        volume.submit(STREAM, place(number) + 2 * BLOCK as u64, &[number; BLOCK], flags)?;
    if is_durable { volume.wait(record) } else { volume.poll() }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let rig = Rig::new(&Profile::default(), 2, Nanos::micros(5))?;
    let mut volume = Volume::format(rig.connect(), rig.clock(), Layout::default())?;

    rig.crash_at(rig.now() + Nanos::micros(5000), Crash::All, 1);
    let cut = (1..=u8::MAX).find(|&number| commit(&mut volume, number, number % 10 == 0).is_err());
    let cut = cut.ok_or("the power has not failed")?;

    let (mut volume, recovery) = Volume::setup(rig.connect(), rig.clock())?;
    let kept = recovery.streams[usize::from(STREAM)].groups / 2;
    println!("the power failed in transaction {cut}, and the first {kept} are kept");
    for number in 1..=cut {
        let read = volume.read(place(number), TRANSACTION)?;
        let expected = if u32::from(number) <= kept { number } else { 0 };
        assert!(volume.take(read)?.iter().all(|&byte| byte == expected));
    }
    Ok(volume.close()?)
}

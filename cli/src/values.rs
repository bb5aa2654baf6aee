//! The values that the options of several commands take.

use clap::ValueEnum;
use flashrig_firmware::profile::parse_duration;
use flashrig_flash::Nanos;
use flashrig_workload::Load;

pub(crate) fn seconds_unless_told(text: &str) -> Result<Nanos, String> {
    let time = parse_duration(text, Some(Nanos(1_000_000_000)))?;
    if time == Nanos::ZERO { Err("give more than zero".into()) } else { Ok(time) }
}

pub(crate) fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("give KEY=VALUE, such as nand.read=40us")?;
    Ok((key.into(), value.into()))
}

/// As fio names them.
#[derive(Clone, Copy, ValueEnum)]
#[value(rename_all = "lower")]
pub(crate) enum Pattern {
    Read,
    Write,
    #[value(alias = "readwrite")]
    Rw,
    RandRead,
    RandWrite,
    RandRw,
}

impl Pattern {
    /// `mixed_reads` is the percentage of reads in those that also write.
    pub(crate) fn load(self, mixed_reads: u8) -> Load {
        let mut load = Load::default();
        load.random = matches!(self, Self::RandRead | Self::RandWrite | Self::RandRw);
        load.read_percent = match self {
            Self::Read | Self::RandRead => 100,
            Self::Write | Self::RandWrite => 0,
            Self::Rw | Self::RandRw => mixed_reads,
        };
        load
    }
}

//! `flashrig pmr`: reads and writes a drive's Persistent Memory Region, in the guest.

mod region;

use std::io::{self, Read};
use std::path::PathBuf;

use anyhow::Context;
use flashrig_drive::Pmr;
use flashrig_firmware::profile::parse_size;

use crate::exit::{Outcome, wrong_input};
use crate::output;

#[derive(clap::Args)]
pub(crate) struct Place {
    /// A drive, such as /dev/nvme0n1 or /dev/vda [default: the first that has a region]
    drive: Option<PathBuf>,

    /// The first byte
    #[arg(long, value_name = "SIZE", default_value = "0", value_parser = parse_size)]
    offset: u64,
}

#[derive(clap::Subcommand)]
pub(crate) enum Action {
    /// Copy the region to stdout
    Read {
        #[command(flatten)]
        place: Place,

        /// How many bytes [default: up to the end]
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        length: Option<u64>,
    },
    /// Copy stdin to the region; input that does not fit is refused whole
    Write(Place),
}

pub(crate) fn pmr(action: &Action) -> Outcome {
    let (Action::Read { place, .. } | Action::Write(place)) = action;
    let mut region = region::of(place.drive.as_deref())?;
    let (size, offset) = (region.size(), place.offset);
    let too_far =
        |what| wrong_input(format!("the region has {size} bytes, and {what} is past its end"));
    let room = size.checked_sub(offset).ok_or_else(|| too_far("--offset"))?;
    match *action {
        Action::Read { length, .. } => {
            let length = Some(length.unwrap_or(room)).filter(|&length| length <= room);
            let length = length.ok_or_else(|| too_far("the last of --length"))?;
            let mut data = vec![0; length as usize];
            region.read(offset, &mut data);
            output::print_bytes(&data)?;
        }
        Action::Write(_) => {
            let mut data = Vec::new();
            io::stdin().take(room + 1).read_to_end(&mut data).context("cannot read stdin")?;
            if data.len() as u64 > room {
                return Err(too_far("the last of the input"));
            }
            region.write(offset, &data);
        }
    }
    Ok(0)
}

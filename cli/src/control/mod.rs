//! The control socket: a line of JSON goes in, and a line of JSON comes back.

pub(crate) mod client;
mod inspect;
mod server;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(crate) use self::server::listen;
use crate::values::key_and_value;

const VERSION: u32 = 1;

#[derive(clap::Subcommand, Clone, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub(crate) enum Action {
    /// Print the drives' counters
    Stats,
    /// Print where a logical block is on the flash
    #[command(alias = "mapping")]
    Map { lba: u64 },
    /// Print how many blocks have each erase count
    #[command(alias = "erase-counts")]
    Wear,
    /// Print the mean read latency, split by where the time went
    Latency,
    /// Print each die's free blocks and its time in GC
    Dies,
    /// Set the counters to zero
    ResetStats,
    /// Change profile keys while the drives run
    Set {
        #[arg(value_name = "KEY=VALUE", required = true, value_parser = key_and_value)]
        settings: Vec<(String, String)>,

        /// Set interrupts.* for this vector alone, until the controller is next reset
        #[arg(long, value_name = "N")]
        vector: Option<u16>,
    },
    /// Cut the power and restore it; what is not yet on the flash is lost
    PowerCut {
        /// Decides which programs under way succeed [default: follows from the drives' --seed]
        #[arg(long, value_name = "N")]
        seed: Option<u64>,
    },
}

#[derive(Serialize, Deserialize)]
struct Request {
    version: u32,
    /// All drives if absent.
    drive: Option<usize>,
    #[serde(flatten)]
    action: Action,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply {
    Result(Value),
    /// The request is wrong, and has changed nothing.
    Refused(String),
    Failed(String),
}

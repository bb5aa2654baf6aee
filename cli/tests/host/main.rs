//! The commands that need no VM.

mod bench;
mod command_log;
#[path = "../common/mod.rs"]
mod common;
mod control;
mod driver;
mod experiment;
mod fair;
mod mends;
mod ordered;
mod package;
mod profiles;
mod replay;
mod report;
mod serve;
mod soak;
mod state;
mod tcp;
mod top;
mod tw;
mod vhost_user;
mod warnings;
mod wrong_input;

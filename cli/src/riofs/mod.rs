//! `flashrig riofs`: the file system on ordered writes.

mod drives;
mod load;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::{ValueEnum, value_parser};
use flashrig_drive::RealClock;
use flashrig_ordered::Layout;
use flashrig_riofs::{Error, FileSystem, MOST_STREAMS, Mounted, Order, Summary};
use serde_json::json;

use self::drives::Drives;
use crate::exit::{Outcome, wrong_input};
use crate::{daemon, output};

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Ordering {
    /// Send data, metadata and commit record at once as ordered groups, and wait once
    Rio,
    /// Write and flush each of them in turn
    Sync,
    /// Write all at once and then flush; a power cut can damage the file system
    None,
}

#[derive(clap::Subcommand)]
pub(crate) enum Action {
    /// Make an empty file system on one drive, or striped over several
    Mkfs {
        #[command(flatten)]
        drives: Drives,

        /// Streams of ordered writes, each with its own journal
        #[arg(long, value_name = "N", default_value_t = 24)]
        #[arg(value_parser = value_parser!(u16).range(1..=i64::from(MOST_STREAMS)))]
        streams: u16,

        /// Erase drives that hold a file system or other data
        #[arg(long)]
        force: bool,
    },
    /// Recover and mount a file system, and return; `umount DIR` ends it
    Mount {
        #[command(flatten)]
        drives: Drives,

        /// Where to mount it
        dir: PathBuf,

        /// How the writes of an fsync are ordered
        #[arg(long, value_name = "HOW", default_value = "rio")]
        order: Ordering,
    },
    /// Verify a file system that is not mounted
    Check {
        #[command(flatten)]
        drives: Drives,

        /// Print the counts as JSON
        #[arg(long)]
        json: bool,
    },
    /// The loads of `experiment riofs` that no stock tool makes
    #[command(subcommand, hide = true)]
    Load(load::Load),
}

pub(crate) fn riofs(action: &Action) -> Outcome {
    match action {
        Action::Mkfs { drives, streams, force } => {
            let mut layout = Layout::default();
            (layout.streams, layout.force) = (*streams, *force);
            let _claim = drives.claim()?;
            let mkfs = |drives| flashrig_riofs::mkfs(drives, RealClock::default(), layout);
            drives.open().and_then(mkfs).map_err(blame)?;
            Ok(0)
        }
        Action::Mount { drives, dir, order } => mount(drives, dir, *order),
        Action::Check { drives, json } => check(drives, *json),
        Action::Load(load) => output::print(&format!("{}\n", load.run()?)).map(|()| 0),
    }
}

fn blame(error: Error) -> anyhow::Error {
    match error {
        // The volume's advice is for those who use it bare.
        Error::Unsuitable(cause) => wrong_input(cause.replace("ordered format", "riofs mkfs")),
        Error::Damaged(_) => wrong_input(error),
        _ => error.into(),
    }
}

fn mount(drives: &Drives, dir: &Path, order: Ordering) -> Outcome {
    let refused = |why: &dyn std::fmt::Display| {
        wrong_input(format!("cannot mount on {}: {why}; give a directory last", dir.display()))
    };
    let dir = fs::canonicalize(dir).map_err(|cause| refused(&cause))?;
    if !fs::metadata(&dir).map_err(|cause| refused(&cause))?.is_dir() {
        return Err(refused(&"it is not a directory"));
    }
    let order = match order {
        Ordering::Rio => Order::Rio,
        Ordering::Sync => Order::Synchronous,
        Ordering::None => Order::None,
    };
    daemon::detach(("fuse", "/dev/fuse"), |starting| {
        let _claim = drives.claim()?;
        let fs = drives.volume().and_then(|it| FileSystem::mount(it, order)).map_err(blame)?;
        let mut mounted = Mounted::new(fs, &drives.source(), &dir)
            .with_context(|| format!("cannot mount on {} through FUSE", dir.display()))?;
        // The server must keep no other file system busy.
        std::env::set_current_dir("/")?;
        let mut unmount = mounted.unmounter();
        starting.ready("", move || {
            let _ = unmount().inspect_err(|cause| log::error!("riofs: cannot unmount: {cause}"));
        });
        Ok(mounted.serve()?)
    })
}

fn check(drives: &Drives, as_json: bool) -> Outcome {
    let _claim = drives.claim()?;
    let Summary { files, directories, used_blocks, replayed, dropped, .. } =
        drives.volume().and_then(flashrig_riofs::check).map_err(blame)?;
    let counts = json!({
        "version": crate::stats::VERSION, "files": files, "directories": directories,
        "used_blocks": used_blocks, "replayed": replayed, "dropped": dropped,
    });
    output::print(&match as_json {
        true => format!("{counts:#}\n"),
        false => format!(
            "clean: {files} files, {directories} directories, {used_blocks} blocks of data; \
             {replayed} transactions to replay, {dropped} to drop\n"
        ),
    })?;
    Ok(0)
}

//! Results go to stdout or to the files that were asked for, and everything else to stderr.

use std::fs::{self, OpenOptions};
use std::io::{self, IsTerminal, Write};
use std::path::Path;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};
use log::{Level, LevelFilter, Log, Metadata, Record};
use serde_json::Value;

use crate::exit::wrong_input;

struct Stderr;

impl Log for Stderr {
    /// Libraries log at a peer's bidding and without limit, so they are silent unless asked for.
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with("flashrig") || log::max_level() > LevelFilter::Info
    }

    fn log(&self, record: &Record) {
        let kind = match record.level() {
            Level::Error => "error: ",
            Level::Warn => "warning: ",
            _ => "",
        };
        if self.enabled(record.metadata()) {
            // The guest's shell may have the terminal in raw mode.
            let end = if io::stderr().is_terminal() { "\r\n" } else { "\n" };
            let line = format!("flashrig: {kind}{}{end}", record.args());
            let _ = io::stderr().write_all(line.as_bytes());
        }
    }

    fn flush(&self) {}
}

pub(crate) fn start_logging() {
    let level = std::env::var("FLASHRIG_LOG").ok().and_then(|level| level.parse().ok());
    log::set_max_level(level.unwrap_or(LevelFilter::Info));
    log::set_logger(&Stderr).expect("it is set once");
}

/// Writes a result. A reader that has left, as `head` does, is no error.
pub(crate) fn print(text: &str) -> anyhow::Result<()> {
    print_bytes(text.as_bytes())
}

pub(crate) fn print_json(json: &Value) -> anyhow::Result<()> {
    print(&format!("{json:#}\n"))
}

pub(crate) fn print_bytes(bytes: &[u8]) -> anyhow::Result<()> {
    match io::stdout().write_all(bytes).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to stdout"),
    }
}

/// Fails now rather than after the run, and leaves the file's content alone.
pub(crate) fn check_writable(path: &Path) -> anyhow::Result<()> {
    let existed = fs::symlink_metadata(path).is_ok();
    let opened = OpenOptions::new().append(true).create(true).open(path);
    opened.map_err(|error| wrong_input(format!("cannot write {}: {error}", path.display())))?;
    if !existed {
        fs::remove_file(path)?;
    }
    Ok(())
}

pub(crate) fn save_json(json: &Value, path: &Path) -> anyhow::Result<()> {
    fs::write(path, format!("{json:#}\n"))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// A bar on a terminal, and a line for each quarter elsewhere.
pub(crate) fn progress(what: String) -> impl FnMut(u64, u64) {
    let style = ProgressStyle::with_template("flashrig: {msg} [{bar:30}] {percent}%, {eta} left");
    let style = style.expect("the template is valid").progress_chars("=> ");
    let bar = ProgressBar::no_length().with_style(style).with_message(what.clone());
    let mut quarters = 0;
    move |done, total| {
        bar.set_length(total);
        bar.set_position(done);
        if done == total {
            bar.finish_and_clear();
        }
        if bar.is_hidden() && done * 4 / total > quarters {
            quarters = done * 4 / total;
            log::info!("{what}: {}%", quarters * 25);
        }
    }
}

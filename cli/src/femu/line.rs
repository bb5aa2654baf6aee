//! The options of `-device femu`, as QEMU's command line has them.

use crate::exit::wrong_input;

/// These name the device or place it on the bus, and change nothing that it does.
const LABELS: [&str; 5] = ["driver", "id", "serial", "bus", "addr"];

pub(super) struct Line {
    /// Those that nobody has taken yet. Of an option that comes twice, the last counts.
    left: Vec<(String, String)>,
}

pub(super) fn refusal(cause: impl std::fmt::Display) -> anyhow::Error {
    wrong_input(format!("--femu: {cause}"))
}

impl Line {
    /// Takes the options as FEMU's scripts write them, with or without `-device femu,` before them.
    pub(super) fn parse(text: &str) -> anyhow::Result<Self> {
        let (text, mut left) = (text.to_lowercase(), Vec::<(String, String)>::new());
        let mut rest = text.as_str();
        while !rest.is_empty() {
            let is_separator = |c: char| c.is_whitespace() || ",\\\"'\u{feff}".contains(c);
            let follows_doubled_comma = rest.starts_with(",,");
            rest = rest.trim_start_matches(is_separator);
            let word;
            (word, rest) = rest.split_at(rest.find(is_separator).unwrap_or(rest.len()));
            match (word.split_once('='), left.last_mut()) {
                (Some((name, _)), _) if LABELS.contains(&name) => {}
                (Some((name, value)), _) => {
                    left.retain(|(other, _)| other != name);
                    left.push((name.into(), value.into()));
                }
                _ if matches!(word, "" | "-device" | "--device" | "femu") => {}
                // QEMU doubles a comma within a value.
                (None, Some((_, value))) if follows_doubled_comma => *value += &format!(",,{word}"),
                (None, _) => return Err(refusal(format!("{word:?} is not NAME=VALUE"))),
            }
        }
        Ok(Self { left })
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.left.iter().any(|(other, _)| other == name)
    }

    /// Takes an option, if it is given and `honour` knows what to make of its value.
    pub(super) fn take<T>(&mut self, name: &str, honour: impl Fn(&str) -> Option<T>) -> Option<T> {
        let place = self.left.iter().position(|(other, _)| other == name)?;
        honour(&self.left[place].1).inspect(|_| drop(self.left.remove(place)))
    }

    /// Takes a number, which is `default` unless it is given.
    pub(super) fn number(&mut self, name: &str, default: u32) -> anyhow::Result<u64> {
        let Some(value) = self.take(name, |value| Some(value.to_owned())) else {
            return Ok(default.into());
        };
        let word = format!("{name}={value}");
        number(&value).ok_or_else(|| refusal(format!("{word:?} needs a whole number of 32 bits")))
    }

    /// Takes an option that has one of these values, which ask for what flashrig does anyway.
    pub(super) fn agree(&mut self, name: &str, values: &[u64]) {
        self.take(name, |value| number(value).filter(|number| values.contains(number)));
    }

    /// What nobody has taken, as it was given.
    pub(super) fn rest(self) -> impl Iterator<Item = String> {
        self.left.into_iter().map(|(name, value)| format!("{name}={value}"))
    }
}

pub(super) fn number(text: &str) -> Option<u64> {
    let number = match (text, text.strip_prefix("0x")) {
        ("on" | "true" | "yes", _) => Ok(1),
        ("off" | "false" | "no", _) => Ok(0),
        (_, Some(hex)) => u32::from_str_radix(hex, 16),
        _ => text.parse(),
    };
    number.ok().map(u64::from)
}

//! Profiles as TOML.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use toml::{Table, Value};

use super::Profile;
use super::keys::{self, BLOCKS, KEYS, Key, OVERPROVISION};

/// The version of the format. A file without one is of version 1.
const VERSION: i64 = 1;
const MAX_BYTES: u64 = 64 << 10;

/// Reads a text file in UTF-8, or in UTF-16 with a byte-order mark.
pub(super) fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot read it: {error}"))? as u64 > MAX_BYTES {
        return Err("it is larger than 64 KiB, which no profile is".into());
    }
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = rest.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        // Another encoding matters only outside comments, where it is then reported.
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    };
    if text.contains('\0') {
        return Err("it is not a text file".into());
    }
    if text.trim().is_empty() {
        return Err("it is empty; `flashrig profile default` prints one to start from".into());
    }
    if text.trim_start().starts_with('<') {
        let what = match text.contains("Device_Parameter_Set") {
            true => "MQSim's ssdconfig.xml, which flashrig does not read",
            false => "XML",
        };
        return Err(format!(
            "it is {what}; a profile is TOML, and `flashrig profile default` prints one to start from"
        ));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The keys that a profile sets, each with its value as `--set` would give it.
pub(super) fn parse(text: &str) -> Result<Vec<(&'static Key, String)>, String> {
    let table: Table = text.parse().map_err(|error| {
        format!("{error}Values with a unit need quotes, as in read = \"40us\", and titles need a #")
    })?;
    let mut flat = Vec::new();
    flatten("", table, &mut flat);
    let is_version = |(name, _): &(String, String)| name.eq_ignore_ascii_case("version");
    if let Some((_, version)) = flat.iter().find(|pair| is_version(pair))
        && *version != VERSION.to_string()
    {
        return Err(format!("its format is version {version}, and this flashrig reads {VERSION}"));
    }
    let mut settings: Vec<(&Key, String)> = Vec::new();
    for (name, value) in flat.into_iter().filter(|pair| !is_version(pair)) {
        let key = keys::find(&name)?;
        if settings.iter().any(|(other, _)| other.name == key.name) {
            return Err(format!("it sets {} twice", key.name));
        }
        settings.push((key, value));
    }
    Ok(settings)
}

fn flatten(prefix: &str, table: Table, into: &mut Vec<(String, String)>) {
    for (name, value) in table {
        match value {
            Value::Table(table) => flatten(&format!("{prefix}{name}."), table, into),
            Value::String(text) => into.push((format!("{prefix}{name}"), text)),
            other => into.push((format!("{prefix}{name}"), other.to_string())),
        }
    }
}

impl Profile {
    /// The whole profile as commented TOML, which reads back as the same profile.
    pub fn to_toml(&self) -> String {
        let mut text = format!("version = {VERSION}\n\n");
        let mut current = "";
        // One key is left to follow, so that an edit of either of the others takes effect. A share
        // next to 1 has too few digits to tell the blocks.
        let tells_blocks = self.blocks_needed() == self.flash.geometry.blocks.into();
        let derived = if tells_blocks { BLOCKS } else { OVERPROVISION };
        for key in KEYS {
            let (section, name) = key.name.split_once('.').unwrap_or(("", key.name));
            if std::mem::replace(&mut current, section) != section {
                text += &format!("\n[{section}]\n");
            }
            let mark = if key.name == derived { "# " } else { "" };
            text += &format!("# {}\n{mark}{name} = {}\n", key.help, (key.get)(self));
        }
        text
    }
}

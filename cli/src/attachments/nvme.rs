//! What QEMU needs to be told of a drive.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::exit::wrong_input;

/// QEMU waits this many milliseconds, about 24 days, for a firmware that is at a breakpoint.
const REPLY_TIMEOUT: u32 = i32::MAX as u32;

/// The first drive's socket is `first`, and the others' are `first.1`, `first.2` and so on.
pub(crate) fn sockets(first: &Path, drives: u8) -> Vec<PathBuf> {
    let numbered = (1..drives).map(|number| {
        let mut path = OsString::from(first);
        path.push(format!(".{number}"));
        path.into()
    });
    std::iter::once(first.into()).chain(numbered).collect()
}

/// The `-device` options for drives at these sockets.
pub(crate) fn vfio_user(sockets: &[PathBuf]) -> anyhow::Result<Vec<String>> {
    let mut args = Vec::new();
    for socket in sockets {
        let path = std::path::absolute(socket).map_err(wrong_input)?;
        let path = path.to_str().ok_or_else(|| wrong_input("QEMU needs a socket path in UTF-8"))?;
        let device = json!({
            "driver": "vfio-user-pci",
            "socket": {"path": path, "type": "unix"},
            "x-msg-timeout": REPLY_TIMEOUT,
        });
        args.extend(["-device".into(), device.to_string()]);
    }
    Ok(args)
}

/// The devices and the shared memory that they need, as one line for a shell.
pub(crate) fn to_paste(devices: &[String]) -> String {
    let quote = |word: &String| match word.starts_with('-') {
        true => format!(" {word}"),
        false => format!(" '{}'", word.replace('\'', r"'\''")),
    };
    let memory = "-m 2G -object memory-backend-memfd,id=ram,size=2G,share=on \
                  -machine q35,memory-backend=ram";
    format!("{memory}{}\n", devices.iter().map(quote).collect::<String>())
}

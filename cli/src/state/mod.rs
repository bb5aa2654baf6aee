//! `--state DIR`: a locked folder with one folder for each drive. docs/state.md gives the format.

mod fault;

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Context;
use crc_fast::crc32_iscsi;
use flashrig_firmware::{Firmware, Profile};
use flashrig_flash::{Folder, StateError};

use crate::exit::wrong_input;

const PROFILE: &str = "profile.toml";
const MAX_PROFILE_BYTES: u64 = 64 << 10;
/// A file with this extension beside a drive's folder says that the drive was never ready.
const UNFINISHED: &str = "unfinished";

fn drive_path(dir: &Path, number: u8) -> PathBuf {
    dir.join(format!("drive{number}"))
}

fn has_drive(path: &Path) -> bool {
    path.exists() && !path.with_extension(UNFINISHED).exists()
}

fn with_checksum(text: &str) -> String {
    format!("{text}# crc32c {:08x}\n", crc32_iscsi(text.as_bytes()))
}

/// The profile that a drive was made with, once it is seen to be whole.
fn checked_profile(drive: &Path) -> Result<PathBuf, StateError> {
    // A newer format may keep its profile elsewhere.
    Folder::check_version(drive)?;
    let (path, mut bytes) = (drive.join(PROFILE), Vec::new());
    let read =
        File::open(&path).and_then(|file| file.take(MAX_PROFILE_BYTES).read_to_end(&mut bytes));
    let text = String::from_utf8_lossy(&bytes);
    let body = &text[..text.rfind("# crc32c").unwrap_or(0)];
    let problem = match read {
        Ok(_) if with_checksum(body) == text => return Ok(path),
        Ok(_) => "damaged or truncated: its checksum is wrong",
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => "missing",
        Err(cause) => return Err(StateError::Io { path, cause }),
    };
    Err(StateError::Damaged { path, problem: problem.into() })
}

/// The file of the profile that the folder's first drive was made with, if it has a drive.
pub(crate) fn stored_profile(dir: &Path) -> Result<Option<PathBuf>, StateError> {
    let first = drive_path(dir, 0);
    has_drive(&first).then(|| checked_profile(&first)).transpose()
}

/// A folder that no other flashrig can use for as long as this process lives.
pub(crate) struct StateDir(PathBuf);

impl StateDir {
    pub(crate) fn lock(dir: &Path) -> anyhow::Result<Self> {
        let name = dir.display();
        let unusable = |cause| wrong_input(format!("cannot use --state {name}: {cause}"));
        if dir.exists() && !dir.is_dir() {
            return Err(unusable(io::ErrorKind::NotADirectory.into()));
        }
        let lock = fs::create_dir_all(dir).and_then(|()| File::open(dir)).map_err(unusable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => wrong_input(format!(
                "{name} is locked: another flashrig is using it; stop that one, or use another --state folder"
            )),
            TryLockError::Error(cause) => unusable(cause),
        })?;
        // The lock must outlast the drives, whoever comes to own them.
        std::mem::forget(lock);
        fault::explain(dir);

        let first = drive_path(dir, 0);
        let is_ours = first.exists() || first.with_extension(UNFINISHED).exists();
        let mut entries =
            dir.read_dir().map_err(unusable)?.flatten().map(|entry| entry.file_name());
        if let Some(other) = entries.find(|entry| !is_ours && entry != "lost+found") {
            return Err(wrong_input(format!(
                "{name} holds {other:?} but no drive0; give --state a new or empty folder"
            )));
        }
        Ok(Self(dir.into()))
    }

    /// Checks a drive's files and changes none. None if there is no such drive yet.
    pub(crate) fn open(&self, number: u8, profile: &Profile) -> Result<Option<Folder>, StateError> {
        let path = drive_path(&self.0, number);
        let open = || checked_profile(&path).and_then(|_| Folder::open(&path, profile.flash()));
        has_drive(&path).then(open).transpose()
    }

    /// Makes a drive, which counts only once `prepare` has succeeded.
    pub(crate) fn create(
        &self,
        number: u8,
        profile: &Profile,
        serial: &str,
        prepare: impl FnOnce(&mut Firmware) -> anyhow::Result<()>,
    ) -> anyhow::Result<Firmware> {
        let path = drive_path(&self.0, number);
        let (mark, failed) =
            (path.with_extension(UNFINISHED), || format!("cannot write {}", path.display()));
        File::create(&mark).with_context(failed)?;
        if path.exists() {
            fs::remove_dir_all(&path).with_context(failed)?;
        }
        let folder = Folder::create(&path, profile.flash())?;
        fs::write(path.join(PROFILE), with_checksum(&profile.to_toml())).with_context(failed)?;
        let mut drive = Firmware::in_folder(profile, serial, folder)?;
        prepare(&mut drive)?;
        fs::remove_file(mark).with_context(failed)?;
        Ok(drive)
    }
}

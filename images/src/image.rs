//! The guest image: a kernel, an initramfs and a root disk.

use crate::error::{Doing, Error, Result};
use crate::recipe::Recipe;
use std::fs;
use std::path::{Path, PathBuf};

pub(crate) const KERNEL: &str = "kernel";
pub(crate) const INITRAMFS: &str = "initramfs";
pub(crate) const ROOT_DISK: &str = "root.img";
const HEADERS: &str = "headers";
const HINTS_MODULE: &str = "flashrig_hints.ko";

/// A guest image in the cache. Running it never changes it.
#[derive(Debug, Clone)]
pub struct Image {
    dir: PathBuf,
}

impl Image {
    /// The image with these extra Debian packages, built now if it is not cached.
    pub fn obtain(packages: &[String]) -> Result<Self> {
        Ok(Self { dir: recipe(&canonical(packages)?).obtain()? })
    }

    pub(crate) fn cached(packages: &[String]) -> Result<Option<Self>> {
        Ok(recipe(&canonical(packages)?).cached()?.map(|dir| Self { dir }))
    }

    /// The directory that holds it.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The file of `guest-kmod` for this image's kernel, built now if it is not cached. It is an
    /// entry of its own, so that only those who want it fetch a compiler.
    pub fn hints_module(&self) -> Result<PathBuf> {
        let path = self.dir.join(HEADERS);
        let headers = fs::read_to_string(&path).doing(format!("read {}", path.display()))?;
        let headers: Vec<_> = headers.split_whitespace().map(String::from).collect();
        match hints_recipe(&headers).obtain() {
            Err(Error::UnknownPackage(package)) => {
                Err(Error::OutdatedImage { package, dir: self.dir.clone() })
            }
            entry => Ok(entry?.join(HINTS_MODULE)),
        }
    }
}

fn hints_recipe(headers: &[String]) -> Recipe<'_> {
    Recipe {
        name: "hints",
        what: "the hints module",
        sources: &[
            ("hints.sh", include_str!("../recipe/hints.sh")),
            ("Kbuild", include_str!("../../guest-kmod/Kbuild")),
            ("hints.h", include_str!("../../guest-kmod/hints.h")),
            ("caller.c", include_str!("../../guest-kmod/caller.c")),
            ("disk.c", include_str!("../../guest-kmod/disk.c")),
            ("main.c", include_str!("../../guest-kmod/main.c")),
            ("marks.c", include_str!("../../guest-kmod/marks.c")),
        ],
        packages: headers,
        products: &[HINTS_MODULE],
    }
}

fn recipe(packages: &[String]) -> Recipe<'_> {
    Recipe {
        name: "guest",
        what: "the guest image",
        sources: &[
            ("guest.sh", include_str!("../recipe/guest.sh")),
            ("packages", include_str!("../recipe/packages")),
        ],
        packages,
        products: &[KERNEL, INITRAMFS, ROOT_DISK, HEADERS],
    }
}

/// Checks the names, and orders them so that the same set means the same image.
fn canonical(packages: &[String]) -> Result<Vec<String>> {
    if let Some(name) = packages.iter().find(|name| !is_package_name(name)) {
        return Err(Error::InvalidPackageName(name.clone()));
    }
    let mut packages = packages.to_vec();
    packages.sort();
    packages.dedup();
    Ok(packages)
}

/// Debian Policy 5.6.7, less a final hyphen, which apt reads as "remove".
fn is_package_name(name: &str) -> bool {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    name.len() >= 2
        && name.starts_with(plain)
        && !name.ends_with('-')
        && name.chars().all(|c| plain(c) || "+-.".contains(c))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(packages: &[&str]) -> Result<String> {
        let packages: Vec<_> = packages.iter().map(|&name| name.to_owned()).collect();
        Ok(recipe(&canonical(&packages)?).key(None))
    }

    #[test]
    fn the_key_follows_the_set_of_packages() {
        assert_eq!(key(&["g++", "7zip"]).unwrap(), key(&["7zip", "g++", "7zip"]).unwrap());
        assert_ne!(key(&["ab", "cd"]).unwrap(), key(&["abcd"]).unwrap());
        assert_ne!(key(&[]).unwrap(), key(&["python3.13"]).unwrap());
    }

    #[test]
    fn the_key_follows_the_mirror() {
        let key = |mirror| recipe(&[]).key(mirror);
        assert_ne!(key(None), key(Some("file:/a")));
        assert_ne!(key(Some("file:/a")), key(Some("file:/b")));
    }

    #[test]
    fn anything_but_a_package_name_is_wrong_input() {
        for name in ["", "x", "Fio", "fio,jq", "fio jq", "--help", "fio-", "./a.deb", "?essential"]
        {
            assert!(key(&[name]).unwrap_err().is_wrong_input(), "{name}");
        }
    }
}

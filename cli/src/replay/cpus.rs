//! blktrace writes a file for each CPU, and any one of them lacks the requests of the others.

use std::fs;
use std::path::{Path, PathBuf};

const MARK: &str = ".blktrace.";

/// The stem and the CPU of a name such as `sda.blktrace.3` or `sda.blktrace.3.gz`.
fn stem_and_cpu(name: &str) -> Option<(&str, u32)> {
    let (stem, rest) = name.rsplit_once(MARK)?;
    let (cpu, ending) = rest.split_once('.').unwrap_or((rest, ""));
    ["", "gz", "bz2", "xz", "zst"].contains(&ending).then_some((stem, cpu.parse().ok()?))
}

/// `path`, and then the files of the other CPUs if it is named as one of blktrace's. Like blkparse,
/// this also takes their stem alone.
pub(super) fn files_of(path: &Path) -> Vec<PathBuf> {
    let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let (stem, own) = match (path.exists(), stem_and_cpu(name)) {
        (true, Some((stem, cpu))) => (stem, Some(cpu)),
        (false, None) => (name, None),
        _ => return vec![path.into()],
    };
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let mut others = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        if let Some((_, cpu)) = name.to_str().and_then(stem_and_cpu).filter(|it| it.0 == stem) {
            others.extend((Some(cpu) != own).then(|| (cpu, path.with_file_name(&name))));
        }
    }
    // A CPU's file can be there both plain and compressed.
    others.sort();
    others.dedup_by_key(|(cpu, _)| *cpu);
    let named = (own.is_some() || others.is_empty()).then(|| path.into());
    named.into_iter().chain(others.into_iter().map(|(_, path)| path)).collect()
}

//! Keeps a file in order although some of its rows come late. What follows a gap waits on disk.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rustix::fs::{FallocateFlags, fallocate};

const CHUNK: u64 = 64 << 10;

struct Gap {
    /// Where the bytes after it start in the temporary file.
    at: u64,
    content: Option<Vec<u8>>,
}

pub(super) struct InOrder<W> {
    out: W,
    /// Where to make the temporary file, if not in the usual folder.
    dir: Option<PathBuf>,
    waiting: Option<BufWriter<File>>,
    /// The bytes that have been written to that file.
    end: u64,
    /// From the oldest gap that is open to the newest. `first` counts those before.
    gaps: VecDeque<Gap>,
    first: u64,
}

impl<W: Write> InOrder<W> {
    pub(super) fn new(out: W, dir: Option<PathBuf>) -> Self {
        Self { out, dir, waiting: None, end: 0, gaps: VecDeque::new(), first: 0 }
    }

    /// Gaps are numbered from 0, in the order in which they are left.
    pub(super) fn leave_gap(&mut self) -> io::Result<()> {
        if self.waiting.is_none() {
            let beside = self.dir.as_ref().and_then(|dir| tempfile::tempfile_in(dir).ok());
            self.waiting = Some(BufWriter::new(beside.map_or_else(tempfile::tempfile, Ok)?));
        }
        self.gaps.push_back(Gap { at: self.end, content: None });
        Ok(())
    }

    pub(super) fn fill_gap(&mut self, number: u64, content: Vec<u8>) -> io::Result<()> {
        self.gaps[(number - self.first) as usize].content = Some(content);
        while let Some(Gap { at, content: Some(content) }) = self.gaps.front() {
            self.out.write_all(content)?;
            self.copy_out(*at..self.gaps.get(1).map_or(self.end, |next| next.at))?;
            self.gaps.pop_front();
            self.first += 1;
        }
        if self.gaps.is_empty() {
            (self.waiting, self.end) = (None, 0);
        }
        Ok(())
    }

    fn copy_out(&mut self, range: Range<u64>) -> io::Result<()> {
        let waiting = self.waiting.as_mut().expect("a gap has made it");
        waiting.flush()?;
        let mut buffer = vec![0; CHUNK.min(range.end - range.start) as usize];
        for offset in range.clone().step_by(CHUNK as usize) {
            let chunk = &mut buffer[..CHUNK.min(range.end - offset) as usize];
            waiting.get_ref().read_exact_at(chunk, offset)?;
            self.out.write_all(chunk)?;
        }
        // Gaps may overlap for the whole run. A disk that cannot free this only holds more.
        let free = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let _ = fallocate(waiting.get_ref(), free, 0, range.end);
        Ok(())
    }
}

impl<W: Write> Write for InOrder<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(waiting) = &mut self.waiting else { return self.out.write(bytes) };
        let written = waiting.write(bytes)?;
        self.end += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_are_filled_in_place_in_any_order() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut file = InOrder::new(Vec::new(), None);
        let (mut expected, mut open, mut gaps) = (Vec::<u8>::new(), Vec::new(), 0..);
        for row in 0..50_000 {
            let text = format!("row {row}\n").into_bytes();
            expected.extend(&text);
            if random.u32(..1000) == 0 {
                file.leave_gap().unwrap();
                open.push((gaps.next().unwrap(), text));
            } else {
                file.write_all(&text).unwrap();
            }
            if !open.is_empty() && random.u32(..800) == 0 {
                let (number, text) = open.swap_remove(random.usize(..open.len()));
                file.fill_gap(number, text).unwrap();
            }
        }
        open.into_iter().for_each(|(number, text)| file.fill_gap(number, text).unwrap());
        assert!(file.out == expected && file.first > 30);
    }
}

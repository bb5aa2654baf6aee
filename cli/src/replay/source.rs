//! The trace's file, read once for each loop.

use std::fs::{self, File};
use std::io::{self, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use flashrig_drive::Nanos;
use flashrig_workload::Error;
use flashrig_workload::trace::{Facts, Options, Reading, Request, Trace};

use crate::exit::wrong_input;

pub(crate) struct Source {
    pub(crate) name: String,
    pub(crate) reading: Reading,
    pub(super) loops: u32,
    file: File,
    /// Where the trace starts in a regular file. A pipe can be read only once.
    start: Option<u64>,
    options: Options,
    trace: Trace,
    /// Those of the whole trace, once it has been read.
    whole: Option<Facts>,
    loops_done: u32,
    /// When this loop's first request arrives.
    shift: Nanos,
}

impl Source {
    /// `outputs` are the files that the run will overwrite.
    pub(super) fn open(
        path: &Path,
        options: Options,
        loops: u32,
        outputs: &[PathBuf],
    ) -> anyhow::Result<Self> {
        let (name, file) = match path == Path::new("-") {
            true => ("stdin".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from)),
            false => (path.display().to_string(), File::open(path)),
        };
        let mut file = file.map_err(|cause| wrong_input(format!("cannot read {name}: {cause}")))?;
        let own = file.metadata()?;
        let is_same = |other: fs::Metadata| (other.dev(), other.ino()) == (own.dev(), own.ino());
        if let Some(output) = outputs.iter().find(|path| fs::metadata(path).is_ok_and(is_same)) {
            let output = output.display();
            return Err(wrong_input(format!(
                "{output} is the trace itself; write to another file"
            )));
        }
        let start = own.is_file().then(|| file.stream_position()).transpose()?;
        if loops > 1 && start.is_none() {
            return Err(wrong_input(format!(
                "--loops cannot read {name} twice; save it to a file"
            )));
        }
        let trace = Trace::new(&name, file.try_clone()?, &options)?;
        let (reading, shift) = (trace.reading(), Nanos::ZERO);
        log::info!("{name}: {reading}");
        Ok(Self {
            name,
            reading,
            loops,
            file,
            start,
            options,
            trace,
            whole: None,
            loops_done: 0,
            shift,
        })
    }

    /// Those of one loop, as far as it has been read.
    pub(super) fn facts(&self) -> Facts {
        self.whole.unwrap_or(self.trace.facts())
    }

    /// Reads every line ahead of the run, unless they come from a pipe.
    pub(super) fn check(&mut self) -> Result<(), Error> {
        if self.start.is_some() {
            self.trace.try_for_each(|request| request.map(drop))?;
            self.rewind()?;
        }
        Ok(())
    }

    #[cold]
    fn rewind(&mut self) -> Result<(), Error> {
        self.whole = Some(self.trace.facts());
        let start = io::SeekFrom::Start(self.start.expect("a pipe is never rewound"));
        let file = self.file.seek(start).and_then(|_| self.file.try_clone());
        let file =
            file.map_err(|cause| Error::Invalid(format!("cannot read {}: {cause}", self.name)))?;
        self.trace = Trace::new(&self.name, file, &self.options)?;
        Ok(())
    }
}

impl Iterator for Source {
    type Item = Result<Request, Error>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(request) = self.trace.next() {
                return Some(request.map(|mut request| {
                    request.time = Nanos(request.time.0.saturating_add(self.shift.0));
                    request
                }));
            }
            if self.loops_done + 1 >= self.loops {
                return None;
            }
            // One mean gap after the last request, which keeps the trace's rate.
            let Facts { span, requests, .. } = self.trace.facts();
            self.shift.0 = self.shift.0.saturating_add(span.0 + span.0 / (requests - 1).max(1));
            self.loops_done += 1;
            if let Err(error) = self.rewind() {
                return Some(Err(error));
            }
        }
    }
}

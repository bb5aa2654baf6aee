//! The trace's file, read once for each loop.

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use flashrig_drive::Nanos;
use flashrig_workload::Error;
use flashrig_workload::trace::{Facts, Options, Reading, Request, Trace};

use super::cpus;
use crate::exit::wrong_input;

/// All that it takes to read the trace from its start.
struct Origin {
    name: String,
    file: File,
    /// Where the trace starts in a regular file. A pipe can be read only once.
    start: Option<u64>,
    /// blktrace's files for the other CPUs.
    others: Vec<PathBuf>,
    member: Option<String>,
    options: Options,
}

fn unreadable(name: &str, cause: io::Error) -> Error {
    Error::Invalid(format!("cannot read {name}: {cause}"))
}

impl Origin {
    fn read(&mut self) -> Result<Trace, Error> {
        let rewound = self.start.map(|start| self.file.seek(io::SeekFrom::Start(start)));
        let first = (self.name.clone(), rewound.transpose().and_then(|_| self.file.try_clone()));
        let others = self.others.iter().map(|path| (path.display().to_string(), File::open(path)));
        let files = [first].into_iter().chain(others).map(|(name, file)| match file {
            Ok(file) => Ok((name, Box::new(file) as Box<dyn Read>)),
            Err(cause) => Err(unreadable(&name, cause)),
        });
        Trace::from_files(files.collect::<Result<_, _>>()?, self.member.as_deref(), &self.options)
    }
}

pub(crate) struct Source {
    pub(crate) name: String,
    pub(crate) reading: Reading,
    pub(super) loops: u32,
    origin: Origin,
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
        member: Option<String>,
        options: Options,
        loops: u32,
        outputs: &[PathBuf],
    ) -> anyhow::Result<Self> {
        let mut others = cpus::files_of(path);
        let path = others.remove(0);
        let (name, file) = match path == Path::new("-") {
            true => ("stdin".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from)),
            false => (path.display().to_string(), File::open(path)),
        };
        let mut file = file.map_err(|cause| unreadable(&name, cause))?;
        let own = file.metadata()?;
        let identity = |file: &fs::Metadata| (file.dev(), file.ino());
        let inputs = others.iter().flat_map(fs::metadata).chain([own.clone()]);
        let inputs = Vec::from_iter(inputs.map(|input| identity(&input)));
        let is_input = |output: fs::Metadata| inputs.contains(&identity(&output));
        if let Some(output) = outputs.iter().find(|path| fs::metadata(path).is_ok_and(is_input)) {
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
        let mut origin = Origin { name: name.clone(), file, start, others, member, options };
        let trace = origin.read()?;
        let (reading, shift) = (trace.reading(), Nanos::ZERO);
        match origin.others.len() {
            more @ 1.. if reading.record == "event" => {
                log::info!("{name}, with the files of {more} more CPU(s): {reading}");
            }
            _ => log::info!("{name}: {reading}"),
        }
        Ok(Self { name, reading, loops, origin, trace, whole: None, loops_done: 0, shift })
    }

    /// Those of one loop, as far as it has been read.
    pub(super) fn facts(&self) -> Facts {
        self.whole.unwrap_or(self.trace.facts())
    }

    /// What may mislead in the way that the trace is read.
    pub(super) fn warnings(&self) -> &[String] {
        self.trace.warnings()
    }

    /// Reads every line ahead of the run, unless they come from a pipe.
    pub(super) fn check(&mut self) -> Result<(), Error> {
        if self.origin.start.is_some() {
            self.trace.try_for_each(|request| request.map(drop))?;
            self.rewind()?;
        }
        Ok(())
    }

    #[cold]
    fn rewind(&mut self) -> Result<(), Error> {
        self.whole = Some(self.trace.facts());
        self.trace = self.origin.read()?;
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

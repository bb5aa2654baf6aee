//! Finds the trace among the files of a tar archive, in one pass.

use std::cell::RefCell;
use std::io::{self, Read, Seek};
use std::rc::Rc;

use tar::{EntryType, Header, PaxExtensions};

use super::packing::{Input, Unpacked, damage, unpack};
use super::stream::Stream;
use super::{Cause, Fault, Options, blktrace};

const BLOCK: usize = 512;
const MAX_DEPTH: usize = 4;
/// The most bytes of a long name or of extended attributes.
const MAX_EXTENSION: u64 = 1 << 20;
/// The most names that a message lists.
const MAX_LISTED: usize = 8;

/// Files that come with a trace. A README often quotes lines of it, so its name decides.
const DOCUMENT_STARTS: [&str; 8] =
    [".", "readme", "license", "licence", "copying", "disclaimer", "md5", "sha256"];
const DOCUMENT_ENDS: [&str; 6] = [".md", ".pdf", ".html", ".md5", ".py", ".sh"];

pub(super) fn is_tar(head: &[u8]) -> bool {
    head.first_chunk().is_some_and(has_checksum)
}

fn has_checksum(block: &[u8; BLOCK]) -> bool {
    let header = Header::from_byte_slice(block);
    let mut again = header.clone();
    again.set_cksum();
    // Text has no zero bytes, so it cannot pass by chance.
    block.contains(&0) && header.cksum().is_ok_and(|sum| again.cksum().is_ok_and(|it| it == sum))
}

/// The archive's stream, limited to the file that is being read.
#[derive(Clone)]
struct Member(Rc<RefCell<io::Take<Input>>>);

impl Read for Member {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut stream = self.0.borrow_mut();
        match stream.read(buffer)? {
            0 if stream.limit() > 0 && !buffer.is_empty() => Err(damage("tar", "it ends too soon")),
            bytes => Ok(bytes),
        }
    }
}

/// The `tar` crate's own reader borrows its stream, which a trace must own.
struct Tar {
    /// What the names of its files start with, if it lies in another archive.
    prefix: String,
    member: Member,
    padding: u64,
}

impl Tar {
    fn new(prefix: String, input: Input) -> Self {
        Self { prefix, member: Member(Rc::new(RefCell::new(input.take(0)))), padding: 0 }
    }

    /// Reads to the end of the stream if there is no more, so that its checksum is checked.
    fn next_header(&mut self) -> io::Result<Option<Header>> {
        io::copy(&mut self.member, &mut io::sink())?;
        self.member.0.borrow_mut().set_limit(std::mem::take(&mut self.padding));
        io::copy(&mut self.member, &mut io::sink())?;
        let (mut stream, mut has_ended) = (self.member.0.borrow_mut(), false);
        let mut block = Vec::new();
        loop {
            block.clear();
            stream.get_mut().take(BLOCK as u64).read_to_end(&mut block)?;
            match block.first_chunk() {
                Some(block) if has_checksum(block) => {
                    return Ok(Some(Header::from_byte_slice(block).clone()));
                }
                // Archives that were joined go on after the blocks of zeroes that end each.
                Some(block) if *block == [0; BLOCK] => has_ended = true,
                Some(_) => return Err(damage("tar", "a header's checksum is wrong")),
                None if has_ended && block.iter().all(|byte| *byte == 0) => return Ok(None),
                None => return Err(damage("tar", "it ends too soon")),
            }
        }
    }

    fn next_file(&mut self) -> io::Result<Option<(String, Input)>> {
        let (mut long_name, mut long_size) = (None, None);
        while let Some(header) = self.next_header()? {
            let kind = header.entry_type();
            let size = header.entry_size().map_err(|cause| damage("tar", cause))?;
            let size = long_size.filter(|_| kind != EntryType::GNULongName).unwrap_or(size);
            self.member.0.borrow_mut().set_limit(size);
            self.padding = size.wrapping_neg() % BLOCK as u64;
            let mut text = Vec::new();
            match kind {
                EntryType::GNULongName => {
                    self.member.by_ref().take(MAX_EXTENSION).read_to_end(&mut text)?;
                    long_name = Some(text);
                }
                EntryType::XHeader => {
                    self.member.by_ref().take(MAX_EXTENSION).read_to_end(&mut text)?;
                    for pair in PaxExtensions::new(&text).map_while(Result::ok) {
                        match pair.key_bytes() {
                            b"path" => long_name = Some(pair.value_bytes().into()),
                            b"size" => long_size = pair.value().ok().and_then(|n| n.parse().ok()),
                            _ => {}
                        }
                    }
                }
                EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse if size > 0 => {
                    let name = long_name.unwrap_or_else(|| header.path_bytes().into());
                    let name = String::from_utf8_lossy(&name).replace(char::is_control, "");
                    let name = format!("{}{}", self.prefix, name.trim_start_matches("./"));
                    return Ok(Some((name, Box::new(self.member.clone()))));
                }
                _ => (long_name, long_size) = (None, None),
            }
        }
        Ok(None)
    }
}

pub(super) struct Archive {
    /// The outermost first.
    tars: Vec<Tar>,
    wanted: Option<String>,
    options: Options,
    /// The name of the file that holds the trace.
    pub(super) chosen: String,
    /// The first files that are neither a trace nor a document, or that `wanted` rules out.
    passed_over: Vec<String>,
}

/// blktrace's files for each CPU are one trace, which goes by the part of their names before that.
fn trace_name(name: &str) -> &str {
    name.rsplit_once(".blktrace.").map_or(name, |(stem, _)| stem)
}

fn is_document(name: &str) -> bool {
    let file = name.rsplit('/').next().unwrap_or(name).to_lowercase();
    DOCUMENT_STARTS.iter().any(|start| file.starts_with(start))
        || DOCUMENT_ENDS.iter().any(|end| file.ends_with(end))
}

/// A copy that can be read while the archive goes on.
fn set_aside(mut file: Unpacked) -> Result<Input, Fault> {
    let failed = |cause| {
        let why = format!("cannot copy it to a temporary file: {cause}; unpack the archive");
        Fault::unreadable(why)
    };
    let mut copy = tempfile::tempfile().map_err(failed)?;
    match io::copy(&mut file.input, &mut copy).and_then(|_| copy.rewind()) {
        Err(cause) if cause.raw_os_error().is_some() => Err(failed(cause)),
        result => Ok(result.map(|()| Box::new(copy))?),
    }
}

impl Archive {
    pub(super) fn new(input: Input, wanted: Option<&str>, options: &Options) -> Self {
        Self {
            tars: vec![Tar::new(String::new(), input)],
            wanted: wanted.map(|name| name.trim_start_matches("./").into()),
            options: *options,
            chosen: String::new(),
            passed_over: Vec::new(),
        }
    }

    fn is_wanted(&self, name: &str) -> bool {
        let Some(wanted) = &self.wanted else { return true };
        // A whole path names one file, though another's may end in it.
        let is_exact = |name| trace_name(name) == trace_name(wanted);
        let parts = |name| format!("/{}/", trace_name(name));
        is_exact(name) || !is_exact(&self.chosen) && parts(name).contains(&parts(wanted))
    }

    fn pass_over(&mut self, name: String) {
        if self.passed_over.len() <= MAX_LISTED {
            self.passed_over.push(name);
        }
    }

    fn listed(&self) -> String {
        let more = if self.passed_over.len() > MAX_LISTED { " and more" } else { "" };
        self.passed_over[..self.passed_over.len().min(MAX_LISTED)].join(", ") + more
    }

    /// The next file that may be the trace.
    fn next_candidate(&mut self) -> Result<Option<(String, Unpacked)>, Fault> {
        while let Some(tar) = self.tars.last_mut() {
            let Some((name, input)) = tar.next_file()? else {
                self.tars.pop();
                continue;
            };
            let is_named = self.wanted.as_ref().is_some_and(|wanted| name.ends_with(wanted));
            if is_document(&name) && !is_named {
                continue;
            }
            let file = unpack(input).map_err(|fault| fault.within(&name))?;
            if is_tar(&file.head) && self.tars.len() < MAX_DEPTH {
                self.tars.push(Tar::new(format!("{name}/"), file.input));
            } else if self.is_wanted(&name) {
                return Ok(Some((name, file)));
            } else {
                self.pass_over(name);
            }
        }
        Ok(None)
    }

    /// Opens the first trace.
    pub(super) fn open(&mut self) -> Result<Stream, Fault> {
        let mut first_fault = None;
        while let Some((name, file)) = self.next_candidate()? {
            if blktrace::is_blktrace(&file.head) {
                self.chosen = name.clone();
                let mut cpus = vec![(name, set_aside(file)?)];
                self.read_rest(Some(&mut cpus))?;
                return Stream::of_cpus(cpus, &self.options);
            }
            match Stream::open(file, &self.options) {
                Ok(stream) => {
                    self.chosen = name;
                    return Ok(stream);
                }
                Err(fault) if fault.cause == Cause::Foreign => {
                    first_fault.get_or_insert(fault.within(&name));
                    self.pass_over(name);
                }
                Err(fault) => return Err(fault.within(&name)),
            }
        }
        Err(match (first_fault, &self.wanted) {
            (Some(fault), Some(_)) => fault,
            (Some(fault), None) if self.passed_over.len() == 1 => fault,
            (_, _) if self.passed_over.is_empty() => Fault::new("the archive holds no trace"),
            (_, Some(wanted)) => Fault::new(format!(
                "the archive has no file {wanted}; give --member one of {}",
                self.listed()
            )),
            (_, None) => Fault::new(format!(
                "no file of the archive is a trace in a known format: {}",
                self.listed()
            )),
        })
    }

    /// Makes sure that no second trace is left out. `cpus` collects the rest of blktrace's files.
    fn read_rest(&mut self, mut cpus: Option<&mut Vec<(String, Input)>>) -> Result<(), Fault> {
        while let Some((name, file)) = self.next_candidate()? {
            if let Some(cpus) = &mut cpus
                && trace_name(&name) == trace_name(&self.chosen)
                && blktrace::is_blktrace(&file.head)
            {
                cpus.push((name, set_aside(file)?));
                continue;
            }
            match Stream::open(file, &self.options) {
                Err(fault) if fault.cause == Cause::Foreign => self.pass_over(name),
                Err(fault) if fault.cause == Cause::Unreadable => return Err(fault.within(&name)),
                _ => {
                    let first = &self.chosen;
                    return Err(Fault::new(format!(
                        "the archive holds several traces, such as {first} and {name}; choose one \
                         with --member {first}"
                    )));
                }
            }
        }
        Ok(())
    }

    /// Reads what follows the trace, and returns a warning if a file may have been missed.
    pub(super) fn finish(mut self) -> Result<Option<String>, Fault> {
        self.read_rest(None)?;
        Ok((self.wanted.is_none() && !self.passed_over.is_empty()).then(|| {
            format!(
                "files of the archive that are in no known format were left out: {}",
                self.listed()
            )
        }))
    }
}

//! From stored bytes to numbered lines: gzip, UTF-16, and every kind of line end.

use std::io::{self, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

const MAX_LINE: usize = 64 << 10;
/// Small, because a replay on the real clock waits for each read.
const CHUNK: usize = 16 << 10;
const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

type Input = Box<dyn Read>;

pub(super) struct Lines {
    input: Input,
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
    follows_cr: bool,
    /// That of the line last returned, or of the one that could not be read.
    pub(super) number: u64,
}

/// The first bytes, and the input with them put back.
fn peek(mut input: Input, bytes: u64) -> Result<(Vec<u8>, Input), String> {
    let mut head = Vec::new();
    input.by_ref().take(bytes).read_to_end(&mut head).map_err(unreadable)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

fn unreadable(cause: io::Error) -> String {
    match cause.kind() {
        io::ErrorKind::UnexpectedEof | io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData => {
            format!("the gzip data is cut short or damaged ({cause}); get the file again")
        }
        _ => format!("cannot read it: {cause}"),
    }
}

impl Lines {
    pub(super) fn new(input: Input) -> Result<Self, String> {
        let (mut head, mut input) = peek(input, 4)?;
        if head.starts_with(b"\x1f\x8b") {
            (head, input) = peek(Box::new(MultiGzDecoder::new(input)), 4)?;
        }
        let utf16 = match head[..] {
            [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0] => Some(UTF_16LE),
            [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255] => Some(UTF_16BE),
            _ => None,
        };
        if utf16.is_some() {
            input = Box::new(DecodeReaderBytesBuilder::new().encoding(utf16).build(input));
        }
        let (head, input) = peek(input, 512)?;
        if head.iter().any(|byte| *byte < b' ' && !byte.is_ascii_whitespace()) {
            return Err("it is binary, and a trace is text, plain or gzipped; unpack it, or turn \
                        blktrace's files into text with blkparse"
                .into());
        }
        let buffer = vec![0; MAX_LINE + CHUNK].into();
        Ok(Self { input, buffer, start: 0, end: 0, follows_cr: false, number: 0 })
    }

    /// The next line, without its end.
    #[inline]
    pub(super) fn next(&mut self) -> Result<Option<&[u8]>, String> {
        self.number += 1;
        let mut searched = 0;
        let (length, line_end) = loop {
            if self.start < self.end && std::mem::take(&mut self.follows_cr) {
                self.start += usize::from(self.buffer[self.start] == b'\n');
            }
            let unread = &self.buffer[self.start..self.end];
            let found = memchr::memchr2(b'\n', b'\r', &unread[searched..]).map(|at| searched + at);
            searched = found.unwrap_or(unread.len());
            if searched > MAX_LINE {
                return Err("it is longer than 64 KiB; a trace has one request a line".into());
            } else if let Some(at) = found {
                self.follows_cr = unread[at] == b'\r';
                break (at, 1);
            } else if !self.refill()? {
                match searched {
                    0 => return Ok(None),
                    _ => break (searched, 0),
                }
            }
        };
        let line = &self.buffer[self.start..][..length];
        self.start += length + line_end;
        // Files that were joined have a mark in the middle.
        Ok(Some(line.strip_prefix(UTF8_MARK).unwrap_or(line)))
    }

    fn refill(&mut self) -> Result<bool, String> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        loop {
            match self.input.read(&mut self.buffer[self.end..][..CHUNK]) {
                Ok(bytes) => {
                    self.end += bytes;
                    return Ok(bytes > 0);
                }
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(unreadable(cause)),
            }
        }
    }
}

//! From bytes to numbered lines: UTF-16, and every kind of line end.

use std::io::{self, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::packing::{self, Input, Unpacked, peek};
use super::{Cause, Fault};

const MAX_LINE: usize = 64 << 10;
/// Small, because a replay on the real clock waits for each read.
const CHUNK: usize = 16 << 10;
/// How far past a bad line a decompressor is given the chance to report damage.
const DAMAGE_SEARCH: u64 = 16 << 20;
const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

pub(super) struct Lines {
    input: Input,
    /// Whether it is compressed, and has not been searched for damage yet.
    may_be_damaged: bool,
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
    follows_cr: bool,
    /// That of the line last returned, or of the one that could not be read.
    pub(super) number: u64,
}

impl Lines {
    pub(super) fn new(
        Unpacked { mut head, mut input, was_packed }: Unpacked,
    ) -> Result<Self, Fault> {
        let utf16 = match head[..] {
            [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
            [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
            _ => None,
        };
        if utf16.is_some() {
            let text = DecodeReaderBytesBuilder::new().encoding(utf16).build(input);
            (head, input) = peek(Box::new(text))?;
        }
        if head.iter().any(|byte| *byte < b' ' && !byte.is_ascii_whitespace()) {
            return Err(Fault::foreign(packing::advice(&head)));
        }
        let buffer = vec![0; MAX_LINE + CHUNK].into();
        Ok(Self {
            input,
            may_be_damaged: was_packed,
            buffer,
            start: 0,
            end: 0,
            follows_cr: false,
            number: 0,
        })
    }

    /// A decompressor hands out bytes before it reaches their checksum, so a bad line may be the
    /// first sign of a damaged file. Returns that damage, or else `fault`.
    #[cold]
    pub(super) fn blame(&mut self, fault: Fault) -> Fault {
        if fault.cause == Cause::Unreadable || !std::mem::take(&mut self.may_be_damaged) {
            return fault;
        }
        let mut ahead = Vec::new();
        if let Err(damage) = self.input.by_ref().take(DAMAGE_SEARCH).read_to_end(&mut ahead) {
            return damage.into();
        }
        let rest = std::mem::replace(&mut self.input, Box::new(io::empty()));
        self.input = Box::new(io::Cursor::new(ahead).chain(rest));
        fault
    }

    /// The next line, without its end.
    #[inline]
    pub(super) fn next(&mut self) -> Result<Option<&[u8]>, Fault> {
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
                let why = "it is longer than 64 KiB; a trace has one request a line";
                return Err(Fault::new(why).at("line", self.number));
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

    fn refill(&mut self) -> Result<bool, Fault> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        loop {
            match self.input.read(&mut self.buffer[self.end..][..CHUNK]) {
                Ok(bytes) => {
                    self.end += bytes;
                    return Ok(bytes > 0);
                }
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(cause.into()),
            }
        }
    }
}

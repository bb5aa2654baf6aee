//! Takes the compression off a trace, whatever its file is named.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use bzip2::read::MultiBzDecoder;
use flate2::read::MultiGzDecoder;
use lzma_rust2::XzReader;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::Fault;

/// Enough of the start to hold a tar header.
const HEAD: u64 = 512;
/// A file can be made to unpack into itself.
const MAX_LAYERS: usize = 4;
/// The largest window or dictionary. `zstd --long=31` has the largest that any tool writes.
const MAX_WINDOW: u64 = 2 << 30;

pub(super) type Input = Box<dyn Read>;

/// A file without its compression.
pub(super) struct Unpacked {
    /// Its first bytes, which `input` still has.
    pub(super) head: Vec<u8>,
    pub(super) input: Input,
    pub(super) was_packed: bool,
}

/// Damage to compressed or archived data, already put into words.
#[derive(Debug, thiserror::Error)]
#[error("the {0} data is cut short or damaged ({1}); get the file again")]
struct Damage(&'static str, String);

pub(super) fn damage(format: &'static str, cause: impl ToString) -> io::Error {
    io::Error::other(Damage(format, cause.to_string()))
}

fn is_damage(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<Damage>())
}

impl From<io::Error> for Fault {
    fn from(cause: io::Error) -> Self {
        match is_damage(&cause) {
            true => Self::unreadable(cause.to_string()),
            false => Self::unreadable(format!("cannot read it: {cause}")),
        }
    }
}

/// A decoder whose errors name its format.
struct Decoder<R>(&'static str, R);

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).map_err(|cause| {
            let is_from_below = is_damage(&cause) || cause.raw_os_error().is_some();
            if is_from_below { cause } else { damage(self.0, cause) }
        })
    }
}

/// All the frames of a Zstandard file. The decoder by itself stops after one, and checks no sum.
struct ZstdFrames {
    input: BufReader<Input>,
    decoder: FrameDecoder,
    is_in_frame: bool,
}

impl ZstdFrames {
    fn new(input: Input) -> Self {
        let mut decoder = FrameDecoder::new();
        decoder.set_max_window_size(MAX_WINDOW);
        Self { input: BufReader::new(input), decoder, is_in_frame: false }
    }

    fn start_frame(&mut self) -> io::Result<()> {
        match self.decoder.reset(&mut self.input) {
            Ok(()) => self.is_in_frame = true,
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => skip(&mut self.input, length.into())?,
            Err(cause) => return Err(io::Error::other(cause)),
        }
        Ok(())
    }
}

impl Read for ZstdFrames {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if !self.is_in_frame {
                if self.input.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                self.start_frame()?;
            } else if self.decoder.can_collect() > 0 {
                return self.decoder.read(buffer);
            } else if !self.decoder.is_finished() {
                let one = BlockDecodingStrategy::UptoBlocks(1);
                self.decoder.decode_blocks(&mut self.input, one).map_err(io::Error::other)?;
            } else {
                self.is_in_frame = false;
                let stored = self.decoder.get_checksum_from_data();
                if stored.is_some() && stored != self.decoder.get_calculated_checksum() {
                    return Err(io::Error::other("its checksum is wrong"));
                }
            }
        }
    }
}

/// Passes over bytes that must be there.
pub(super) fn skip(input: impl Read, bytes: u64) -> io::Result<()> {
    let skipped = io::copy(&mut input.take(bytes), &mut io::sink())?;
    if skipped < bytes { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
}

/// The first bytes, and the input with them put back.
pub(super) fn peek(mut input: Input) -> io::Result<(Vec<u8>, Input)> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

pub(super) fn unpack(mut input: Input) -> Result<Unpacked, Fault> {
    for layer in 0..=MAX_LAYERS {
        let (head, whole) = peek(input)?;
        input = match head[..] {
            [0x1f, 0x8b, ..] => Box::new(Decoder("gzip", MultiGzDecoder::new(whole))),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => {
                Box::new(Decoder("bzip2", MultiBzDecoder::new(whole)))
            }
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
                let kib = (MAX_WINDOW >> 10) as u32;
                Box::new(Decoder("xz", XzReader::new_mem_limit(BufReader::new(whole), true, kib)))
            }
            // pzstd starts with a frame that is to be skipped.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                Box::new(Decoder("zstd", ZstdFrames::new(whole)))
            }
            _ => return Ok(Unpacked { head, input: whole, was_packed: layer > 0 }),
        };
    }
    Err(Fault::unreadable(format!("it is compressed over {MAX_LAYERS} times; unpack it")))
}

/// What to do with a binary file that is no trace as it stands.
pub(super) fn advice(head: &[u8]) -> &'static str {
    match head {
        [b'P', b'K', 3, 4, ..] => {
            "it is a zip archive or a spreadsheet; unzip it, or save it as CSV"
        }
        [b'7', b'z', 0xbc, 0xaf, ..] => "it is a 7z archive; unpack it",
        [b'R', b'a', b'r', b'!', ..] => "it is a RAR archive; unpack it",
        [0x04, 0x22, 0x4d, 0x18, ..] => "it is compressed with LZ4; unpack it with lz4 -d",
        [0x5d, 0, 0, ..] => "it is compressed with LZMA; unpack it with unlzma",
        [b'P', b'A', b'R', b'1', ..] => "it is a Parquet table; save it as CSV",
        _ => {
            "it is binary, and neither blktrace's output nor packed with gzip, bzip2, xz, zstd or \
             tar; give the trace as text"
        }
    }
}

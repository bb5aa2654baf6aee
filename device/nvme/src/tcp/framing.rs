//! How PDUs lie in a byte stream, which is the same in both directions.

use std::io::{self, Read};
use std::mem::offset_of;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Digests, FatalError, Header, PduFlags, PduType};

const DIGEST: usize = 4;
/// PDO is one byte, so header and padding are no longer than this.
const MAX_PREFIX: usize = 255;

fn digest(bytes: &[u8]) -> [u8; DIGEST] {
    crc_fast::crc32_iscsi(bytes).to_le_bytes()
}

/// A breach of the protocol, which ends the connection.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub error: FatalError,
    /// FEI: the offset of the wrong field, or the wrong digest.
    pub information: u32,
}

impl Fault {
    /// A wrong field at this offset of the PDU.
    pub fn field(offset: usize) -> Self {
        Self { error: FatalError::INVALID_HEADER_FIELD, information: offset as u32 }
    }
}

impl From<FatalError> for Fault {
    fn from(error: FatalError) -> Self {
        Self { error, information: 0 }
    }
}

/// What the two ends have agreed on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Framing {
    pub digests: Digests,
    /// The other end's PDA, up to 31.
    pub alignment: u8,
}

impl Framing {
    fn of(self, kind: PduType) -> Self {
        if kind.is_bare() { Self::default() } else { self }
    }

    /// Appends a PDU. Data PDUs say whether they are the last of their transfer.
    pub fn encode(
        self,
        out: &mut Vec<u8>,
        kind: (PduType, bool),
        specific: &(impl IntoBytes + Immutable),
        data: &[u8],
    ) {
        self.encode_around(out, kind, specific, data, |out| out.extend_from_slice(data));
    }

    /// Likewise, but calls `place` where the data belongs, for one who sends it from where it is.
    pub fn encode_around(
        self,
        out: &mut Vec<u8>,
        (kind, is_last): (PduType, bool),
        specific: &(impl IntoBytes + Immutable),
        data: &[u8],
        place: impl FnOnce(&mut Vec<u8>),
    ) {
        let Self { digests, alignment } = self.of(kind);
        let (start, hlen) = (out.len(), size_of::<Header>() + size_of_val(specific));
        let flags = PduFlags::new()
            .with_hdgstf(digests.header())
            .with_ddgstf(digests.data() && !data.is_empty())
            .with_last_pdu(is_last);
        let mut prefix = hlen + DIGEST * usize::from(flags.hdgstf());
        if !data.is_empty() {
            prefix = prefix.next_multiple_of(4 * (usize::from(alignment) + 1));
        }
        let pdo = if data.is_empty() || kind.is_bare() { 0 } else { prefix as u8 };
        let plen = (prefix + data.len() + DIGEST * usize::from(flags.ddgstf())) as u32;
        let header = Header { kind, flags: flags.into(), hlen: hlen as u8, pdo, plen };
        out.extend_from_slice(header.as_bytes());
        out.extend_from_slice(specific.as_bytes());
        if flags.hdgstf() {
            out.extend(digest(&out[start..]));
        }
        out.resize(start + prefix, 0);
        place(out);
        if flags.ddgstf() {
            out.extend(digest(data));
        }
    }
}

/// A received PDU, whose header is well-formed.
#[derive(Debug)]
pub struct Pdu<'a> {
    pub kind: PduType,
    pub flags: PduFlags,
    pub data: &'a [u8],
    /// Whether the data fails its digest, which spoils only its command.
    pub is_damaged: bool,
    specific: &'a [u8],
}

impl Pdu<'_> {
    /// What follows the common header.
    ///
    /// # Panics
    /// If `T` is not the structure of this type of PDU.
    pub fn specific<T: FromBytes>(&self) -> T {
        T::read_from_bytes(self.specific).expect("the type of PDU has this structure")
    }
}

/// Cuts a byte stream into PDUs, in a buffer of fixed size.
pub struct Reassembly {
    buffer: Box<[u8]>,
    max_data: usize,
    /// Where the PDU that was last looked at starts, and the bytes not yet taken.
    latest: usize,
    start: usize,
    end: usize,
}

impl Reassembly {
    /// For PDUs with up to `max_data` bytes of data.
    pub fn new(max_data: usize) -> Self {
        let buffer = vec![0; MAX_PREFIX + max_data + DIGEST].into();
        Self { buffer, max_data, latest: 0, start: 0, end: 0 }
    }

    /// Reads once, after [`Self::take`] has run dry. The end of the stream is an error.
    pub fn fill(&mut self, mut stream: impl Read) -> io::Result<()> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.latest, self.start, self.end) = (0, 0, self.end - self.start);
        }
        match stream.read(&mut self.buffer[self.end..])? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => self.end += count,
        }
        Ok(())
    }

    /// As much as has come of the header that was last looked at.
    pub fn latest_header(&self) -> &[u8] {
        let bytes = &self.buffer[self.latest..self.end];
        let hlen = bytes.first().and_then(|&kind| PduType(kind).header_bytes());
        &bytes[..hlen.unwrap_or(size_of::<Header>()).min(bytes.len())]
    }

    /// The next PDU, if all of it has come. A wrong length is refused without waiting for more.
    pub fn take(&mut self, framing: Framing) -> Result<Option<Pdu<'_>>, Fault> {
        self.latest = self.start;
        let bytes = &self.buffer[self.start..self.end];
        let Ok((header, _)) = Header::read_from_prefix(bytes) else { return Ok(None) };
        let Header { kind, .. } = header;
        let (flags, digests) = (PduFlags::from(header.flags), framing.of(kind).digests);
        let check = |holds: bool, offset| holds.then_some(()).ok_or(Fault::field(offset));

        let hlen = kind.header_bytes().ok_or(Fault::field(offset_of!(Header, kind)))?;
        check(usize::from(header.hlen) == hlen, offset_of!(Header, hlen))?;
        check(flags.hdgstf() == digests.header(), offset_of!(Header, flags))?;
        let (plen, prefix) = (header.plen as usize, hlen + DIGEST * usize::from(flags.hdgstf()));
        check(plen >= prefix, offset_of!(Header, plen))?;
        let has_data = plen > prefix;
        check(flags.ddgstf() == (has_data && digests.data()), offset_of!(Header, flags))?;
        let first = if has_data && !kind.is_bare() { header.pdo.into() } else { prefix };
        let last = plen - DIGEST * usize::from(flags.ddgstf());
        check((prefix..=last).contains(&first), offset_of!(Header, pdo))?;
        if last - first > self.max_data {
            return Err(FatalError::DATA_LIMIT_EXCEEDED.into());
        }

        if flags.hdgstf()
            && let Some(&given) = bytes.get(hlen..).and_then(<[u8]>::first_chunk)
            && given != digest(&bytes[..hlen])
        {
            let information = u32::from_le_bytes(given);
            return Err(Fault { error: FatalError::HEADER_DIGEST_ERROR, information });
        }
        let Some(bytes) = bytes.get(..plen) else { return Ok(None) };
        self.start += plen;
        let (specific, data) = (&bytes[size_of::<Header>()..hlen], &bytes[first..last]);
        let is_damaged = flags.ddgstf() && bytes[last..] != digest(data);
        Ok(Some(Pdu { kind, flags, data, is_damaged, specific }))
    }
}

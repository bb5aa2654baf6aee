//! The many ways to spell an operation.

use flashrig_nvme::io::IoOpcode;

use super::Op;
use super::fields::whole;

/// An operation with its flags. `op` is none for a command that cannot be replayed.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Action {
    pub(super) op: Option<Op>,
    pub(super) fua: bool,
    pub(super) flushes_first: bool,
}

impl Action {
    pub(super) fn plain(op: Option<Op>) -> Self {
        Self { op, ..Self::default() }
    }
}

/// `field` in lower case, if it is short enough to be an operation.
#[inline]
fn lowered<'a>(field: &[u8], room: &'a mut [u8; 24]) -> Option<&'a [u8]> {
    let room = room.get_mut(..field.len())?;
    room.iter_mut().zip(field).for_each(|(to, from)| *to = from.to_ascii_lowercase());
    Some(room)
}

/// A word such as `Read` or `WRITE(10)`.
#[inline]
pub(super) fn word(field: &[u8]) -> Option<Action> {
    let mut room = [0; 24];
    let word = lowered(field, &mut room)?;
    let letters = word.iter().rposition(u8::is_ascii_alphabetic)? + 1;
    let suffix = word[letters..].iter().filter(|byte| !b" _()".contains(byte));
    if !["", "6", "10", "12", "16", "32"].iter().any(|size| suffix.clone().eq(size.as_bytes())) {
        return None;
    }
    Some(Action::plain(match &word[..letters] {
        b"read" | b"r" | b"rd" | b"diskread" | b"compare" => Some(Op::Read),
        b"write" | b"w" | b"wr" | b"diskwrite" => Some(Op::Write),
        b"flush" | b"sync" | b"fsync" | b"datasync" | b"fdatasync" => Some(Op::Flush),
        b"synchronize_cache" | b"synchronize cache" => Some(Op::Flush),
        b"trim" | b"t" | b"discard" | b"unmap" | b"deallocate" => Some(Op::Trim),
        b"zeroes" | b"write_zeroes" => Some(Op::Zeroes),
        b"other" | b"sync_file_range" => None,
        _ => return None,
    }))
}

/// Linux's RWBS letters: an optional F for a flush first, the operation, and then flags, of which
/// F is FUA.
pub(super) fn letters(field: &[u8]) -> Option<Action> {
    let mut room = [0; 24];
    let (flushes_first, rest) = match lowered(field, &mut room)? {
        [b'f', rest @ ..] => (true, rest),
        rest => (false, rest),
    };
    let (op, flags) = match rest {
        [b'r', flags @ ..] => (Some(Op::Read), flags),
        [b'w', flags @ ..] => (Some(Op::Write), flags),
        [b'd', flags @ ..] => (Some(Op::Trim), flags),
        [b'n', flags @ ..] => (None, flags),
        flags if flushes_first => (None, flags),
        _ => return None,
    };
    let action = Action { op, fua: flags.contains(&b'f'), flushes_first };
    (flags.len() <= 4 && flags.iter().all(|flag| b"fasmbeu".contains(flag))).then_some(action)
}

/// A SCSI opcode. `radix` is that of a bare number, unlike `0x2a` and `2Ah`.
pub(super) fn scsi(field: &[u8], radix: u32) -> Option<Action> {
    let (number, radix) = match field {
        [b'0', b'x' | b'X', number @ ..] | [number @ .., b'h' | b'H'] => (number, 16),
        [b'0'..=b'7'] => return None,
        _ => (field, radix),
    };
    Some(Action::plain(match u8::from_str_radix(str::from_utf8(number).ok()?, radix).ok()? {
        0x08 | 0x28 | 0x88 | 0xa8 => Some(Op::Read),
        0x0a | 0x2a | 0x8a | 0xaa | 0x2e | 0x8e | 0xae => Some(Op::Write),
        0x35 | 0x91 => Some(Op::Flush),
        0x42 => Some(Op::Trim),
        // Test Unit Ready, Request Sense, Inquiry, Mode Sense, Read Capacity and Report LUNs.
        0x00 | 0x03 | 0x12 | 0x1a | 0x5a | 0x25 | 0x9e | 0xa0 => None,
        _ => return None,
    }))
}

/// An opcode of NVMe's I/O commands, as `0x02` or `2`.
#[inline]
pub(super) fn nvme(field: &[u8]) -> Option<Action> {
    Some(Action::plain(match IoOpcode(whole(field, false)?.try_into().ok()?) {
        IoOpcode::FLUSH => Some(Op::Flush),
        IoOpcode::WRITE => Some(Op::Write),
        IoOpcode::READ | IoOpcode::COMPARE => Some(Op::Read),
        IoOpcode::WRITE_ZEROES => Some(Op::Zeroes),
        // A trim's ranges are in its data, which a log of commands lacks.
        _ => None,
    }))
}

/// `0` and `1`, or their words.
#[inline]
pub(super) fn truth(field: &[u8]) -> Option<bool> {
    match field {
        b"1" | b"1.0" => Some(true),
        b"0" | b"0.0" => Some(false),
        _ if field.eq_ignore_ascii_case(b"true") => Some(true),
        _ => field.eq_ignore_ascii_case(b"false").then_some(false),
    }
}

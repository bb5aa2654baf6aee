//! From a line to its fields, and from a field to a number.

/// Stands for any run of spaces and tabs.
pub(super) const BLANKS: u8 = b' ';
/// In the order of trial: a line with semicolons can have commas in its numbers.
pub(super) const SEPARATORS: [u8; 5] = [b';', b',', b'|', BLANKS, b'\t'];

/// The fields of a line, without their quotes and padding.
pub(super) struct Fields<'a> {
    rest: Option<&'a [u8]>,
    separator: u8,
}

pub(super) fn split(line: &[u8], separator: u8) -> Fields<'_> {
    Fields { rest: Some(line), separator }
}

impl<'a> Iterator for Fields<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let mut rest = self.rest.take()?;
        let is_blanks = self.separator == BLANKS;
        if self.separator != b'\t' {
            rest = rest.trim_ascii_start();
        }
        if is_blanks && matches!(rest, [] | [b'#', ..]) {
            return None;
        }
        // A doubled quote closes and opens again, which needs no case of its own.
        let (has_quotes, mut is_quoted) = (rest.starts_with(b"\""), false);
        let end = rest.iter().position(|&byte| {
            is_quoted ^= has_quotes && byte == b'"';
            !is_quoted && (byte == self.separator || is_blanks && byte == b'\t')
        });
        self.rest = end.map(|end| &rest[end + 1..]);
        Some(match rest[..end.unwrap_or(rest.len())].trim_ascii() {
            [b'"', inner @ .., b'"'] | [b'\'', inner @ .., b'\''] => inner.trim_ascii(),
            field => field,
        })
    }
}

/// The number of fields up to the last that is not empty.
pub(super) fn width(line: &[u8], separator: u8) -> usize {
    let filled = split(line, separator).enumerate().filter(|(_, field)| !field.is_empty());
    filled.last().map_or(0, |(index, _)| index + 1)
}

/// The text of a comment line.
#[inline]
pub(super) fn comment(line: &[u8]) -> Option<&[u8]> {
    // What a spreadsheet puts in place of a number is a bad cell, even in the first column.
    const CELL_ERRORS: [&[u8]; 7] =
        [b"VALUE!", b"N/A", b"DIV/0!", b"REF!", b"NUM!", b"NAME?", b"NULL!"];
    match line.trim_ascii_start() {
        [b'#', text @ ..] | [b'"', b'#', text @ ..]
            if CELL_ERRORS.iter().any(|error| text.starts_with(error)) =>
        {
            None
        }
        [b'#' | b'%', text @ ..] | [b'/', b'/', text @ ..] | [b'"', b'#', text @ ..] => Some(text),
        _ => None,
    }
}

/// Spreadsheets save an empty row as its separators.
#[inline]
pub(super) fn is_blank(line: &[u8]) -> bool {
    line.iter().all(|byte| byte.is_ascii_whitespace() || b",;\"".contains(byte))
}

/// A piece of the file, safe to print.
pub(super) fn shown(text: &[u8]) -> String {
    let more = if text.len() > 60 { "..." } else { "" };
    format!("{:?}{more}", String::from_utf8_lossy(&text[..text.len().min(60)]))
}

#[inline]
pub(super) fn digits(text: &[u8]) -> Option<u64> {
    if !(1..=19).contains(&text.len()) {
        return None;
    }
    text.iter().try_fold(0, |number, byte| {
        byte.is_ascii_digit().then(|| number * 10 + u64::from(byte - b'0'))
    })
}

/// A decimal number times 10 to the `shift`, rounded, and whether that is exact. A float would
/// lose the last digits of a time since 1601 or 1970.
#[inline]
pub(super) fn decimal(text: &[u8], shift: i32, has_comma: bool) -> Option<(u128, bool)> {
    if let (Some(whole), 0..=9) = (digits(text), shift) {
        return Some((u128::from(whole) * u128::from(10u32.pow(shift as u32)), true));
    }
    // Plain decimals are as common, and need neither a search for an exponent nor a division.
    if let Some(point) = text.iter().position(|byte| *byte == b'.')
        && let (Some(whole), Some(part)) = (digits(&text[..point]), digits(&text[point + 1..]))
        && let (0..=9, left @ 0..) = (shift, shift - (text.len() - point - 1) as i32)
    {
        let scaled = |number, shift: i32| u128::from(number) * u128::from(10u32.pow(shift as u32));
        return Some((scaled(whole, shift) + scaled(part, left), true));
    }
    let (text, mut shift) = match text.iter().position(|byte| byte.eq_ignore_ascii_case(&b'e')) {
        Some(at) => {
            let exponent: i8 = str::from_utf8(&text[at + 1..]).ok()?.parse().ok()?;
            (&text[..at], shift + i32::from(exponent))
        }
        None => (text, shift),
    };
    let (mut number, mut is_fraction, mut has_digits) = (0u128, false, false);
    for &byte in text {
        match byte {
            b'0'..=b'9' => {
                number = number.checked_mul(10)?.checked_add((byte - b'0').into())?;
                (shift, has_digits) = (shift - i32::from(is_fraction), true);
            }
            b'.' | b',' if !is_fraction && (has_comma || byte == b'.') => is_fraction = true,
            _ => return None,
        }
    }
    match 10u128.checked_pow(shift.unsigned_abs()) {
        _ if !has_digits => None,
        scale if shift >= 0 => Some((number.checked_mul(scale?)?, true)),
        Some(scale) => Some((number.checked_add(scale / 2)? / scale, number % scale == 0)),
        None => Some((0, number == 0)),
    }
}

/// A whole number, also as `0x1000`, `4096.0` or `4.096e3`.
#[inline]
pub(super) fn whole(text: &[u8], has_comma: bool) -> Option<u64> {
    digits(text).or_else(|| match text {
        [b'0', b'x' | b'X', hex @ ..] => u64::from_str_radix(str::from_utf8(hex).ok()?, 16).ok(),
        // "4,000" and "4.000" may as well be thousands.
        [_, .., b',' | b'.', b'0', b'0', b'0'] => None,
        _ => decimal(text, 0, has_comma).filter(|(_, is_exact)| *is_exact)?.0.try_into().ok(),
    })
}

/// Whether a number is written in groups of three digits, as `1,048,576` and `4.096` are.
pub(super) fn is_grouped(text: &[u8]) -> bool {
    let text = String::from_utf8_lossy(text);
    let mut groups = text.split([',', '.', '\'', ' ', '\u{a0}', '\u{202f}']).map(str::as_bytes);
    let is_start = |first: &[u8]| first.len() <= 3 && digits(first).is_some_and(|it| it > 0);
    let is_group = |next: &[u8]| next.len() == 3 && digits(next).is_some();
    groups.next().is_some_and(is_start) && groups.next().is_some_and(is_group)
}

pub(super) const UNGROUP: &str = "save the numbers without separators between thousands";

#[cold]
pub(super) fn not_a_number(what: &str, text: &[u8]) -> String {
    match text {
        [] => format!("the {what} is missing"),
        _ if is_grouped(text) => {
            format!("the {what} {} is not a plain number; {UNGROUP}", shown(text))
        }
        _ => format!("the {what} {} is negative, too large or not a plain number", shown(text)),
    }
}

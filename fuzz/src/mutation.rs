//! Small changes to sound input. Random bytes would be refused at the first check.

use crc_fast::crc32_iscsi;
use fastrand::Rng;

/// One of these.
pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// Mostly small, or next to a power of two or to the largest.
pub fn number(random: &mut Rng) -> u64 {
    match random.u8(..8) {
        0 => random.u64(..) >> random.u8(..64),
        1 => u64::MAX - random.u64(..3),
        2 => (1 << pick(random, &[15, 16, 31, 32, 63])) - random.u64(..2),
        3 => (1 << random.u8(..64)) - 1 + random.u64(..3),
        4 => random.u64(..600),
        _ => random.u64(..9),
    }
}

/// Changes one to three aligned little-endian fields, or runs of them.
pub fn mutate(random: &mut Rng, bytes: &mut [u8]) {
    for _ in 0..pick(random, &[1, 1, 2, 3]) {
        let width = pick(random, &[1, 2, 4, 4, 8, 8]);
        let Some(last) = (bytes.len() / width).checked_sub(1) else { continue };
        let [at, other] = [(); 2].map(|()| random.usize(..=last) * width);
        let run = (width << random.u8(..8)).min(bytes.len() - at.max(other));
        let mut old = [0; 8];
        old[..width].copy_from_slice(&bytes[at..][..width]);
        let old = u64::from_le_bytes(old);
        let mut set = |new: u64| bytes[at..][..width].copy_from_slice(&new.to_le_bytes()[..width]);
        match random.u8(..10) {
            0 => set(old ^ 1 << random.usize(..8 * width)),
            1 | 2 => set(old.wrapping_add_signed(random.i64(-4..5))),
            3 => bytes.copy_within(other..other + width, at),
            4 => bytes.copy_within(other..other + run, at),
            5 => bytes[at..][..run].fill(pick(random, &[0, 0, 0xff])),
            _ => set(number(random)),
        }
    }
}

/// Changes one to three numbers, words or stretches. It also puts in some of the format's `words`.
pub fn mutate_text(random: &mut Rng, text: &mut Vec<u8>, words: &[&str]) {
    const ODD: [&str; 16] = [
        "",
        " ",
        "\n",
        "\r",
        "\0",
        "\"",
        "#",
        ",",
        ".",
        "-",
        "é",
        "0x",
        "1e999",
        "NaN",
        "0.999999",
        "0.000000000000000000000000000000000000001",
    ];
    for _ in 0..pick(random, &[1, 1, 2, 3]) {
        let (at, kind) = (random.usize(..=text.len()), random.u8(..12));
        let token = |belongs: fn(&u8) -> bool| {
            let inside = (at..text.len()).find(|&place| belongs(&text[place])).unwrap_or(at);
            let before = text[..inside].iter().rev().take_while(|it| belongs(it)).count();
            inside - before..inside + text[inside..].iter().take_while(|it| belongs(it)).count()
        };
        let stretch = at..text.len().min(at + random.usize(..80));
        let (old, new) = match kind {
            0 => (stretch, Vec::new()),
            1 => (at..at, text[stretch].repeat(1 << random.u8(..11))),
            2 => (at..at, vec![random.u8(..)]),
            3 => (at..at, pick(random, &ODD).into()),
            4 => (token(|&it| it == b'.' || it.is_ascii_digit()), pick(random, &ODD).into()),
            5 | 6 => (token(u8::is_ascii_alphabetic), pick(random, words).into()),
            7 => (token(u8::is_ascii_digit), "9".repeat(random.usize(..45)).into()),
            _ => (token(u8::is_ascii_digit), number(random).to_string().into()),
        };
        text.splice(old, new);
    }
}

/// Ends `bytes` with the CRC-32C of the rest of them.
pub fn seal(bytes: &mut [u8]) {
    let (body, checksum) = bytes.split_last_chunk_mut().expect("there is room for a checksum");
    *checksum = crc32_iscsi(body).to_le_bytes();
}

/// Changes the header, a stream's record or an entry in a PMR of 4 KiB with a log of ordered
/// writes, and mostly repairs its checksum.
pub fn mutate_order_log(random: &mut Rng, pmr: &mut [u8; 4096]) {
    const RECORDS: usize = 32;
    const ENTRIES: usize = RECORDS + 32 * 16;
    match random.u8(..10) {
        0 => mutate(random, pmr),
        1 | 2 => {
            mutate(random, &mut pmr[12..RECORDS]);
            seal(&mut pmr[..24]);
        }
        3 | 4 => {
            let (stream, settled) = (random.u32(..3), number(random) as u32);
            let mut copy = [stream, settled, 0].map(u32::to_le_bytes).concat();
            seal(&mut copy);
            pmr[RECORDS + 16 * stream as usize..][..16].copy_from_slice(&copy[4..].repeat(2));
        }
        _ => {
            let entries = pmr[ENTRIES..].as_chunks_mut::<32>().0;
            let used = entries.iter().rposition(|entry| *entry != [0; 32]).unwrap_or(0);
            let from = random.usize(..=used);
            let mut entry = entries[from];
            mutate(random, &mut entry[..28]);
            seal(&mut entry);
            // The complement marks a write that is durable.
            let mask = pick(random, &[0, 0xff, 0xff]);
            entry[28..].iter_mut().for_each(|byte| *byte ^= mask);
            entries[if random.bool() { from } else { random.usize(..entries.len()) }] = entry;
        }
    }
}

//! P is the sum of a row's data pages, and Q their sum with page `i` taken 2^i times, in GF(256)
//! with the polynomial 11Dh. A row is its data pages, then P, then Q if it has one.
#![allow(unsafe_code, reason = "wider vectors are used once the CPU is known to have them")]

use crate::PAGE;

/// Aligned, so that no vector straddles two cache lines.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(align(64))]
pub struct Page(pub [u8; PAGE]);

impl Page {
    /// All zeros.
    pub const ZERO: Self = Self([0; PAGE]);
}

/// So many bytes of each page are worked on in registers.
const STEP: usize = 128;
type Lanes = [u8; STEP];

/// Compiles a function for each width of vectors, and runs the widest that the CPU has.
macro_rules! vectorised {
    ($(#[$meta:meta])* $vis:vis fn $name:ident($($arg:ident: $type:ty),*) $body:block) => {
        $(#[$meta])*
        $vis fn $name($($arg: $type),*) {
            #[inline(always)]
            fn plain($($arg: $type),*) $body

            #[cfg(target_arch = "x86_64")]
            {
                #[target_feature(enable = "avx512bw")]
                fn widest($($arg: $type),*) { plain($($arg),*) }
                #[target_feature(enable = "avx2")]
                fn wide($($arg: $type),*) { plain($($arg),*) }

                if is_x86_feature_detected!("avx512bw") {
                    // SAFETY: the CPU has the feature.
                    return unsafe { widest($($arg),*) };
                } else if is_x86_feature_detected!("avx2") {
                    // SAFETY: likewise.
                    return unsafe { wide($($arg),*) };
                }
            }
            plain($($arg),*)
        }
    };
}

#[inline(always)]
fn double(byte: u8) -> u8 {
    byte << 1 ^ (byte as i8 >> 7) as u8 & 0x1d
}

fn product(a: u8, b: u8) -> u8 {
    (0..8).rev().fold(0, |sum, bit| double(sum) ^ if b >> bit & 1 != 0 { a } else { 0 })
}

fn power_of_two(exponent: usize) -> u8 {
    (0..exponent % 255).fold(1, |power, _| double(power))
}

/// a^254, as a^255 is 1.
fn inverse(a: u8) -> u8 {
    let step = |(all, square), _| (product(all, square), product(square, square));
    (0..7).fold((1, product(a, a)), step).0
}

#[inline(always)]
fn lanes(page: &Page, step: usize) -> &Lanes {
    &page.0.as_chunks().0[step]
}

#[inline(always)]
fn lanes_mut(page: &mut Page, step: usize) -> &mut Lanes {
    &mut page.0.as_chunks_mut().0[step]
}

#[inline(always)]
fn combine(into: &mut Lanes, other: &Lanes, how: impl Fn(u8, u8) -> u8) {
    for lane in 0..STEP {
        into[lane] = how(into[lane], other[lane]);
    }
}

vectorised! {
    /// Computes the `parity` pages, of which there are one or two.
    pub fn encode(data: &[Page], parity: &mut [Page]) {
        let (last, others) = data.split_last().expect("a row has data");
        for step in 0..PAGE / STEP {
            let mut p = *lanes(last, step);
            if let [_, into] = parity {
                let mut q = p;
                for page in others.iter().rev() {
                    combine(&mut p, lanes(page, step), |p, d| p ^ d);
                    combine(&mut q, lanes(page, step), |q, d| double(q) ^ d);
                }
                *lanes_mut(into, step) = q;
            } else {
                for page in others {
                    combine(&mut p, lanes(page, step), |p, d| p ^ d);
                }
            }
            *lanes_mut(&mut parity[0], step) = p;
        }
    }
}

vectorised! {
    /// Adds `factor` times a page, which is not zero.
    fn add(into: &mut Page, page: &Page, factor: u8) {
        for step in 0..PAGE / STEP {
            let mut sum = *lanes(page, step);
            for bit in (0..factor.ilog2()).rev() {
                let mask = if factor >> bit & 1 != 0 { 0xff } else { 0 };
                combine(&mut sum, lanes(page, step), |sum, d| double(sum) ^ d & mask);
            }
            combine(lanes_mut(into, step), &sum, |old, new| old ^ new);
        }
    }
}

/// Puts new bytes in a data page, and changes the parity to match.
pub(crate) fn replace(row: &mut [Page], data: usize, index: usize, new: &[u8; PAGE]) {
    let mut change = Page(*new);
    add(&mut change, &row[index], 1);
    row[index].0 = *new;
    for (parity, factor) in row[data..].iter_mut().zip([1, power_of_two(index)]) {
        add(parity, &change, factor);
    }
}

/// Computes the pages whose bits are set in `missing`. There are no more than there is parity.
pub(crate) fn recover(row: &mut [Page], data: usize, missing: u32) {
    let (pages, parity) = row.split_at_mut(data);
    let lost = missing & ((1 << data) - 1);
    if lost != 0 {
        let (x, y) = (lost.trailing_zeros() as usize, lost.ilog2() as usize);
        (pages[x], pages[y]) = (Page::ZERO, Page::ZERO);
        let has_p = missing >> data & 1 == 0;
        // What the lost pages add to P, and to Q if that is needed.
        let sums = &mut [Page::ZERO; 2][..if x == y && has_p { 1 } else { 2 }];
        encode(pages, sums);
        sums.iter_mut().zip(&*parity).for_each(|(sum, parity)| add(sum, parity, 1));
        match &*sums {
            [p] => pages[x] = *p,
            [_, q] if x == y => add(&mut pages[x], q, inverse(power_of_two(x))),
            [p, q] => {
                let divisor = inverse(power_of_two(x) ^ power_of_two(y));
                add(&mut pages[x], p, product(power_of_two(y), divisor));
                add(&mut pages[x], q, divisor);
                pages[y] = pages[x];
                add(&mut pages[y], p, 1);
            }
            _ => unreachable!("there are one or two sums"),
        }
    }
    if missing != lost {
        encode(pages, parity);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parity_of_known_bytes() {
        let mut parity = [Page::ZERO; 2];
        encode(&[0x01, 0x80, 0xc3].map(|byte| Page([byte; PAGE])), &mut parity);
        // 2 x 80h is 1Dh, and 4 x C3h is 2Bh.
        assert!(parity == [Page([0x42; PAGE]), Page([0x01 ^ 0x1d ^ 0x2b; PAGE])]);
    }

    #[test]
    fn any_pages_up_to_the_parity_come_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for (data, parity) in [(2, 1), (15, 1), (2, 2), (14, 2)] {
            let mut row = vec![Page::ZERO; data + parity];
            for index in (0..data).chain([1]) {
                let new = std::array::from_fn(|_| random.u8(..));
                replace(&mut row, data, index, &new);
            }
            for missing in (1..1u32 << row.len()).filter(|it| it.count_ones() <= parity as u32) {
                let mut damaged = row.clone();
                (0..row.len()).filter(|i| missing >> i & 1 != 0).for_each(|i| damaged[i].0.fill(7));
                recover(&mut damaged, data, missing);
                assert!(damaged == row, "{data}+{parity} without {missing:#b}");
            }
        }
    }
}

//! The words unit: UTF-8 in, one id for each folded word out.
//!
//! ASCII punctuation and space always separate, so the text is first cut there, 64 bytes at a
//! time. A short all-ASCII run is one word and needs no table; any other is folded by character.

mod crc;
mod fold;

use std::ops::Range;

use crate::{Invalid, Kernel};
use crc::Crc;
use fold::{Fold, Folded};

const ONES: u64 = u64::from_le_bytes([1; 8]);
const HIGH_BITS: u64 = ONES * 0x80;
/// Setting this bit lowers an ASCII letter and leaves a digit alone.
const LOWER_CASE: u64 = ONES * 0x20;

/// A splitter.
pub struct Words {
    kernel: Kernel,
    fold: Fold,
}

impl Words {
    /// Takes the fold table's words.
    pub fn new(kernel: Kernel, table: Vec<u32>) -> Result<Self, Invalid> {
        Ok(Self { kernel, fold: Fold::new(table)? })
    }

    /// Calls `emit` with each word's id and bytes. Whatever is not valid UTF-8 separates.
    pub fn split(&self, text: &[u8], mut emit: impl FnMut(u32, Range<usize>)) {
        self.kernel.vectorise(
            #[inline(always)]
            || {
                let (chunks, rest) = text.as_chunks::<64>();
                let mut last = [b' '; 64];
                last[..rest.len()].copy_from_slice(rest);
                let (mut open_start, mut carry) = (0, 0);
                for (index, chunk) in chunks.iter().chain([&last]).enumerate() {
                    let inside = run_bits(chunk);
                    let after_inside = inside << 1 | carry;
                    let (starts, mut ends) = (inside & !after_inside, !inside & after_inside);
                    let latest = |starts: u64| match starts.checked_ilog2() {
                        Some(bit) => 64 * index + bit as usize,
                        None => open_start,
                    };
                    while ends != 0 {
                        let end = 64 * index + ends.trailing_zeros() as usize;
                        self.split_run(text, latest(starts & (ends ^ (ends - 1)))..end, &mut emit);
                        ends &= ends - 1;
                    }
                    (open_start, carry) = (latest(starts), inside >> 63);
                }
            },
        );
    }

    #[inline(always)]
    fn split_run(&self, text: &[u8], run: Range<usize>, emit: &mut impl FnMut(u32, Range<usize>)) {
        let length = run.end - run.start;
        if let (Some(window), ..=16) = (text[..run.end].last_chunk(), length) {
            let twice = |bits: u64| u128::from(bits) << 64 | u128::from(bits);
            let word = (u128::from_le_bytes(*window) | twice(LOWER_CASE))
                & u128::MAX << (128 - 8 * length);
            if word & twice(HIGH_BITS) == 0 {
                return emit(Crc::of_suffix(word.to_le_bytes(), length).id(), run);
            }
        }
        self.fold_run(&text[..run.end], run.start, emit);
    }

    #[inline(never)]
    fn fold_run(&self, text: &[u8], mut at: usize, emit: &mut impl FnMut(u32, Range<usize>)) {
        let mut open: Option<(Crc, usize)> = None;
        while at < text.len() {
            let (code, length) = decode(&text[at..]);
            self.fold.apply(
                code,
                #[inline(always)]
                |folded| {
                    if let Folded::Letter(letter) = folded {
                        let (crc, start) = open.unwrap_or((Crc::EMPTY, at));
                        open = Some((crc.push(letter), start));
                        return;
                    }
                    if let Some((crc, start)) = open.take() {
                        // One character can hold a word and its separator, as in a bracketed digit.
                        emit(crc.id(), start..if start == at { at + length } else { at });
                    }
                    if let Folded::Solo(character) = folded {
                        emit(Crc::EMPTY.push(character).id(), at..at + length);
                    }
                },
            );
            at += length;
        }
        if let Some((crc, start)) = open {
            emit(crc.id(), start..at);
        }
    }
}

/// A bit for each byte that is an ASCII letter or digit, or is not ASCII.
#[inline(always)]
fn run_bits(chunk: &[u8; 64]) -> u64 {
    let within = |bytes: u64, low: u8, high: u8| {
        (bytes + ONES * u64::from(0x80 - low)) & !(bytes + ONES * u64::from(0x7f - high))
    };
    let mut bits = 0;
    for (index, bytes) in chunk.as_chunks().0.iter().enumerate() {
        let bytes = u64::from_le_bytes(*bytes);
        let ascii = bytes & !HIGH_BITS;
        let flags = (bytes | within(ascii, b'0', b'9') | within(ascii | LOWER_CASE, b'a', b'z'))
            & HIGH_BITS;
        // The product gathers the eight flags in its top byte.
        bits |= flags.wrapping_mul(0x0002_0408_1020_4081) >> 56 << (8 * index);
    }
    bits
}

/// The first code point and its length in bytes. A byte that starts none reads as a space.
#[inline(always)]
fn decode(bytes: &[u8]) -> (u32, usize) {
    let append = |code: u32, byte: u8| code << 6 | u32::from(byte & 0x3f);
    match *bytes {
        [a @ ..0x80, ..] => (a.into(), 1),
        [a @ 0xc2..=0xdf, b @ 0x80..=0xbf, ..] => (append(u32::from(a & 0x1f), b), 2),
        [a @ 0xe0..=0xef, b @ 0x80..=0xbf, c @ 0x80..=0xbf, ..] if (a, b) >= (0xe0, 0xa0) => {
            (append(append(u32::from(a & 0x0f), b), c), 3)
        }
        [a @ 0xf0..=0xf4, b @ 0x80..=0xbf, c @ 0x80..=0xbf, d @ 0x80..=0xbf, ..]
            if ((0xf0, 0x90)..(0xf4, 0x90)).contains(&(a, b)) =>
        {
            (append(append(append(u32::from(a & 0x07), b), c), d), 4)
        }
        _ => (b' '.into(), 1),
    }
}

//! Ids printed once as `1, 22, 333, `, so that each n-gram's text is a slice.

use std::ops::Range;

use crate::lanes::{LANES, Lanes};

/// Readable bytes on both sides of the text, so that any 64-byte window over an n-gram is in bounds.
pub const MARGIN: usize = 64;
const MAX_PRINTED: usize = "4294967295, ".len();

#[derive(Default)]
pub struct Decimal {
    bytes: Vec<u8>,
    /// Where each id starts, then where one more would.
    starts: Vec<u32>,
}

impl Decimal {
    /// Prints from the last id to the first: each is stored at full width, and the one before it
    /// overwrites its leading zeros.
    #[inline(always)]
    pub fn print(&mut self, ids: &[u32]) {
        let mut cursor = MARGIN + ids.len() * MAX_PRINTED;
        if self.bytes.len() < cursor + MARGIN {
            self.bytes.resize(cursor + MARGIN, 0);
        }
        self.starts.resize(ids.len() + 1, 0);
        self.starts[ids.len()] = cursor as u32;
        let bytes = &mut self.bytes[..];
        for (group, starts) in ids.chunks(LANES).zip(self.starts.chunks_mut(LANES)).rev() {
            let mut lanes = Lanes::default();
            match group.first_chunk() {
                Some(full) => lanes.0 = *full,
                None => lanes.0[..group.len()].copy_from_slice(group),
            }
            let ([high, middle, low], lengths) = (digits(lanes), printed_lengths(lanes));
            for (lane, start) in starts[..group.len()].iter_mut().enumerate().rev() {
                let field = &mut bytes[cursor - MAX_PRINTED..cursor];
                field[0..4].copy_from_slice(&high.0[lane].to_le_bytes());
                field[4..8].copy_from_slice(&middle.0[lane].to_le_bytes());
                field[8..12].copy_from_slice(&low.0[lane].to_le_bytes());
                cursor -= lengths.0[lane] as usize;
                *start = cursor as u32;
            }
        }
    }

    /// What Python prints between the brackets of the tuple of up to `n` ids that ends at `last`.
    #[inline(always)]
    pub fn ngram(&self, last: usize, n: usize) -> Range<usize> {
        let first = (last + 1).saturating_sub(n);
        // A tuple of one keeps its comma.
        let unwanted = if first == last { " ".len() } else { ", ".len() };
        self.starts[first] as usize..self.starts[last + 1] as usize - unwanted
    }

    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// Ten digits, a comma and a space, as three little-endian words.
#[inline(always)]
fn digits(ids: Lanes) -> [Lanes; 3] {
    let (millions, hundreds) = (ids.map(|id| id / 1_000_000), ids.map(|id| id / 100));
    let last_two = four_digits(ids - hundreds * 100) >> 16;
    let separator = u32::from_le_bytes(*b"\0\0, ");
    [four_digits(millions), four_digits(hundreds - millions * 10_000), last_two ^ separator]
}

/// Divides by multiplying, on both halves of a word at once.
#[inline(always)]
fn four_digits(values: Lanes) -> Lanes {
    let hundreds = (values * 5243) >> 19;
    let pairs = hundreds + (values - hundreds * 100) * 0x1_0000;
    let tens = ((pairs * 103) >> 10) & 0x000f_000f;
    tens + (pairs - tens * 10) * 0x100 + u32::from_le_bytes(*b"0000")
}

#[inline(always)]
fn printed_lengths(ids: Lanes) -> Lanes {
    let mut lengths = Lanes::splat("0, ".len() as u32);
    for power in
        [10, 100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000, 1_000_000_000]
    {
        lengths = lengths + ids.map(|id| u32::from(id >= power));
    }
    lengths
}

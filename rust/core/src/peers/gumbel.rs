//! vLLM's Gumbel watermark, `philox4x32-10-v1`: the sum of -ln(1 - u) under each key.

use super::Windows;
use crate::{Invalid, Kernel, Scorer, require};

const TILE: usize = 64;
const CONTEXT_TAG: u64 = 0x574d_4358;
const TOKEN_TAG: u64 = 0x574d_544b;
/// Stands for the tokens before the first.
const NO_TOKEN: u32 = u32::MAX;

/// Keys and settings.
pub struct Gumbel {
    kernel: Kernel,
    keys: Vec<u64>,
    width: usize,
    distinct: bool,
}

impl Gumbel {
    /// With `distinct`, a token counts only if its `width` predecessors are a new context.
    pub fn new(
        kernel: Kernel,
        keys: Vec<u64>,
        width: usize,
        distinct: bool,
    ) -> Result<Self, Invalid> {
        require(!keys.is_empty(), "at least one key is needed")?;
        require((1..=1 << 16).contains(&width), "the context width must be from 1 to 65536")?;
        Ok(Self { kernel, keys, width, distinct })
    }

    /// 1 - u for each token that has a full context in `padded`, which holds at most a tile of them.
    /// Each loop over the tokens is plain enough for the compiler to vectorise.
    #[inline(always)]
    fn complements(&self, key: u64, padded: &[u32], complements: &mut [f64; TILE]) {
        let (low, high, count) = (key, key >> 32, padded.len() - self.width);
        let start = [CONTEXT_TAG, self.width as u64, 0, 0];
        let [mut a, mut b, mut c, mut d] = start.map(|word| [word; TILE]);
        for block in (0..self.width).step_by(4) {
            for (index, words) in [&mut a, &mut b, &mut c, &mut d].into_iter().enumerate() {
                if block + index < self.width {
                    for (word, &token) in words.iter_mut().zip(&padded[block + index..]) {
                        *word ^= u64::from(token);
                    }
                } else {
                    words.iter_mut().for_each(|word| *word ^= u64::from(NO_TOKEN) - index as u64);
                }
            }
            for at in 0..count.min(TILE) {
                [a[at], b[at], c[at], d[at]] =
                    philox([a[at], b[at], c[at], d[at]], low ^ block as u64, high);
            }
        }
        for (at, &target) in padded[self.width..].iter().take(TILE).enumerate() {
            let counter = [u64::from(target >> 2), a[at], b[at], c[at]];
            [a[at], b[at], c[at], d[at]] = philox(counter, d[at] ^ low, high ^ TOKEN_TAG);
        }
        for (at, &target) in padded[self.width..].iter().take(TILE).enumerate() {
            let (even, odd) = if target & 2 == 0 { (a[at], b[at]) } else { (c[at], d[at]) };
            let top_bits = (if target & 1 == 0 { even } else { odd }) as u32 >> 8;
            let uniform = f64::from(top_bits as i32 + 1) / f64::from((1 << 24) + 1);
            complements[at] = 1.0 - f64::from(uniform as f32);
        }
    }
}

/// Only the low half of each word means anything. Vector multipliers take their operands so.
#[inline(always)]
fn philox([mut a, mut b, mut c, mut d]: [u64; 4], low: u64, high: u64) -> [u64; 4] {
    for round in 0..10 {
        let (first, second) = ((a & 0xffff_ffff) * 0xd251_1f53, (c & 0xffff_ffff) * 0xcd9e_8d57);
        let (low, high) = (low.wrapping_add(round * 0x9e37_79b9), high + round * 0xbb67_ae85);
        (a, b, c, d) = (second >> 32 ^ b ^ low, second, first >> 32 ^ d ^ high, first);
    }
    [a, b, c, d]
}

impl Scorer for Gumbel {
    type Scratch = (Windows, Vec<u32>);

    fn width(&self) -> usize {
        self.keys.len()
    }

    fn score(
        &self,
        ids: &[u32],
        (windows, padded): &mut Self::Scratch,
        totals: &mut [f64],
    ) -> usize {
        padded.clear();
        padded.resize(self.width, NO_TOKEN);
        padded.extend_from_slice(ids);
        self.kernel.vectorise(
            #[inline(always)]
            || {
                let lasts = windows.lasts(&padded[..padded.len() - 1], self.width, self.distinct);
                let mut complements = [0.0; TILE];
                for (&key, total) in self.keys.iter().zip(totals) {
                    *total = 0.0;
                    let token_of = |last: &u32| *last as usize + 1 - self.width;
                    let mut left = lasts;
                    while let Some(first) = left.first().map(token_of) {
                        let end = ids.len().min(first + TILE);
                        self.complements(key, &padded[first..end + self.width], &mut complements);
                        let inside;
                        (inside, left) =
                            left.split_at(left.partition_point(|last| token_of(last) < end));
                        // Thirty-two factors of at least 2^-24 cannot underflow, and share one logarithm.
                        for group in inside.chunks(32) {
                            *total -= group
                                .iter()
                                .map(|last| complements[token_of(last) - first])
                                .product::<f64>()
                                .ln();
                        }
                    }
                }
                lasts.len()
            },
        )
    }
}

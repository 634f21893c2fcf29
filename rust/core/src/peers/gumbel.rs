//! vLLM's Gumbel watermark, `philox4x32-10-v1`: the sum of -ln(1 - u) under each key.

use super::Windows;
use crate::lanes::{LANES, Lanes};
use crate::{Invalid, Kernel, Scorer, require};

const CONTEXT_TAG: u32 = 0x574d_4358;
const TOKEN_TAG: u32 = 0x574d_544b;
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

    /// The total of up to [`LANES`] tokens, each named by the last position of its context.
    #[inline(always)]
    fn total(&self, key: u64, padded: &[u32], lasts: &[u32]) -> f64 {
        let token = |offset: usize| {
            let mut lanes = Lanes::default();
            for (lane, &last) in lanes.0.iter_mut().zip(lasts) {
                *lane = padded[last as usize + 1 - self.width + offset];
            }
            lanes
        };
        let (low, high) = (key as u32, (key >> 32) as u32);
        let mut state = [CONTEXT_TAG, self.width as u32, 0, 0].map(Lanes::splat);
        for block in (0..self.width).step_by(4) {
            for (index, word) in state.iter_mut().enumerate() {
                let is_used = block + index < self.width;
                *word = *word
                    ^ if is_used {
                        token(block + index)
                    } else {
                        Lanes::splat(NO_TOKEN - index as u32)
                    };
            }
            state = philox(state, Lanes::splat(low ^ block as u32), high);
        }
        let (target, [a, b, c, d]) = (token(self.width), state);
        let words = philox([target >> 2, a, b, c], d ^ low, high ^ TOKEN_TAG);

        // Sixteen factors of at least 2^-24 cannot underflow, and share one logarithm.
        let mut product = 1.0;
        for lane in 0..lasts.len().min(LANES) {
            let top_bits = words[target.0[lane] as usize % 4].0[lane] >> 8;
            let uniform = (f64::from(top_bits + 1) / f64::from((1 << 24) + 1)) as f32;
            product *= 1.0 - f64::from(uniform);
        }
        -f64::ln(product)
    }
}

#[inline(always)]
fn philox([mut a, mut b, mut c, mut d]: [Lanes; 4], mut low: Lanes, mut high: u32) -> [Lanes; 4] {
    let upper = |factor: u32| move |word: u32| ((u64::from(word) * u64::from(factor)) >> 32) as u32;
    let (first, second) = (0xd251_1f53, 0xcd9e_8d57);
    for _ in 0..10 {
        (a, b, c, d) =
            (c.map(upper(second)) ^ b ^ low, c * second, a.map(upper(first)) ^ d ^ high, a * first);
        (low, high) = (low + 0x9e37_79b9, high.wrapping_add(0xbb67_ae85));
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
                for (&key, total) in self.keys.iter().zip(totals) {
                    *total = 0.0;
                    for group in lasts.chunks(LANES) {
                        *total += self.total(key, padded, group);
                    }
                }
                lasts.len()
            },
        )
    }
}

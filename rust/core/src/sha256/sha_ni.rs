//! SHA-256 on x86's SHA instructions. One message alone waits on each round, so two take turns.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::{Blocks, ROUND_CONSTANTS, State};
use crate::lanes::Seeds;

// AVX is left off: on Intel, SHA instructions stall after any 256-bit one that the compiler chose.
#[target_feature(enable = "sha,sse4.1,bmi2")]
pub fn compress(
    state: &State,
    blocks: &Blocks,
    seeds: &mut Seeds,
    mut meanwhile: impl FnMut(usize),
) {
    let [a, b, c, d, e, f, g, h] = *state;
    let (start_abef, start_cdgh): (__m128i, __m128i) = (cast([f, e, b, a]), cast([h, g, d, c]));
    let constants: &[__m128i; 16] = &const { bytemuck::must_cast(ROUND_CONSTANTS) };
    let big_endian = _mm_set_epi64x(0x0c0d_0e0f_0809_0a0b, 0x0405_0607_0001_0203);

    for (pair, blocks) in blocks.as_chunks::<2>().0.iter().enumerate() {
        let mut schedules: [[__m128i; 4]; 2] = cast(*blocks);
        let (mut abef, mut cdgh) = ([start_abef; 2], [start_cdgh; 2]);

        // A macro, so that every index is a constant and the schedules stay in registers.
        macro_rules! four_rounds {
            ($($step:literal)*) => {$(
                for (way, w) in schedules.iter_mut().enumerate() {
                    let [now, next, second, last] = [0, 1, 2, 3].map(|ahead| ($step + ahead) % 4);
                    w[now] = if $step < 4 {
                        _mm_shuffle_epi8(w[now], big_endian)
                    } else {
                        let older = _mm_sha256msg1_epu32(w[now], w[next]);
                        let middle = _mm_alignr_epi8(w[last], w[second], 4);
                        _mm_sha256msg2_epu32(_mm_add_epi32(older, middle), w[last])
                    };
                    let words = _mm_add_epi32(w[now], constants[$step]);
                    cdgh[way] = _mm_sha256rnds2_epu32(cdgh[way], abef[way], words);
                    abef[way] = _mm_sha256rnds2_epu32(abef[way], cdgh[way], _mm_shuffle_epi32(words, 0x0e));
                }
            )*};
        }
        four_rounds!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
        meanwhile(2 * pair);
        meanwhile(2 * pair + 1);

        let columns = |[first, second]: [__m128i; 2], start| -> [[u32; 2]; 4] {
            let (first, second) = (_mm_add_epi32(first, start), _mm_add_epi32(second, start));
            cast([_mm_unpacklo_epi32(first, second), _mm_unpackhi_epi32(first, second)])
        };
        let ([f, e, b, a], [h, g, d, c]) = (columns(abef, start_abef), columns(cdgh, start_cdgh));
        for (seed, words) in seeds.iter_mut().zip([a, b, c, d, e, f, g, h]) {
            seed.0.as_chunks_mut().0[pair] = words;
        }
    }
}

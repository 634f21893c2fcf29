//! SHA-256 on x86's SHA instructions. One message alone waits on each round, so several take turns.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::{Blocks, ROUND_CONSTANTS, State};
use crate::lanes::Seeds;

const WAYS: usize = 4;

#[target_feature(enable = "sha,sse4.1")]
pub fn compress(state: &State, blocks: &Blocks, seeds: &mut Seeds) {
    let [a, b, c, d, e, f, g, h] = *state;
    let (start_abef, start_cdgh): (__m128i, __m128i) = (cast([f, e, b, a]), cast([h, g, d, c]));
    let constants: [__m128i; 16] = cast(ROUND_CONSTANTS);
    let big_endian = _mm_set_epi64x(0x0c0d_0e0f_0809_0a0b, 0x0405_0607_0001_0203);

    for (group, blocks) in blocks.as_chunks::<WAYS>().0.iter().enumerate() {
        let mut schedules: [[__m128i; 4]; WAYS] = cast(*blocks);
        let (mut abef, mut cdgh) = ([start_abef; WAYS], [start_cdgh; WAYS]);

        // A macro, so that every index is a constant and the schedules can stay in registers.
        macro_rules! four_rounds {
            ($($step:literal)*) => {$(
                for way in 0..WAYS {
                    let w = &mut schedules[way];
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

        let ([f, e, b, a], [h, g, d, c]) = (transpose(abef), transpose(cdgh));
        for ((seed, word), &start) in seeds.iter_mut().zip([a, b, c, d, e, f, g, h]).zip(state) {
            seed.0.as_chunks_mut::<WAYS>().0[group] =
                cast(_mm_add_epi32(word, _mm_set1_epi32(start as i32)));
        }
    }
}

#[target_feature(enable = "sse2")]
fn transpose([p, q, r, s]: [__m128i; 4]) -> [__m128i; 4] {
    let (pq_low, pq_high) = (_mm_unpacklo_epi32(p, q), _mm_unpackhi_epi32(p, q));
    let (rs_low, rs_high) = (_mm_unpacklo_epi32(r, s), _mm_unpackhi_epi32(r, s));
    [
        _mm_unpacklo_epi64(pq_low, rs_low),
        _mm_unpackhi_epi64(pq_low, rs_low),
        _mm_unpacklo_epi64(pq_high, rs_high),
        _mm_unpackhi_epi64(pq_high, rs_high),
    ]
}

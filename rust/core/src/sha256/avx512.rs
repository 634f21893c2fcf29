//! SHA-256 of sixteen messages at once, with the state and the schedule in AVX-512's 32 registers.

use std::arch::x86_64::*;
use std::array::from_fn;

use bytemuck::cast;

use super::{Blocks, ROUND_CONSTANTS};
use crate::lanes::{Lanes, Seeds};

// Truth tables, for the instruction that computes any function of three bits.
const XOR: i32 = 0x96;
const CHOICE: i32 = 0xca;
const MAJORITY: i32 = 0xe8;

/// One block in each lane, from that lane's state.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
pub fn compress(states: &Seeds, blocks: &Blocks, seeds: &mut Seeds) {
    let start: [__m512i; 8] = from_fn(|word| cast(states[word].0));
    let mut working = start;
    let mut schedule: [__m512i; 16] = cast([transposed(blocks, 0), transposed(blocks, 1)]);

    // A macro, so that every index is a constant and no array leaves its registers.
    macro_rules! sixteen_rounds {
        ($pass:expr, extend: $extend:literal) => {
            sixteen_rounds!($pass, $extend, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)
        };
        ($pass:expr, $extend:literal, $($t:literal)*) => {$(
            if $extend {
                let back = |steps: usize| schedule[($t + 16 - steps) % 16];
                schedule[$t] = next_word(back(2), back(7), back(15), back(16));
            }
            working = round(working, schedule[$t], ROUND_CONSTANTS[16 * $pass + $t]);
        )*};
    }
    sixteen_rounds!(0, extend: false);
    for pass in 1..4 {
        sixteen_rounds!(pass, extend: true);
    }
    *seeds = from_fn(|word| Lanes(cast(_mm512_add_epi32(working[word], start[word]))));
}

#[inline]
#[target_feature(enable = "avx512f")]
fn round([a, b, c, d, e, f, g, h]: [__m512i; 8], word: __m512i, constant: u32) -> [__m512i; 8] {
    let add = |one, other| _mm512_add_epi32(one, other);
    let s0 = xor(_mm512_ror_epi32(a, 2), _mm512_ror_epi32(a, 13), _mm512_ror_epi32(a, 22));
    let s1 = xor(_mm512_ror_epi32(e, 6), _mm512_ror_epi32(e, 11), _mm512_ror_epi32(e, 25));
    let choice = _mm512_ternarylogic_epi32(e, f, g, CHOICE);
    let majority = _mm512_ternarylogic_epi32(a, b, c, MAJORITY);
    let input = add(word, _mm512_set1_epi32(constant as i32));
    let sum = add(add(add(h, input), choice), s1);
    [add(sum, add(s0, majority)), a, b, c, add(d, sum), e, f, g]
}

/// A word of the schedule, from those 2, 7, 15 and 16 places before it.
#[inline]
#[target_feature(enable = "avx512f")]
fn next_word(w2: __m512i, w7: __m512i, w15: __m512i, w16: __m512i) -> __m512i {
    let s0 = xor(_mm512_ror_epi32(w15, 7), _mm512_ror_epi32(w15, 18), _mm512_srli_epi32(w15, 3));
    let s1 = xor(_mm512_ror_epi32(w2, 17), _mm512_ror_epi32(w2, 19), _mm512_srli_epi32(w2, 10));
    _mm512_add_epi32(_mm512_add_epi32(w16, s0), _mm512_add_epi32(w7, s1))
}

#[inline]
#[target_feature(enable = "avx512f")]
fn xor(a: __m512i, b: __m512i, c: __m512i) -> __m512i {
    _mm512_ternarylogic_epi32(a, b, c, XOR)
}

/// The eight big-endian words in one half of each block, with a block in each lane.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn transposed(blocks: &Blocks, half: usize) -> [__m512i; 8] {
    let part = |lane: usize| -> __m256i { cast(blocks[lane].as_chunks::<32>().0[half]) };
    let row =
        |lane: usize| _mm512_inserti64x4(_mm512_castsi256_si512(part(lane)), part(lane + 8), 1);
    let columns = |first: usize| {
        let (a, b, c, d) = (row(first), row(first + 1), row(first + 2), row(first + 3));
        let (low_ab, low_cd) = (_mm512_unpacklo_epi32(a, b), _mm512_unpacklo_epi32(c, d));
        let (high_ab, high_cd) = (_mm512_unpackhi_epi32(a, b), _mm512_unpackhi_epi32(c, d));
        [
            _mm512_unpacklo_epi64(low_ab, low_cd),
            _mm512_unpackhi_epi64(low_ab, low_cd),
            _mm512_unpacklo_epi64(high_ab, high_cd),
            _mm512_unpackhi_epi64(high_ab, high_cd),
        ]
    };
    let (front, back) = (columns(0), columns(4));
    let picks: [__m512i; 2] = cast([[0u64, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]]);
    let big_endian = _mm512_set4_epi32(0x0c0d_0e0f, 0x0809_0a0b, 0x0405_0607, 0x0001_0203);
    let mut words = [_mm512_setzero_si512(); 8];
    for (index, word) in words.iter_mut().enumerate() {
        let joined = _mm512_permutex2var_epi64(front[index % 4], picks[index / 4], back[index % 4]);
        *word = _mm512_shuffle_epi8(joined, big_endian);
    }
    words
}

//! SHA-256 with one message in each vector lane, for CPUs without SHA instructions.

use std::arch::x86_64::*;
use std::array::from_fn;

use bytemuck::cast;

use super::{Blocks, Messages, ROUND_CONSTANTS, State};
use crate::lanes::{LANES, Lanes, Seeds, seed_at, set_seed};

/// Messages of several blocks, by a function like [`compress`].
#[inline(always)]
pub fn compress_long(
    state: &State,
    messages: &Messages,
    seeds: &mut Seeds,
    compress: impl Fn(&Seeds, &Blocks, &mut Seeds),
) {
    let (mut states, mut blocks) = (in_every_lane(state), [[0; 64]; LANES]);
    for at in 0..messages.iter().map(Vec::len).fold(0, usize::max) / 64 {
        for (block, message) in blocks.iter_mut().zip(messages) {
            if let Some(next) = message.as_chunks().0.get(at) {
                *block = *next;
            }
        }
        let before = states;
        compress(&before, &blocks, &mut states);
        for lane in (0..LANES).filter(|&lane| messages[lane].len() == 64 * (at + 1)) {
            set_seed(seeds, lane, &seed_at(&states, lane));
        }
    }
}

/// One block in each lane, from that lane's state. The compiler vectorises each loop over lanes.
///
/// # Safety
///
/// The CPU must have AVX2.
#[inline(always)]
pub unsafe fn compress(states: &Seeds, blocks: &Blocks, seeds: &mut Seeds) {
    let mut schedule = [Lanes::default(); 64];
    // SAFETY: the caller vouches for AVX2.
    unsafe { transpose(blocks, &mut schedule) };
    for t in 16..64 {
        for lane in 0..LANES {
            let [w2, w7, w15, w16] = [2, 7, 15, 16].map(|back| schedule[t - back].0[lane]);
            let s0 = w15.rotate_right(7) ^ w15.rotate_right(18) ^ (w15 >> 3);
            let s1 = w2.rotate_right(17) ^ w2.rotate_right(19) ^ (w2 >> 10);
            schedule[t].0[lane] = w16.wrapping_add(s0).wrapping_add(w7).wrapping_add(s1);
        }
    }

    *seeds = *states;
    for (words, constants) in
        schedule.as_chunks::<8>().0.iter().zip(ROUND_CONSTANTS.as_chunks::<8>().0)
    {
        for lane in 0..LANES {
            let mut working = seed_at(seeds, lane);
            for (word, constant) in words.iter().zip(constants) {
                working = round(working, word.0[lane].wrapping_add(*constant));
            }
            set_seed(seeds, lane, &working);
        }
    }
    for (seed, start) in seeds.iter_mut().zip(states) {
        seed.0 = from_fn(|lane| seed.0[lane].wrapping_add(start.0[lane]));
    }
}

/// The same state for all lanes.
#[inline(always)]
pub fn in_every_lane(state: &State) -> Seeds {
    from_fn(|word| Lanes([state[word]; LANES]))
}

#[inline(always)]
fn round([a, b, c, d, e, f, g, h]: State, word: u32) -> State {
    let s1 = e.rotate_right(6) ^ e.rotate_right(11) ^ e.rotate_right(25);
    let s0 = a.rotate_right(2) ^ a.rotate_right(13) ^ a.rotate_right(22);
    let (choice, majority) = (g ^ (e & (f ^ g)), b ^ ((a ^ b) & (b ^ c)));
    let sum = h.wrapping_add(word).wrapping_add(choice).wrapping_add(s1);
    [sum.wrapping_add(s0).wrapping_add(majority), a, b, c, d.wrapping_add(sum), e, f, g]
}

/// Puts each block's big-endian words in its lane. Left to itself the compiler gathers, slowly.
#[inline]
#[target_feature(enable = "avx2")]
fn transpose(blocks: &Blocks, schedule: &mut [Lanes; 64]) {
    let swap: __m256i = cast::<[u8; 32], _>(from_fn(|byte| (byte as u8 % 16) ^ 3));
    for (quarter, rows) in schedule[..16].chunks_exact_mut(4).enumerate() {
        for (half, blocks) in blocks.chunks_exact(8).enumerate() {
            let part = |lane: usize| blocks[lane].as_chunks::<16>().0[quarter];
            let [a, b, c, d] = from_fn(|lane| cast([part(lane), part(lane + 4)]));
            let low = [_mm256_unpacklo_epi32(a, b), _mm256_unpacklo_epi32(c, d)];
            let high = [_mm256_unpackhi_epi32(a, b), _mm256_unpackhi_epi32(c, d)];
            let columns = [
                _mm256_unpacklo_epi64(low[0], low[1]),
                _mm256_unpackhi_epi64(low[0], low[1]),
                _mm256_unpacklo_epi64(high[0], high[1]),
                _mm256_unpackhi_epi64(high[0], high[1]),
            ];
            for (row, column) in rows.iter_mut().zip(columns) {
                row.0.as_chunks_mut::<8>().0[half] = cast(_mm256_shuffle_epi8(column, swap));
            }
        }
    }
}

//! SHA-256 with one message in each vector lane, for CPUs without SHA instructions.

use super::{Blocks, ROUND_CONSTANTS, State};
use crate::lanes::{Lanes, Seeds};

#[inline(always)]
pub fn compress(state: &State, blocks: &Blocks, seeds: &mut Seeds) {
    let mut schedule = [Lanes::default(); 64];
    for (lane, block) in blocks.iter().enumerate() {
        for (words, bytes) in schedule.iter_mut().zip(block.as_chunks().0) {
            words.0[lane] = u32::from_be_bytes(*bytes);
        }
    }
    for t in 16..64 {
        let s0 = schedule[t - 15].map(|x| x.rotate_right(7) ^ x.rotate_right(18) ^ (x >> 3));
        let s1 = schedule[t - 2].map(|x| x.rotate_right(17) ^ x.rotate_right(19) ^ (x >> 10));
        schedule[t] = schedule[t - 16] + s0 + schedule[t - 7] + s1;
    }

    let [mut a, mut b, mut c, mut d, mut e, mut f, mut g, mut h] = state.map(Lanes::splat);
    for (&word, constant) in schedule.iter().zip(ROUND_CONSTANTS) {
        let s1 = e.map(|x| x.rotate_right(6) ^ x.rotate_right(11) ^ x.rotate_right(25));
        let s0 = a.map(|x| x.rotate_right(2) ^ x.rotate_right(13) ^ x.rotate_right(22));
        let choice = g ^ (e & (f ^ g));
        let majority = b ^ ((a ^ b) & (b ^ c));
        let sum = h + word + constant + choice + s1;
        (h, g, f, e, d, c, b, a) = (g, f, e, d + sum, c, b, a, sum + s0 + majority);
    }
    for ((seed, word), &start) in seeds.iter_mut().zip([a, b, c, d, e, f, g, h]).zip(state) {
        *seed = word + start;
    }
}

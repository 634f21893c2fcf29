//! SHA-256 with one message in each vector lane, for CPUs without SHA instructions.

use super::{Blocks, ROUND_CONSTANTS, State};
use crate::lanes::{LANES, Lanes, Seeds, seed_at, set_seed};

/// Each loop over the lanes is one that the compiler vectorises.
#[inline(always)]
pub fn compress(state: &State, blocks: &Blocks, seeds: &mut Seeds) {
    let mut schedule = [Lanes::default(); 64];
    for (lane, block) in blocks.iter().enumerate() {
        for (words, bytes) in schedule.iter_mut().zip(block.as_chunks().0) {
            words.0[lane] = u32::from_be_bytes(*bytes);
        }
    }
    for t in 16..64 {
        for lane in 0..LANES {
            let [w2, w7, w15, w16] = [2, 7, 15, 16].map(|back| schedule[t - back].0[lane]);
            let s0 = w15.rotate_right(7) ^ w15.rotate_right(18) ^ (w15 >> 3);
            let s1 = w2.rotate_right(17) ^ w2.rotate_right(19) ^ (w2 >> 10);
            schedule[t].0[lane] = w16.wrapping_add(s0).wrapping_add(w7).wrapping_add(s1);
        }
    }

    *seeds = state.map(|word| Lanes([word; LANES]));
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
    for (seed, &start) in seeds.iter_mut().zip(state) {
        seed.0 = seed.0.map(|word| word.wrapping_add(start));
    }
}

#[inline(always)]
fn round([a, b, c, d, e, f, g, h]: State, word: u32) -> State {
    let s1 = e.rotate_right(6) ^ e.rotate_right(11) ^ e.rotate_right(25);
    let s0 = a.rotate_right(2) ^ a.rotate_right(13) ^ a.rotate_right(22);
    let (choice, majority) = (g ^ (e & (f ^ g)), b ^ ((a ^ b) & (b ^ c)));
    let sum = h.wrapping_add(word).wrapping_add(choice).wrapping_add(s1);
    [sum.wrapping_add(s0).wrapping_add(majority), a, b, c, d.wrapping_add(sum), e, f, g]
}

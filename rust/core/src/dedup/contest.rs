//! Finds repeats with a table that is never cleared, and with no branch for most positions.
//!
//! Every position claims a slot by its quick hash, and the earliest claim wins. A winner is the
//! first of its kind, and a loser that equals its winner is a repeat. The few other losers play
//! again among themselves.

use super::Stretch;
use crate::lanes::LANES;

/// A table of this many slots stays in cache.
const CACHED_SLOTS: usize = 1 << 16;

#[derive(Default)]
pub struct Contest {
    slots: Vec<u32>,
    losers: Vec<u32>,
}

impl Contest {
    /// Sets the bit of each position whose n-gram has occurred before, in a whole document.
    #[inline(never)]
    pub fn drop_repeats(&mut self, document: Stretch, dropped: &mut [u16]) {
        let (hashes, losers) = (document.hashes, &mut self.losers);
        let size = (8 * hashes.len()).min(CACHED_SLOTS).next_power_of_two();
        if self.slots.len() < size {
            self.slots = vec![0; size];
        }
        let slots = &mut self.slots[..size];
        first_round(hashes, slots, losers);
        let slot = |position: u32| hashes[position as usize] as usize & (size - 1);
        while !losers.is_empty() {
            let mut left = 0;
            for index in 0..losers.len() {
                let loser = losers[index] as usize;
                let winner = slots[slot(losers[index])] as usize;
                let is_same = document.has_same_ngram(winner, loser);
                dropped[loser / LANES] |= u16::from(is_same & (winner != loser)) << (loser % LANES);
                losers[left] = loser as u32;
                left += usize::from(!is_same);
            }
            losers.truncate(left);
            losers.iter().rev().for_each(|&loser| slots[slot(loser)] = loser);
        }
    }
}

/// Lets all positions claim their slots, and lists those that lost.
#[inline(never)]
fn first_round(hashes: &[u32], slots: &mut [u32], losers: &mut Vec<u32>) {
    assert!(!slots.is_empty(), "knowing this spares the loops their bounds checks");
    let mask = slots.len() - 1;
    for (position, &hash) in hashes.iter().enumerate().rev() {
        slots[hash as usize & mask] = position as u32;
    }
    losers.resize(hashes.len(), 0);
    let (listed, mut count) = (&mut losers[..], 0);
    for (position, &hash) in (0..).zip(hashes) {
        listed[count] = position;
        count += usize::from(slots[hash as usize & mask] != position);
    }
    losers.truncate(count);
}

//! Numbers stored under quick hashes, by open addressing.

use std::hint::black_box;

/// A slot holds a number plus one, under as many top bits of its hash as fit.
#[derive(Default)]
pub struct Table {
    slots: Vec<u32>,
    number_mask: u32,
}

impl Table {
    /// Empties it, and makes room for the numbers below `count`.
    pub fn reset(&mut self, count: usize) {
        self.slots.clear();
        self.slots.resize((2 * count).next_power_of_two(), 0);
        self.number_mask = ((count + 1).next_power_of_two() - 1) as u32;
    }

    /// Loads with no branch between them overlap their cache misses; probes cannot.
    #[inline(always)]
    pub fn warm(&self, hashes: &[u32]) {
        let slot = |hash: &u32| self.slots[*hash as usize & (self.slots.len() - 1)];
        black_box(hashes.iter().fold(0, |all, hash| all | slot(hash)));
    }

    /// The free slot for this hash, or nothing if `is_same` accepts a number that is there.
    #[inline(always)]
    pub fn vacancy(&self, hash: u32, is_same: impl Fn(usize) -> bool) -> Option<usize> {
        let mut slot = hash as usize;
        loop {
            slot &= self.slots.len() - 1;
            let entry = self.slots[slot];
            if entry == 0 {
                return Some(slot);
            }
            let shares_hash = (entry ^ hash) <= self.number_mask;
            if shares_hash && is_same((entry & self.number_mask) as usize - 1) {
                return None;
            }
            slot += 1;
        }
    }

    /// Stores a number unless `is_same` accepts one that is there, and says whether it did.
    #[inline(always)]
    pub fn insert(&mut self, hash: u32, number: usize, is_same: impl Fn(usize) -> bool) -> bool {
        let Some(slot) = self.vacancy(hash, is_same) else { return false };
        self.slots[slot] = hash & !self.number_mask | (number as u32 + 1);
        true
    }
}

//! A fixed set of n-grams to leave out of every document.

use super::quick_hash::QuickHashes;
use crate::Ragged;

/// A background's n-grams, found by their quick hashes.
pub struct NgramSet {
    /// Rows of `width`: an n-gram's length, then its ids.
    rows: Vec<u32>,
    width: usize,
    /// Open addressing. A slot holds a row's number plus one, under as much of its hash as fits.
    slots: Vec<u32>,
    row_mask: u32,
    /// A word for each member, with two bits set for each member's hash. Few others pass it.
    sieve: Vec<u32>,
}

impl NgramSet {
    /// One n-gram a row.
    pub fn new(ngrams: Ragged<u32>) -> Self {
        let count = ngrams.count().max(1);
        let mut set = Self {
            rows: Vec::new(),
            width: 1 + ngrams.rows().map(<[u32]>::len).max().unwrap_or(0),
            slots: vec![0; (2 * count).next_power_of_two()],
            row_mask: ((count + 1).next_power_of_two() - 1) as u32,
            sieve: vec![0; count],
        };
        let mut hashes = QuickHashes::default();
        for (number, ids) in (1..).zip(ngrams.rows().filter(|ids| !ids.is_empty())) {
            set.rows.push(ids.len() as u32);
            set.rows.extend(ids);
            set.rows.resize(number as usize * set.width, 0);
            let hash = hashes.of(ids, ids.len())[ids.len() - 1];
            let slot = set.slot_for(ids, hash);
            set.slots[slot] = hash & !set.row_mask | number;
            let (word, bits) = set.sieve_place(hash);
            set.sieve[word] |= bits;
        }
        set
    }

    /// True of every member's hash, and of few others. It takes no branch.
    #[inline(always)]
    pub(super) fn may_contain(&self, hash: u32) -> bool {
        let (word, bits) = self.sieve_place(hash);
        self.sieve[word] & bits == bits
    }

    pub(super) fn contains(&self, ngram: &[u32], hash: u32) -> bool {
        self.slots[self.slot_for(ngram, hash)] != 0
    }

    #[inline(always)]
    fn sieve_place(&self, hash: u32) -> (usize, u32) {
        let word = (u64::from(hash) * self.sieve.len() as u64) >> 32;
        (word as usize, 1 << (hash % 32) | 1 << (hash / 32 % 32))
    }

    /// The slot that holds this n-gram, or else the free one where it belongs.
    fn slot_for(&self, ngram: &[u32], hash: u32) -> usize {
        let is_it = |entry: u32| {
            let row = &self.rows[((entry & self.row_mask) as usize - 1) * self.width..];
            super::is_same(&row[1..][..row[0] as usize], ngram)
        };
        let mut slot = hash as usize;
        loop {
            slot &= self.slots.len() - 1;
            let entry = self.slots[slot];
            if entry == 0 || ((entry ^ hash) <= self.row_mask && is_it(entry)) {
                return slot;
            }
            slot += 1;
        }
    }
}

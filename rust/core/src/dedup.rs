//! Finds a document's distinct n-grams before any is hashed. Equal seeds are equal n-grams, so
//! comparing ids gives the same answer, once for all keys.

use std::hash::{BuildHasher, RandomState};
use std::hint::black_box;
use std::ops::Range;
use std::sync::LazyLock;

use crate::Ragged;

/// Random, so that no document can be built to collide. Results do not depend on it.
static BASE: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(0) << 3 | 5);
/// Tables up to this many slots stay in cache, and can afford to be nearly empty.
const CACHED_SLOTS: usize = 1 << 16;

/// The up to `n` ids that end at `last`.
#[inline(always)]
fn ngram(ids: &[u32], last: usize, n: usize) -> &[u32] {
    &ids[(last + 1).saturating_sub(n)..=last]
}

/// A polynomial hash of a sliding window.
#[derive(Clone, Copy, Default)]
struct Rolling {
    sum: u64,
    base: u64,
    leaving_weight: u64,
}

impl Rolling {
    fn new(n: usize) -> Self {
        Self { sum: 0, base: *BASE, leaving_weight: BASE.wrapping_pow(n as u32) }
    }

    #[inline(always)]
    fn slide(&mut self, entering: u32, leaving: Option<&u32>) -> u64 {
        let left = leaving.map_or(0, |&id| (u64::from(id) + 1).wrapping_mul(self.leaving_weight));
        let change = (u64::from(entering) + 1).wrapping_sub(left);
        self.sum = self.sum.wrapping_add(change).wrapping_mul(self.base);
        (self.sum ^ self.sum >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

/// Open addressing. A slot holds an index plus one, under as many bits of its hash as fit.
#[derive(Default)]
struct Table {
    slots: Vec<u32>,
    shift: u32,
    index_mask: u32,
}

impl Table {
    fn reset(&mut self, entries: usize) {
        let slots = (16 * entries).min(CACHED_SLOTS).max(2 * entries).max(2).next_power_of_two();
        self.slots.clear();
        self.slots.resize(slots, 0);
        self.shift = 64 - slots.trailing_zeros();
        self.index_mask = ((entries + 1).next_power_of_two() - 1) as u32;
    }

    /// The free slot for this hash, or nothing if `is_same` accepts an index already there.
    #[inline(always)]
    fn vacancy(&self, hash: u64, is_same: impl Fn(usize) -> bool) -> Option<usize> {
        let mut slot = (hash >> self.shift) as usize;
        loop {
            let entry = self.slots[slot];
            if entry == 0 {
                return Some(slot);
            }
            if (entry ^ hash as u32) & !self.index_mask == 0
                && is_same((entry & self.index_mask) as usize - 1)
            {
                return None;
            }
            slot = (slot + 1) & (self.slots.len() - 1);
        }
    }

    #[inline(always)]
    fn insert(&mut self, hash: u64, index: usize, is_same: impl Fn(usize) -> bool) -> bool {
        let Some(slot) = self.vacancy(hash, is_same) else { return false };
        self.slots[slot] = hash as u32 & !self.index_mask | (index as u32 + 1);
        true
    }

    /// Loads with no branch between them overlap their cache misses; probes cannot.
    #[inline(always)]
    fn warm(&self, hashes: &[u64]) {
        if self.slots.len() > CACHED_SLOTS {
            black_box(
                hashes.iter().fold(0, |all, hash| all | self.slots[(hash >> self.shift) as usize]),
            );
        }
    }
}

/// A fixed set of n-grams to leave out of every document.
pub struct NgramSet {
    ngrams: Vec<Box<[u32]>>,
    table: Table,
}

impl NgramSet {
    /// One n-gram a row.
    pub fn new(rows: Ragged<u32>) -> Self {
        let ngrams: Vec<Box<[u32]>> = rows.rows().map(Box::from).collect();
        let mut table = Table::default();
        table.reset(2 * ngrams.len());
        for (index, ids) in ngrams.iter().enumerate() {
            let mut rolling = Rolling::new(ids.len());
            let hash = ids.iter().fold(0, |_, &id| rolling.slide(id, None));
            table.insert(hash, index, |other| ngrams[other] == *ids);
        }
        Self { ngrams, table }
    }

    #[inline(always)]
    fn contains(&self, hash: u64, ids: &[u32]) -> bool {
        self.table.vacancy(hash, |index| *self.ngrams[index] == *ids).is_none()
    }
}

/// The n-grams of one document that have been seen so far.
#[derive(Default)]
pub struct Seen {
    n: usize,
    table: Table,
    rolling: Rolling,
    hashes: Vec<u64>,
    fresh: Vec<u32>,
}

impl Seen {
    /// Forgets everything, and makes room for a document of this length.
    pub fn start(&mut self, length: usize, n: usize) {
        self.n = n;
        self.rolling = Rolling::new(n);
        self.table.reset(length);
    }

    /// The positions in `range` at which a new n-gram ends. Ranges must follow on from 0.
    #[inline(always)]
    pub fn fresh(
        &mut self,
        ids: &[u32],
        range: Range<usize>,
        ignored: Option<&NgramSet>,
    ) -> &mut [u32] {
        let (n, mut rolling) = (self.n, self.rolling);
        self.hashes.clear();
        self.hashes
            .extend(range.clone().map(|at| rolling.slide(ids[at], ids.get(at.wrapping_sub(n)))));
        self.rolling = rolling;
        self.table.warm(&self.hashes);

        self.fresh.resize(range.len(), 0);
        let mut count = 0;
        for (last, &hash) in range.clone().zip(&self.hashes) {
            if self.table.insert(hash, last, |other| ngram(ids, other, n) == ngram(ids, last, n)) {
                self.fresh[count] = last as u32;
                count += 1;
            }
        }
        self.fresh.truncate(count);
        if let Some(set) = ignored {
            set.table.warm(&self.hashes);
            let hash_at = |last: usize| self.hashes[last - range.start];
            self.fresh.retain(|&last| {
                !set.contains(hash_at(last as usize), ngram(ids, last as usize, n))
            });
        }
        &mut self.fresh
    }
}

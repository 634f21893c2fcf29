//! Finds a document's distinct n-grams before any is hashed. Equal seeds are equal n-grams, so
//! comparing ids gives the same answer, once for all keys.

mod contest;
mod ngram_set;
mod quick_hash;
mod table;

use std::array::from_fn;
use std::ops::Range;

use crate::lanes::LANES;
use contest::Contest;
pub use ngram_set::NgramSet;
use quick_hash::QuickHashes;
use table::Table;

/// So many positions are taken at a time. A document that has more outgrows the cache, where a
/// [`Contest`] would miss twice for each position and a [`Table`] misses once.
const STRETCH: usize = 1 << 14;

/// The positions of one document at which a new n-gram ends.
#[derive(Default)]
pub struct Distinct {
    hashes: QuickHashes,
    contest: Contest,
    table: Table,
    /// A bit for each position, set if it does not count.
    dropped: Vec<u16>,
}

impl Distinct {
    /// Forgets the last document, and goes through this one. The `ignored` are never new.
    #[inline(always)]
    pub fn find(&mut self, ids: &[u32], n: usize, ignored: Option<&NgramSet>) {
        self.dropped.clear();
        self.dropped.resize(ids.len().div_ceil(LANES), 0);
        for start in (0..ids.len()).step_by(STRETCH) {
            let (context, end) = (start.min(n - 1), ids.len().min(start + STRETCH));
            let hashes = &self.hashes.of(&ids[start - context..end], n)[context..];
            let stretch = Stretch { ids, n, start, hashes };
            let dropped = &mut self.dropped[start / LANES..];
            if ids.len() <= STRETCH {
                self.contest.drop_repeats(stretch, dropped);
            } else {
                drop_repeats(&mut self.table, stretch, dropped);
            }
            if let Some(set) = ignored {
                drop_members(set, stretch, dropped);
            }
        }
    }

    /// Appends those in a range that starts at a multiple of [`LANES`], numbered from `origin`.
    #[inline(always)]
    pub fn list(&self, range: Range<usize>, origin: u32, positions: &mut Vec<u32>) {
        let end = origin + range.len() as u32;
        for (first, &dropped) in
            (origin..end).step_by(LANES).zip(&self.dropped[range.start / LANES..])
        {
            let left = (end - first).min(LANES as u32);
            let mut kept = !dropped & u16::MAX >> (LANES as u32 - left);
            let count = positions.len() + kept.count_ones() as usize;
            // A whole group is stored and then cut short, which takes no loop of unknown length.
            let listed: [u32; LANES] = match dropped {
                0 => from_fn(|lane| first + lane as u32),
                _ => from_fn(|_| first + take_lowest(&mut kept)),
            };
            positions.extend_from_slice(&listed);
            positions.truncate(count);
        }
    }
}

/// A whole document's ids, and the quick hashes of some positions from `start` on.
#[derive(Clone, Copy)]
struct Stretch<'a> {
    ids: &'a [u32],
    n: usize,
    start: usize,
    hashes: &'a [u32],
}

impl Stretch<'_> {
    /// Whether two positions end the same n-gram. No branch depends on the answer.
    #[inline(always)]
    fn has_same_ngram(&self, earlier: usize, later: usize) -> bool {
        let Some(first) = (earlier + 1).checked_sub(self.n) else { return earlier == later };
        is_same(&self.ids[first..][..self.n], &self.ids[later + 1 - self.n..][..self.n])
    }

    /// The up to `n` ids that end at `last`.
    fn ngram(&self, last: usize) -> &[u32] {
        &self.ids[(last + 1).saturating_sub(self.n)..last + 1]
    }
}

/// The table holds the first positions of the n-grams before the stretch.
#[inline(never)]
fn drop_repeats(table: &mut Table, stretch: Stretch, dropped: &mut [u16]) {
    const WARMED: usize = 1024;
    if stretch.start == 0 {
        table.reset(stretch.ids.len());
    }
    for (first, hashes) in (0..).step_by(WARMED).zip(stretch.hashes.chunks(WARMED)) {
        table.warm(hashes);
        for (index, &hash) in (first..).zip(hashes) {
            let last = stretch.start + index;
            if !table.insert(hash, last, |earlier| stretch.has_same_ngram(earlier, last)) {
                dropped[index / LANES] |= 1 << (index % LANES);
            }
        }
    }
}

#[inline(never)]
fn drop_members(set: &NgramSet, stretch: Stretch, dropped: &mut [u16]) {
    for (group, (hashes, dropped)) in stretch.hashes.chunks(LANES).zip(dropped).enumerate() {
        let sifted = |all: u16, &hash: &u32| all << 1 | u16::from(set.may_contain(hash));
        let mut suspects = hashes.iter().rfold(0, sifted) & !*dropped;
        while suspects != 0 {
            let lane = take_lowest(&mut suspects) as usize;
            let is_member =
                set.contains(stretch.ngram(stretch.start + group * LANES + lane), hashes[lane]);
            *dropped |= u16::from(is_member) << lane;
        }
    }
}

#[inline(always)]
fn take_lowest(bits: &mut u16) -> u32 {
    let lane = bits.trailing_zeros();
    *bits &= bits.wrapping_sub(1);
    lane
}

/// For a few ids, this beats the call to `memcmp` that `==` makes.
#[inline(always)]
fn is_same(one: &[u32], other: &[u32]) -> bool {
    let ((fours, rest), (other_fours, other_rest)) = (one.as_chunks::<4>(), other.as_chunks::<4>());
    let mut is_same = one.len() == other.len();
    fours.iter().zip(other_fours).for_each(|(a, b)| is_same &= a == b);
    rest.iter().zip(other_rest).for_each(|(a, b)| is_same &= a == b);
    is_same
}

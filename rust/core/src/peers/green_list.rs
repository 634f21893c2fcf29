//! transformers' green-list watermark: how many tokens are in the start of a seeded `randperm`.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use rand_mt::Mt;

use super::Windows;
use crate::{Invalid, Scorer, require};

const TABLE_SIZE: usize = 1_000_003;

/// How a window seeds its green list.
pub enum Seeding {
    /// By the token before the target. `key` is reduced modulo 2^64 - 1.
    LeftHash {
        /// The hashing key.
        key: u64,
        /// The most memory that cached lists may take.
        cache_bytes: usize,
    },
    /// By the whole window, target included.
    SelfHash {
        /// The hashing key.
        key: i64,
    },
}

enum Lists {
    /// A bit set for each previous token. The first to appear are kept, and in text those are
    /// the common ones.
    Left {
        key: u64,
        cache: Vec<OnceLock<Box<[u64]>>>,
        room: AtomicUsize,
    },
    Own {
        key: i64,
        table: Vec<u32>,
    },
}

/// Settings, and the lists computed so far.
pub struct GreenList {
    shuffle: Shuffle,
    lists: Lists,
    window: usize,
    distinct: bool,
}

impl GreenList {
    /// `window` counts the target. With `distinct`, a repeated window counts once.
    pub fn new(
        seeding: Seeding,
        vocabulary: usize,
        green: usize,
        window: usize,
        distinct: bool,
    ) -> Result<Self, Invalid> {
        require(
            (1..=1 << 24).contains(&vocabulary) && green <= vocabulary,
            "the vocabulary size is out of range",
        )?;
        let shortest = if matches!(seeding, Seeding::LeftHash { .. }) { 2 } else { 1 };
        require((shortest..=1 << 17).contains(&window), "the context width is out of range")?;
        let lists = match seeding {
            Seeding::LeftHash { key, cache_bytes } => Lists::Left {
                key,
                cache: vec![OnceLock::new(); vocabulary],
                room: AtomicUsize::new(cache_bytes / (8 * vocabulary.div_ceil(64))),
            },
            Seeding::SelfHash { key } => {
                Lists::Own { key, table: Shuffle::new(TABLE_SIZE, TABLE_SIZE).start(key as u32) }
            }
        };
        Ok(Self { shuffle: Shuffle::new(vocabulary, green), lists, window, distinct })
    }

    fn is_green(&self, window: &[u32]) -> bool {
        let target = window[window.len() - 1];
        let seed = match &self.lists {
            Lists::Left { key, cache, room } => {
                let previous = window[window.len() - 2];
                let seed =
                    || (u128::from(*key) * u128::from(previous) % u128::from(u64::MAX)) as u32;
                let claim = || {
                    room.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |n| n.checked_sub(1))
                };
                if let Some(slot) = cache.get(previous as usize) {
                    // Computed outside the lock, so that a fork never inherits it held for long.
                    if slot.get().is_none() && claim().is_ok() {
                        let _ = slot.set(self.shuffle.start_bits(seed()));
                    }
                    if let Some(bits) = slot.get() {
                        return bits
                            .get(target as usize / 64)
                            .is_some_and(|word| word >> (target % 64) & 1 == 1);
                    }
                }
                seed()
            }
            Lists::Own { key, table } => {
                let salt = |token: u32| i64::from(table[token as usize % TABLE_SIZE]) + 1;
                let products =
                    window.iter().map(|&token| key.wrapping_mul(salt(token) * salt(target)));
                let least = products.fold(i64::MAX, i64::min);
                // Modulo 2^64 - 1, a negative number is one less than its bits say.
                (least as u32).wrapping_sub(u32::from(least < 0))
            }
        };
        self.shuffle.starts_with(seed, target)
    }
}

impl Scorer for GreenList {
    type Scratch = Windows;

    fn score(&self, ids: &[u32], windows: &mut Windows, totals: &mut [f64]) -> usize {
        let lasts = windows.lasts(ids, self.window, self.distinct);
        let is_green =
            |&&last: &&u32| self.is_green(&ids[last as usize + 1 - self.window..=last as usize]);
        totals[0] = lasts.iter().filter(is_green).count() as f64;
        lasts.len()
    }
}

/// The first steps of torch's CPU `randperm`, a forward Fisher-Yates shuffle on MT19937.
struct Shuffle {
    size: u32,
    /// 2^64 over each step's divisor, which turns its remainder into two products.
    reciprocals: Vec<u64>,
}

impl Shuffle {
    fn new(size: usize, steps: usize) -> Self {
        let reciprocals = (0..steps).map(|step| (u64::MAX / (size - step) as u64).wrapping_add(1));
        Self { size: size as u32, reciprocals: reciprocals.collect() }
    }

    fn swaps(&self, seed: u32) -> impl Iterator<Item = (u32, u32)> {
        let mut twister = Mt::new(seed);
        self.reciprocals.iter().zip(0..).map(move |(reciprocal, step)| {
            let fraction = reciprocal.wrapping_mul(twister.next_u32().into());
            (step, step + ((u128::from(fraction) * u128::from(self.size - step)) >> 64) as u32)
        })
    }

    fn start(&self, seed: u32) -> Vec<u32> {
        let mut order: Vec<u32> = (0..self.size).collect();
        self.swaps(seed).for_each(|(step, other)| order.swap(step as usize, other as usize));
        order.truncate(self.reciprocals.len());
        order
    }

    fn start_bits(&self, seed: u32) -> Box<[u64]> {
        let mut bits = vec![0; self.size.div_ceil(64) as usize];
        self.start(seed).iter().for_each(|&token| bits[token as usize / 64] |= 1 << (token % 64));
        bits.into()
    }

    /// Follows the one token through the swaps, which needs no array.
    fn starts_with(&self, seed: u32, mut position: u32) -> bool {
        self.swaps(seed).any(|(step, other)| {
            let is_placed = other == position;
            if step == position {
                position = other;
            }
            is_placed
        })
    }
}

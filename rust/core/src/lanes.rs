//! Sixteen words that move in step. Plain loops over them compile to vector instructions.

use std::array::from_fn;
use std::ops::{Add, BitAnd, BitXor, Mul, Shr, Sub};

/// How many n-grams are hashed and drawn together.
pub const LANES: usize = 16;

/// One 32-bit word of each of [`LANES`] independent computations. Arithmetic wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(align(64))]
pub struct Lanes(pub [u32; LANES]);

/// [`LANES`] digests: `seeds[word].0[lane]`, most significant word first.
pub type Seeds = [Lanes; 8];

impl Lanes {
    #[inline(always)]
    pub fn splat(word: u32) -> Self {
        Self([word; LANES])
    }

    #[inline(always)]
    pub fn map(self, f: impl Fn(u32) -> u32) -> Self {
        self.zip(self, |word, _| f(word))
    }

    #[inline(always)]
    pub fn zip(mut self, other: Self, f: impl Fn(u32, u32) -> u32) -> Self {
        for lane in 0..LANES {
            self.0[lane] = f(self.0[lane], other.0[lane]);
        }
        self
    }
}

macro_rules! lanewise {
    ($($operator:ident $method:ident $scalar:expr;)*) => {$(
        impl $operator for Lanes {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.zip(other, $scalar)
            }
        }
        impl $operator<u32> for Lanes {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: u32) -> Self {
                self.zip(Self::splat(other), $scalar)
            }
        }
    )*};
}

lanewise! {
    Add add u32::wrapping_add;
    Sub sub u32::wrapping_sub;
    Mul mul u32::wrapping_mul;
    Shr shr u32::wrapping_shr;
    BitXor bitxor u32::bitxor;
    BitAnd bitand u32::bitand;
}

/// The digest in one lane.
#[inline(always)]
pub fn seed_at(seeds: &Seeds, lane: usize) -> [u32; 8] {
    from_fn(|word| seeds[word].0[lane])
}

/// Puts a digest in one lane.
pub fn set_seed(seeds: &mut Seeds, lane: usize, seed: &[u32; 8]) {
    for (lanes, &word) in seeds.iter_mut().zip(seed) {
        lanes.0[lane] = word;
    }
}

//! A seed's uniform draw: NumPy's SeedSequence, then the first output of PCG64.

use crate::Kernel;
use crate::lanes::{LANES, Lanes, Seeds, seed_at, set_seed};

const PCG_MULTIPLIER: u128 = 0x2360_ed05_1fc6_5da4_4385_df64_9fcc_f645;
// Seeding PCG64 and stepping it once is linear in its state and its increment.
const STATE_FACTOR: u128 = PCG_MULTIPLIER.wrapping_mul(PCG_MULTIPLIER);
const INCREMENT_FACTOR: u128 = STATE_FACTOR.wrapping_add(PCG_MULTIPLIER + 1);

/// The draw of each seed, given most significant word first.
pub fn draws(kernel: Kernel, seeds: &[[u32; 8]]) -> Vec<f64> {
    let mut all = Vec::with_capacity(seeds.len());
    for group in seeds.chunks(LANES) {
        let mut lanes = [Lanes::splat(1); 8];
        for (lane, seed) in group.iter().enumerate() {
            set_seed(&mut lanes, lane, seed);
        }
        all.extend(&draw_lanes(kernel, &lanes)[..group.len()]);
    }
    all
}

pub fn draw_lanes(kernel: Kernel, seeds: &Seeds) -> [f64; LANES] {
    kernel.vectorise(
        #[inline(always)]
        || {
            let mut draws = draw_with(seeds, 8);
            if seeds[0].0.contains(&0) {
                redraw_short_seeds(seeds, &mut draws);
            }
            draws
        },
    )
}

/// SeedSequence never sees the leading zero words of an integer: one digest in 2^32 has one.
#[cold]
fn redraw_short_seeds(seeds: &Seeds, draws: &mut [f64; LANES]) {
    for (lane, draw) in draws.iter_mut().enumerate() {
        let zeros = seed_at(seeds, lane).iter().take_while(|&&word| word == 0).count();
        if zeros > 0 {
            *draw = draw_with(seeds, 8 - zeros)[lane];
        }
    }
}

/// SeedSequence's hash, whose constant changes at every use.
struct Hasher {
    constant: u32,
    multiplier: u32,
}

impl Hasher {
    #[inline(always)]
    fn hash(&mut self, value: Lanes) -> Lanes {
        let before = self.constant;
        self.constant = before.wrapping_mul(self.multiplier);
        let product = (value ^ before) * self.constant;
        product ^ (product >> 16)
    }

    #[inline(always)]
    fn mix(&mut self, into: &mut Lanes, value: Lanes) {
        let mixed = *into * 0xca01_f9dd - self.hash(value) * 0x4973_f715;
        *into = mixed ^ (mixed >> 16);
    }

    #[inline(always)]
    fn mix_all<const N: usize>(&mut self, pool: [&mut Lanes; N], value: Lanes) {
        for word in pool {
            self.mix(word, value);
        }
    }
}

#[inline(always)]
fn draw_with(seeds: &Seeds, words: usize) -> [f64; LANES] {
    let mut hasher = Hasher { constant: 0x43b0_d7e5, multiplier: 0x931e_8875 };
    let (mut a, mut b) = (hasher.hash(seeds[7]), hasher.hash(seeds[6]));
    let (mut c, mut d) = (hasher.hash(seeds[5]), hasher.hash(seeds[4]));
    hasher.mix_all([&mut b, &mut c, &mut d], a);
    hasher.mix_all([&mut a, &mut c, &mut d], b);
    hasher.mix_all([&mut a, &mut b, &mut d], c);
    hasher.mix_all([&mut a, &mut b, &mut c], d);
    for word in 4..words {
        hasher.mix_all([&mut a, &mut b, &mut c, &mut d], seeds[7 - word]);
    }

    let mut hasher = Hasher { constant: 0x8b51_f9dd, multiplier: 0x58f3_8ded };
    let state = [hasher.hash(a), hasher.hash(b), hasher.hash(c), hasher.hash(d)];
    let stream = [hasher.hash(a), hasher.hash(b), hasher.hash(c), hasher.hash(d)];

    let mut draws = [0.0; LANES];
    for (lane, draw) in draws.iter_mut().enumerate() {
        let wide = |words: &[Lanes; 4]| {
            let word = |index: usize| u128::from(words[index].0[lane]);
            word(1) << 96 | word(0) << 64 | word(3) << 32 | word(2)
        };
        let increment = wide(&stream) << 1 | 1;
        let stepped = wide(&state)
            .wrapping_mul(STATE_FACTOR)
            .wrapping_add(increment.wrapping_mul(INCREMENT_FACTOR));
        let output =
            ((stepped >> 64) as u64 ^ stepped as u64).rotate_right((stepped >> 122) as u32);
        *draw = (output >> 11) as i64 as f64 / (1u64 << 53) as f64;
    }
    draws
}

//! An n-gram's seed: SHA-256 of the key in decimal, then `(`, the ids and `)`.

use sha2::block_api::compress256;

use crate::Kernel;
use crate::decimal::Decimal;
use crate::lanes::{LANES, Seeds, set_seed};
use crate::sha256::{Block, Blocks, INITIAL, State};

/// A padded last block, but for a gap of one length where the ids go.
#[repr(align(64))]
struct Frame {
    around: Block,
    gap: Block,
}

/// A key, with everything that can be computed before an n-gram is known.
pub struct Key {
    /// The state after the key's whole blocks.
    state: State,
    hashed: usize,
    /// The rest of the key, and the opening bracket.
    opening: Vec<u8>,
    /// One for each length of printed ids that leaves the message a single block.
    frames: Vec<Frame>,
}

impl Key {
    pub fn new(decimal: &str) -> Self {
        let (whole, rest) = decimal.as_bytes().as_chunks();
        let mut state = INITIAL;
        compress256(&mut state, whole);
        let mut key = Self {
            state,
            hashed: whole.len() * 64,
            opening: [rest, b"("].concat(),
            frames: Vec::new(),
        };
        let mut message = Vec::new();
        for length in 0..64 {
            key.pad(&[0; 64][..length], &mut message);
            let Ok(around) = message[..].try_into() else { break };
            let mut gap = [0; 64];
            gap[key.opening.len()..][..length].fill(0xff);
            key.frames.push(Frame { around, gap });
        }
        key
    }

    fn pad(&self, ids: &[u8], message: &mut Vec<u8>) {
        let length = self.opening.len() + ids.len() + ")".len();
        message.clear();
        for part in [&self.opening, ids, b")\x80"] {
            message.extend_from_slice(part);
        }
        message.resize((length + 9).next_multiple_of(64) - 8, 0);
        message.extend_from_slice(&(8 * (self.hashed + length) as u64).to_be_bytes());
    }
}

/// Buffers for hashing.
#[repr(align(64))]
pub struct Hasher {
    blocks: Blocks,
    seeds: Seeds,
    message: Vec<u8>,
}

impl Default for Hasher {
    fn default() -> Self {
        Self { blocks: [[0; 64]; LANES], seeds: Seeds::default(), message: Vec::new() }
    }
}

impl Hasher {
    /// The seeds of up to [`LANES`] n-grams, each named by its last position in `printed`.
    #[inline(always)]
    pub fn seeds(
        &mut self,
        kernel: Kernel,
        key: &Key,
        printed: &Decimal,
        n: usize,
        lasts: &[u32],
    ) -> &Seeds {
        let mut too_long = 0u32;
        for (lane, (block, &last)) in self.blocks.iter_mut().zip(lasts).enumerate() {
            let ids = printed.ngram(last as usize, n);
            let Some(frame) = key.frames.get(ids.end - ids.start) else {
                too_long |= 1 << lane;
                continue;
            };
            let window = &printed.bytes()[ids.start - key.opening.len()..][..64];
            *block = std::array::from_fn(|at| window[at] & frame.gap[at] | frame.around[at]);
        }
        if too_long.count_ones() as usize != lasts.len() {
            kernel.compress(&key.state, &self.blocks, &mut self.seeds);
        }
        while too_long != 0 {
            let lane = too_long.trailing_zeros() as usize;
            too_long &= too_long - 1;
            key.pad(&printed.bytes()[printed.ngram(lasts[lane] as usize, n)], &mut self.message);
            let mut state = key.state;
            compress256(&mut state, self.message.as_chunks().0);
            set_seed(&mut self.seeds, lane, &state);
        }
        &self.seeds
    }
}

//! Other tools' schemes. A new one is a module that implements [`Peer`], and a line in [`build`].

mod green_list;
mod gumbel;
mod philox;
mod repeats;
mod sglang;
mod synthid;

use serde::de::DeserializeOwned;

use crate::dedup::Distinct;
use crate::{Invalid, Kernel, Ragged, Scorer, Values};

/// The scheme of the module `name`, from its settings in JSON.
pub fn build(name: &str, kernel: Kernel, settings: &str) -> Result<Box<dyn Peer>, Invalid> {
    Ok(match name {
        "green_list" => Box::new(green_list::GreenList::new(kernel, parse(settings)?)?),
        "gumbel" => Box::new(gumbel::Gumbel::new(kernel, parse(settings)?)?),
        "sglang" => Box::new(sglang::Sglang::new(kernel, parse(settings)?)?),
        "synthid" => Box::new(synthid::SynthId::new(kernel, parse(settings)?)?),
        _ => return Err(Invalid("there is no scheme of that name")),
    })
}

fn parse<Settings: DeserializeOwned>(json: &str) -> Result<Settings, Invalid> {
    // serde's own message could quote a key.
    serde_json::from_str(json).map_err(|_| Invalid("these are not the scheme's settings"))
}

/// Another tool's scheme.
pub trait Peer: Send + Sync {
    /// How many positions of a document count, and the sum of their values.
    fn total(&self, ids: &[u32], buffers: &mut Buffers) -> (usize, f64);

    /// Writes the name and the value of each position that has one; see [`Values`].
    fn write_values(&self, ids: &[u32], names: &mut [u64], values: &mut [f64]);
}

impl dyn Peer {
    /// The name and the value of every position.
    pub fn values(&self, documents: Ragged<u32>) -> Values {
        let (mut names, mut values) = (Vec::new(), Vec::new());
        for ids in documents.rows() {
            let start = names.len();
            names.resize(start + ids.len(), 0);
            values.resize(start + ids.len(), 0.0);
            self.write_values(ids, &mut names[start..], &mut values[start..]);
        }
        Values { names, values }
    }
}

impl Scorer for Box<dyn Peer> {
    type Scratch = Buffers;

    fn score(
        &self,
        documents: Ragged<u32>,
        buffers: &mut Buffers,
        counts: &mut [i64],
        totals: &mut [f64],
    ) {
        for (row, ids) in documents.rows().enumerate() {
            let (count, total) = self.total(ids, buffers);
            (counts[row], totals[row]) = (count as i64, total);
        }
    }
}

/// 64 well-mixed bits, which are never 0.
fn name_of(words: &[u32]) -> u64 {
    let mix = |name: u64, &word: &u32| {
        let product = (name ^ u64::from(word)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        product ^ (product >> 32)
    };
    words.iter().fold(0x243f_6a88_85a3_08d3, mix) | 1
}

/// See [`Scorer::Scratch`].
#[derive(Default)]
pub struct Buffers {
    windows: Windows,
    repeats: repeats::Repeats,
    contexts: Vec<u32>,
    words: Vec<u32>,
    hashes: Vec<u64>,
    values: Vec<f64>,
}

#[derive(Default)]
struct Windows {
    distinct: Distinct,
    lasts: Vec<u32>,
}

impl Windows {
    /// Where each full window of `width` ids ends; if `distinct`, only the first of its kind.
    #[inline(always)]
    fn lasts(&mut self, ids: &[u32], width: usize, distinct: bool) -> &[u32] {
        self.lasts.clear();
        if distinct {
            self.distinct.find(ids, width, None);
            self.distinct.list(0..ids.len(), 0, &mut self.lasts);
            // The shorter windows at the start are all distinct, so they are the first entries.
            return self.lasts.get(width - 1..).unwrap_or_default();
        }
        self.lasts.extend(width as u32 - 1..ids.len() as u32);
        &self.lasts
    }
}

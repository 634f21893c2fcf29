//! Other tools' schemes. Each is one [`Scorer`](crate::Scorer); `docs/drop-ins.md` has the formats.

mod green_list;
mod gumbel;

pub use green_list::{GreenList, Seeding};
pub use gumbel::Gumbel;

use crate::dedup::Seen;

/// See [`Scorer::Scratch`](crate::Scorer::Scratch).
#[derive(Default)]
pub struct Windows {
    seen: Seen,
    lasts: Vec<u32>,
}

impl Windows {
    /// Where each full window of `width` ids ends; if `distinct`, only the first of its kind.
    #[inline(always)]
    fn lasts(&mut self, ids: &[u32], width: usize, distinct: bool) -> &[u32] {
        if distinct {
            self.seen.start(ids.len(), width);
            // The shorter windows at the start are all distinct, so they are the first entries.
            return self.seen.fresh(ids, 0..ids.len(), None).get(width - 1..).unwrap_or_default();
        }
        self.lasts.clear();
        self.lasts.extend(width as u32 - 1..ids.len() as u32);
        &self.lasts
    }
}

//! Many rows in one flat slice.

use std::ops::Range;

use crate::{Invalid, require};

/// Row `i` is `values[offsets[i]..offsets[i + 1]]`, as in Arrow.
#[derive(Clone, Copy)]
pub struct Ragged<'a, T> {
    values: &'a [T],
    offsets: &'a [i64],
}

impl<'a, T> Ragged<'a, T> {
    /// Checks the offsets once, so that no row can be out of bounds.
    pub fn new(values: &'a [T], offsets: &'a [i64]) -> Result<Self, Invalid> {
        let inside =
            |offset: Option<&i64>| offset.is_some_and(|&at| at as u64 <= values.len() as u64);
        let sound = inside(offsets.first()) && inside(offsets.last()) && offsets.is_sorted();
        require(sound, "offsets must rise and stay within the values")?;
        offsets.windows(2).try_for_each(|row| check_length((row[1] - row[0]) as usize))?;
        Ok(Self { values, offsets })
    }

    /// The number of rows.
    pub fn count(&self) -> usize {
        self.offsets.len() - 1
    }

    /// The rows, in order.
    pub fn rows(&self) -> impl Iterator<Item = &'a [T]> {
        (0..self.count()).map(|index| self.row(index))
    }

    pub(crate) fn row(&self, index: usize) -> &'a [T] {
        &self.values[self.offsets[index] as usize..self.offsets[index + 1] as usize]
    }

    pub(crate) fn slice(&self, rows: Range<usize>) -> Self {
        Self { values: self.values, offsets: &self.offsets[rows.start..=rows.end] }
    }
}

/// Positions within a document of an allowed length fit 32 bits, with room to spare.
pub(crate) fn check_length(length: usize) -> Result<(), Invalid> {
    require(length <= 1 << 30, "a document is limited to 2**30 ids or bytes")
}

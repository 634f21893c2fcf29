//! The sweep of the span search: the totals of all windows, of which few are worth a tail.

use std::ops::RangeInclusive;

use crate::Ragged;

/// Windows among the positions of documents.
#[derive(Default)]
pub struct Windows {
    /// The document that each is in.
    pub rows: Vec<i64>,
    /// Its first position.
    pub starts: Vec<i64>,
    /// The position after its last.
    pub ends: Vec<i64>,
    /// The sum of its values.
    pub totals: Vec<f64>,
}

/// The windows of so many blocks whose sum is outside the `usual` lowest and highest for their
/// length. A document's last block may be short, and no sum is usual past the end of the table.
pub fn unusual(
    documents: Ragged<f64>,
    block: usize,
    sizes: RangeInclusive<usize>,
    usual: &[[f64; 2]],
) -> Windows {
    let (mut found, mut blocks) = (Windows::default(), Vec::new());
    for (row, values) in (0..).zip(documents.rows()) {
        blocks.clear();
        blocks.extend(values.chunks(block).map(|values| values[0] + pairwise_sum(&values[1..])));
        for first in 0..blocks.len() {
            let mut total = 0.0;
            for (size, added) in (1..=*sizes.end()).zip(&blocks[first..]) {
                total += added;
                let (start, end) = (first * block, values.len().min((first + size) * block));
                let is_usual = |&[lowest, highest]: &[f64; 2]| lowest <= total && total <= highest;
                if sizes.contains(&size) && !usual.get(end - start).is_some_and(is_usual) {
                    found.rows.push(row);
                    found.starts.push(start as i64);
                    found.ends.push(end as i64);
                    found.totals.push(total);
                }
            }
        }
    }
    found
}

/// In the order in which NumPy adds, so that both backends round alike.
fn pairwise_sum(values: &[f64]) -> f64 {
    if values.len() > 128 {
        let (front, back) = values.split_at(values.len() / 16 * 8);
        return pairwise_sum(front) + pairwise_sum(back);
    }
    let (groups, rest) = values.as_chunks::<8>();
    let add = |sums: [f64; 8], group: &[f64; 8]| std::array::from_fn(|at| sums[at] + group[at]);
    let [a, b, c, d, e, f, g, h] = groups.iter().fold([0.0; 8], add);
    rest.iter().fold(((a + b) + (c + d)) + ((e + f) + (g + h)), |sum, value| sum + value)
}

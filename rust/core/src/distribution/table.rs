//! A quantile function as piecewise polynomials, found straight from the bits of a draw.

use std::array::from_fn;
use std::f64::consts::PI;

const TERMS: usize = 9;
/// Mantissa bits within a piece: eight pieces to each halving of the tail.
const PIECE_BITS: u32 = 49;
/// Stands in for a draw of exactly 0, whose quantile is infinite.
const SMALLEST: f64 = 1.0 / (1u64 << 54) as f64;
const LARGEST: f64 = 0.5f64.next_down();

/// Polynomial coefficients of each piece, for draws below and above one half.
pub struct Table(Vec<[[f64; TERMS]; 2]>);

impl Table {
    /// `below(t)` is the value of the draw `t`, and `above(t)` that of `1 - t`.
    pub fn new(below: impl Fn(f64) -> f64, above: impl Fn(f64) -> f64) -> Self {
        let edge = |piece: u64| f64::from_bits(SMALLEST.to_bits() + (piece << PIECE_BITS));
        let pieces = (0..).take_while(|&piece| edge(piece) < LARGEST).map(|piece| {
            let tail = |x: f64| edge(piece) + (x + 0.5) * (edge(piece + 1) - edge(piece));
            [interpolate(|x| below(tail(x))), interpolate(|x| above(tail(x)))]
        });
        Self(pieces.collect())
    }

    #[inline(always)]
    pub fn at(&self, draw: f64) -> f64 {
        // Unlike `clamp`, this turns NaN into a number.
        #[allow(clippy::manual_clamp)]
        let bits = draw.min(1.0 - draw).max(SMALLEST).min(LARGEST).to_bits() - SMALLEST.to_bits();
        let coefficients = &self.0[(bits >> PIECE_BITS) as usize][usize::from(draw > 0.5)];
        let x = (bits % (1 << PIECE_BITS)) as i64 as f64 / (1u64 << PIECE_BITS) as f64 - 0.5;
        coefficients.iter().rev().fold(0.0, |rest, coefficient| rest * x + coefficient)
    }
}

/// The polynomial through `f` at the Chebyshev nodes of [-1/2, 1/2], lowest power first.
fn interpolate(f: impl Fn(f64) -> f64) -> [f64; TERMS] {
    let nodes: [f64; TERMS] = from_fn(|i| 0.5 * (PI * (i as f64 + 0.5) / TERMS as f64).cos());
    let mut terms = nodes.map(f);
    // Newton's divided differences, then his form multiplied out.
    for order in 1..TERMS {
        for i in (order..TERMS).rev() {
            terms[i] = (terms[i] - terms[i - 1]) / (nodes[i] - nodes[i - order]);
        }
    }
    for order in (0..TERMS - 1).rev() {
        for i in order..TERMS - 1 {
            terms[i] -= nodes[order] * terms[i + 1];
        }
    }
    terms
}

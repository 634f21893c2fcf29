//! The distribution F of an n-gram's value. Each is the inverse CDF of the same uniform draw.

mod gamma;
mod table;

use crate::{Invalid, require};
use gamma::{Side, log_quantile};
use table::Table;

/// Turns uniform draws into the total that a test is made on.
pub struct Distribution(Kind);

enum Kind {
    Uniform,
    Normal(Table),
    ChiSquared,
    /// Tabulates ln g, because g itself underflows when the shape is small.
    NegativeGamma(Table),
}

impl Distribution {
    /// `uniform`, `normal`, `chi2` or `gamma`. Only the last uses `shape`.
    pub fn new(name: &str, shape: f64) -> Result<Self, Invalid> {
        Ok(Self(match name {
            "uniform" => Kind::Uniform,
            "chi2" => Kind::ChiSquared,
            "normal" => {
                // Half the square of a standard normal is Gamma(1/2).
                let size =
                    |tail: f64| (2.0 * log_quantile(0.5, Side::Upper, 2.0 * tail).exp()).sqrt();
                Kind::Normal(Table::new(|tail| -size(tail), size))
            }
            "gamma" => {
                require((1e-3..=1.0).contains(&shape), "the shape must be from 0.001 to 1")?;
                let quantile = |side| move |tail| log_quantile(shape, side, tail);
                Kind::NegativeGamma(Table::new(quantile(Side::Upper), quantile(Side::Lower)))
            }
            _ => return Err(Invalid("unknown distribution")),
        }))
    }

    /// The sum of the values; for the negative Gamma, the log of the sum of their sizes.
    #[inline(always)]
    pub fn total(&self, draws: &[f64]) -> f64 {
        match &self.0 {
            Kind::Uniform => sum(draws, |draw| draw),
            Kind::Normal(table) => sum(draws, |draw| table.at(draw)),
            Kind::ChiSquared => {
                // Sixteen factors of at least 2^-53 cannot underflow, and share one logarithm.
                let log_product =
                    |group: &[f64]| group.iter().map(|draw| 1.0 - draw).product::<f64>().ln();
                -2.0 * draws.chunks(16).map(log_product).sum::<f64>()
            }
            Kind::NegativeGamma(_) if draws.is_empty() => f64::NEG_INFINITY,
            Kind::NegativeGamma(table) => {
                let largest = table.at(draws.iter().copied().fold(1.0, f64::min));
                largest + sum(draws, |draw| (table.at(draw) - largest).max(-700.0).exp()).ln()
            }
        }
    }

    /// The total of two sets of draws, from the total of each.
    pub(crate) fn join(&self, first: f64, second: f64) -> f64 {
        let (low, high) = (first.min(second), first.max(second));
        match self.0 {
            Kind::NegativeGamma(_) if low.is_infinite() => high,
            Kind::NegativeGamma(_) => high + (low - high).exp().ln_1p(),
            _ => first + second,
        }
    }
}

/// Four running sums, so that no addition waits for the one before.
#[inline(always)]
fn sum(draws: &[f64], value: impl Fn(f64) -> f64) -> f64 {
    let (groups, rest) = draws.as_chunks::<4>();
    let mut sums = [0.0; 4];
    for group in groups {
        for (sum, &draw) in sums.iter_mut().zip(group) {
            *sum += value(draw);
        }
    }
    rest.iter().map(|&draw| value(draw)).chain(sums).sum()
}

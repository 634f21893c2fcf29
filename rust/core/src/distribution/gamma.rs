//! Quantiles of the Gamma distribution, in logs. Exact and slow: they only fill tables.

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Lower,
    Upper,
}

/// ln g, where Gamma(`shape`, 1) has probability `tail` on this side of g. Needs `shape <= 1`.
pub fn log_quantile(shape: f64, side: Side, tail: f64) -> f64 {
    // Both log tails are concave in ln g and both starts are outside the root, so Newton's method
    // closes in from one side.
    let (mut log_g, sign) = match side {
        Side::Lower => ((tail.ln() + libm::lgamma(1.0 + shape)) / shape, 1.0),
        Side::Upper => ((-tail.ln()).ln(), -1.0),
    };
    for _ in 0..100 {
        let log_density = shape * log_g - log_g.exp() - libm::lgamma(1.0 + shape);
        let log_tail = log_tail(shape, side, log_g.exp(), log_density);
        let step = sign * (log_tail - tail.ln()) * (log_tail - log_density).exp() / shape;
        log_g -= step;
        if step.abs() < 1e-9 * log_g.abs().max(1.0) {
            break;
        }
    }
    log_g
}

/// `log_density` is ln of g^shape e^-g / Gamma(1 + shape).
fn log_tail(shape: f64, side: Side, g: f64, log_density: f64) -> f64 {
    let (known, log_known) = if g < 2.0 {
        let series = (1..30).rev().fold(1.0, |rest, k| 1.0 + rest * g / (shape + f64::from(k)));
        (Side::Lower, log_density + series.ln())
    } else {
        let depth = (8.0 + 110.0 / g) as i32;
        let level = |rest: f64, k: f64| k * (k - shape) / (g + 2.0 * k + 1.0 - shape - rest);
        let fraction = g + 1.0 - shape - (1..=depth).rev().map(f64::from).fold(0.0, level);
        (Side::Upper, log_density + (shape / fraction).ln())
    };
    if side == known { log_known } else { (-log_known.exp_m1()).ln() }
}

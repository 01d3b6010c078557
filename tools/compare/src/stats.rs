//! Medians and spreads.

use std::fmt;

use serde::Serialize;

/// The value below which the share `quantile` of `values` lies. There must be one at least.
pub fn quantile(values: &[f64], quantile: f64) -> f64 {
    let (mut values, rank) = (values.to_vec(), (values.len() - 1) as f64 * quantile);
    let (_, &mut below, higher) = values.select_nth_unstable_by(rank as usize, f64::total_cmp);
    let above = higher.iter().copied().reduce(f64::min).unwrap_or(below);
    below + (above - below) * rank.fract()
}

/// A median over rounds, with its quartiles.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    pub median: f64,
    pub low: f64,
    pub high: f64,
    pub rounds: usize,
}

impl Spread {
    pub fn of(values: &[f64]) -> Self {
        let [low, median, high] = [0.25, 0.5, 0.75].map(|share| quantile(values, share));
        Self { median, low, high, rounds: values.len() }
    }

    /// Of the ratios within each round.
    pub fn of_ratios(numerators: &[f64], denominators: &[f64]) -> Self {
        Self::of(&numerators.iter().zip(denominators).map(|(above, below)| above / below).collect::<Vec<_>>())
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self { median, low, high, .. }, digits) = (self, f.precision().unwrap_or(2));
        write!(f, "{median:.digits$} ({low:.digits$} to {high:.digits$})")
    }
}

//! The summary of repeated measurements.

use serde::Serialize;

/// A median and the quartiles around it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    /// A quarter of the values are below it.
    pub lower_quartile: f64,
    /// Half are.
    pub median: f64,
    /// Three quarters are.
    pub upper_quartile: f64,
}

impl Spread {
    /// `None` without values.
    pub fn of(values: &[f64]) -> Option<Self> {
        let mut sorted = values.to_vec();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len().checked_sub(1)?;
        let quantile = |q: f64| {
            let rank = q * last as f64;
            sorted[rank.floor() as usize].midpoint(sorted[rank.ceil() as usize])
        };
        Some(Self {
            lower_quartile: quantile(0.25),
            median: quantile(0.5),
            upper_quartile: quantile(0.75),
        })
    }

    /// As `median (lower to upper)`, each multiplied by `scale`.
    pub fn show(&self, scale: f64) -> String {
        let [lower, median, upper] =
            [self.lower_quartile, self.median, self.upper_quartile].map(|value| value * scale);
        // Four significant digits, since a collapsed lock is a million times slower than the rest.
        let digits = (3.0 - median.abs().log10().floor()).clamp(0.0, 6.0) as usize;
        format!("{median:.digits$} ({lower:.digits$} to {upper:.digits$})")
    }
}

#[test]
fn an_outlier_moves_nothing() {
    let spread = Spread::of(&[4.0, 900.0, 1.0, 3.0, 2.0]).unwrap();
    assert_eq!(spread.show(1.0), "3.000 (2.000 to 4.000)");
    assert_eq!(Spread::of(&[1.0, 2.0]).unwrap().median, 1.5);
    assert_eq!(Spread::of(&[]), None);
}

//! Tests whether the number of tasks that are past a site stays the same while any waits there.

use super::observed::{Moment, Observed, PathId};

/// The variance of the number of holders, over its mean. That of tasks which come and go freely is about 1.
const MOST_DISPERSION: f64 = 0.3;
/// So much of the variance comes of the moments in which a loan changes hands.
const HANDOFFS_VARIANCE: f64 = 0.08;

/// From one branch, adds those that fill its gaps. Each is the number of its tasks at each moment. Returns those
/// that are chosen, and their sum.
pub fn grow(branches: &[Vec<f64>], seed: usize) -> (Vec<usize>, Vec<f64>) {
    let (mut chosen, mut sum) = (vec![seed], branches[seed].clone());
    while variance(&sum) > HANDOFFS_VARIANCE {
        let others = (0..branches.len()).filter(|index| !chosen.contains(index));
        let with = |index: usize| {
            let counts = &branches[index];
            let more = Vec::from_iter(sum.iter().zip(counts).map(|(sum, count)| sum + count));
            let apart = variance(&sum) + variance(counts);
            let is_better = variance(&more) < 0.85 * apart && dispersion(&more) < dispersion(&sum);
            is_better.then_some((index, more))
        };
        let best = others
            .filter_map(with)
            .min_by(|a, b| dispersion(&a.1).total_cmp(&dispersion(&b.1)));
        let Some((index, more)) = best else { break };
        chosen.push(index);
        sum = more;
    }
    (chosen, sum)
}

/// `past` counts the tasks that may hold. `counts` has them, and `waiters` those at the site, for the moments with waiters.
pub fn find(
    observed: &Observed,
    site: &[PathId],
    past: impl Fn(&Moment) -> f64,
    counts: &[f64],
    waiters: &[f64],
) -> Option<f64> {
    let ceiling = mean(counts);
    // Where a fixed number of tasks come and go freely, those that are not at the site seem steady if few are. But
    // they vary as much as those do, and they are more still when none is.
    let is_steadier = variance(counts) <= MOST_DISPERSION * variance(waiters).max(mean(waiters));
    let others = observed
        .moments
        .iter()
        .filter(|moment| moment.count(site) < 0.5);
    let above = others.map(|moment| past(moment) > ceiling.ceil() + 0.01);
    let is_passed = above.filter(|&is_above| is_above).count() > 1 + counts.len() / 20;
    let is_steady = ceiling >= 0.7 && dispersion(counts) <= MOST_DISPERSION;
    (is_steady && is_steadier && !is_passed).then_some(ceiling)
}

fn mean(counts: &[f64]) -> f64 {
    counts.iter().sum::<f64>() / counts.len().max(1) as f64
}

fn variance(counts: &[f64]) -> f64 {
    let mean = mean(counts);
    counts
        .iter()
        .map(|count| (count - mean).powi(2))
        .sum::<f64>()
        / counts.len().max(1) as f64
}

pub fn dispersion(counts: &[f64]) -> f64 {
    variance(counts) / mean(counts).max(f64::MIN_POSITIVE)
}

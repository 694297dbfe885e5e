//! Rounds of cases, under a progress bar.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar on stderr, if that is a terminal. It is drawn only between runs, so it disturbs none.
pub fn bar(runs: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len}, {eta} left  {msg}");
    ProgressBar::new(runs as u64)
        .with_style(style.expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear)
}

/// Samples every case once in each round, and returns the samples by case.
///
/// Each round has another order, so that a drift of the machine favours no case.
pub fn interleave<C, S>(
    cases: &[C],
    rounds: u16,
    name: impl Fn(&C) -> String,
    mut sample: impl FnMut(&C) -> Result<S>,
) -> Result<Vec<Vec<S>>> {
    let bar = bar(cases.len() * usize::from(rounds));
    let mut samples: Vec<Vec<S>> = cases.iter().map(|_| Vec::new()).collect();
    let mut order: Vec<usize> = (0..cases.len()).collect();
    for round in 0..rounds {
        fastrand::Rng::with_seed(round.into()).shuffle(&mut order);
        for &index in &order {
            bar.set_message(name(&cases[index]));
            samples[index].push(sample(&cases[index])?);
            bar.inc(1);
        }
    }
    Ok(samples)
}

#[test]
fn a_round_ends_before_the_next_begins_in_another_order() {
    let mut clock = 0..;
    let samples = interleave(
        &[(); 8],
        2,
        |()| String::new(),
        |()| Ok(clock.next().unwrap()),
    );
    let samples = samples.unwrap();
    assert!(samples.iter().all(|times| times[0] < 8 && times[1] >= 8));
    assert!(samples.iter().any(|times| times[1] != times[0] + 8));
}

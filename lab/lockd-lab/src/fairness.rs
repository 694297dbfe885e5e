//! How evenly threads shared the work.

/// Jain's index of the threads' shares: 1 when all are equal, 1/n when one of n has everything.
pub fn fairness(shares: &[u64]) -> f64 {
    let sum: f64 = shares.iter().map(|&share| share as f64).sum();
    let squares: f64 = shares.iter().map(|&share| (share as f64).powi(2)).sum();
    if squares == 0.0 {
        return 1.0;
    }
    sum * sum / (shares.len() as f64 * squares)
}

#[test]
fn index_is_the_fraction_of_threads_that_were_served() {
    assert_eq!(fairness(&[5, 5, 5, 5]), 1.0);
    assert_eq!(fairness(&[5, 5, 0, 0]), 0.5);
    assert_eq!(fairness(&[9, 0, 0, 0]), 0.25);
    assert_eq!(fairness(&[0, 0]), 1.0);
}

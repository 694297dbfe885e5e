//! The distribution of waits, in constant memory.

use std::time::Duration;

use hdrhistogram::Histogram;

/// Longer waits count as this long in a quantile. The worst wait is always exact.
const LONGEST_NS: u64 = 3_600_000_000_000;

pub(super) struct Waits {
    nanoseconds: Histogram<u64>,
    pub worst: Duration,
}

impl Default for Waits {
    /// Allocates all that it will need, so that recording never does.
    fn default() -> Self {
        Self {
            nanoseconds: Histogram::new_with_max(LONGEST_NS, 2).expect("the bounds are valid"),
            worst: Duration::ZERO,
        }
    }
}

impl Waits {
    pub fn record(&mut self, wait: Duration) {
        self.nanoseconds.saturating_record(wait.as_nanos() as u64);
        self.worst = self.worst.max(wait);
    }

    pub fn absorb(&mut self, other: &Self) {
        self.nanoseconds += &other.nanoseconds;
        self.worst = self.worst.max(other.worst);
    }

    /// Too long by at most 1%.
    pub fn quantile(&self, share: f64) -> Duration {
        Duration::from_nanos(self.nanoseconds.value_at_quantile(share)).min(self.worst)
    }
}

#[test]
fn a_quantile_spans_all_threads_and_ignores_an_outlier() {
    let (mut all, mut other) = (Waits::default(), Waits::default());
    (1..2000).for_each(|micros| all.record(Duration::from_micros(micros)));
    other.record(Duration::from_secs(9999));
    all.absorb(&other);
    assert!((1998..=2018).contains(&all.quantile(0.999).as_micros()));
    assert_eq!(all.worst, Duration::from_secs(9999));
}

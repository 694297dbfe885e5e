//! One labelled value, as the `prometheus` crate wants it.

use lockd_common::buckets::BOUNDS_NS;
use prometheus::proto::{self, Bucket, Counter, Gauge, LabelPair, Metric};

use crate::snapshot::{Histogram, seconds};

fn labelled(labels: &[(&str, &str)]) -> Metric {
    let pairs = labels.iter().map(|&(name, value)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value.into());
        pair
    });
    Metric::from_label(pairs.collect())
}

pub fn counter(labels: &[(&str, &str)], value: f64) -> Metric {
    let (mut metric, mut counter) = (labelled(labels), Counter::default());
    counter.set_value(value);
    metric.set_counter(counter);
    metric
}

pub fn gauge(labels: &[(&str, &str)], value: f64) -> Metric {
    let (mut metric, mut gauge) = (labelled(labels), Gauge::default());
    gauge.set_value(value);
    metric.set_gauge(gauge);
    metric
}

pub fn histogram(labels: &[(&str, &str)], values: &Histogram) -> Metric {
    let buckets =
        std::iter::zip(BOUNDS_NS, &values.buckets).scan(0u64, |below, (bound, &count)| {
            *below = below.saturating_add(count);
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(seconds(bound));
            bucket.set_cumulative_count(*below);
            Some(bucket)
        });
    let (mut metric, mut histogram) = (labelled(labels), proto::Histogram::default());
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(values.count());
    histogram.set_sample_sum(values.sum_seconds);
    metric.set_histogram(histogram);
    metric
}

//! The lines of one histogram.
//!
//! They are three quarters of the page. The `prometheus` crate escapes every label and formats every
//! bound anew for each of them, which was most of a scrape's time. A test holds this to its output.

use std::fmt::Write;
use std::iter;
use std::sync::LazyLock;

use lockd_common::buckets::{BOUNDS_NS, BUCKETS};

use crate::model::clock::seconds;
use crate::output::document::Histogram;

/// What stands between a bucket's other labels and its count.
static BOUNDS: LazyLock<[String; BUCKETS]> = LazyLock::new(|| {
    std::array::from_fn(|bucket| match BOUNDS_NS.get(bucket) {
        Some(&bound) => format!(",le=\"{}\"}} ", seconds(bound)),
        None => ",le=\"+Inf\"} ".into(),
    })
});

/// There is at least one label.
pub fn write(text: &mut String, name: &str, labels: &[(&str, &str)], values: &Histogram) {
    let labels = joined(labels);
    let start = format!("{name}_bucket{{{labels}");
    let mut below = 0u64;
    for (bound, &count) in iter::zip(&*BOUNDS, &values.buckets) {
        below = below.saturating_add(count);
        text.extend([&start, bound, itoa::Buffer::new().format(below), "\n"]);
    }
    // Writing to a string cannot fail.
    let _ = writeln!(text, "{name}_sum{{{labels}}} {}", values.sum_seconds);
    let _ = writeln!(text, "{name}_count{{{labels}}} {below}");
}

fn joined(labels: &[(&str, &str)]) -> String {
    let mut text = String::with_capacity(128);
    for &(name, value) in labels {
        text.extend([if text.is_empty() { "" } else { "," }, name, "=\""]);
        for character in value.chars() {
            match character {
                '\\' | '"' => text.extend(['\\', character]),
                '\n' => text.push_str("\\n"),
                _ => text.push(character),
            }
        }
        text.push('"');
    }
    text
}

#[cfg(test)]
mod tests {
    use prometheus::core::Collector;
    use prometheus::{HistogramOpts, TextEncoder};

    use super::*;

    #[test]
    fn it_is_what_the_prometheus_crate_writes() {
        let labels = [("lock", "a \"b\" \\n \n é}"), ("service", "")];
        let options = HistogramOpts::new("waits", "Help.")
            .const_labels(labels.map(|(a, b)| (a.into(), b.into())).into())
            .buckets(BOUNDS_NS.map(seconds).into());
        let theirs = prometheus::Histogram::with_opts(options).unwrap();
        let mut ours = Histogram {
            sum_seconds: 0.0,
            buckets: vec![0; BUCKETS],
        };
        for ns in [0, 100, 101, 2_500, 2_600, 7_000_000, 50_000_000_000] {
            theirs.observe(seconds(ns));
            ours.sum_seconds += seconds(ns);
            ours.buckets[lockd_common::buckets::bucket_of(ns)] += 1;
        }

        let mut text = String::from("# HELP waits Help.\n# TYPE waits histogram\n");
        write(&mut text, "waits", &labels, &ours);
        let expected = TextEncoder.encode_to_string(&theirs.collect()).unwrap();
        assert_eq!(text, expected);
    }
}

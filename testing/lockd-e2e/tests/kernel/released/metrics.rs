//! Metrics: their names, types and labels, and the label values that queries spell out.

use lockd_e2e::release::{Facts, assert_pinned};
use lockd_e2e::{Namespace, needs_root};

use super::after_a_stall;

const FIXED_LABELS: [&str; 4] = ["cause", "le", "map", "reason"];

#[test]
fn metrics_are_kept() {
    needs_root!();
    let namespace = Namespace::new();
    let page = after_a_stall(&namespace, &[]).get("/metrics");
    let mut facts = Facts::new();
    for line in page.lines() {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            facts.insert(name_and_type.replace(' ', " is a "));
        } else if !line.starts_with('#') {
            let name = line.split(['{', ' ']).next().unwrap();
            facts.insert(format!("{name} has a sample"));
            let labels = line.split(['{', '}']).nth(1).unwrap_or_default();
            for (label, value) in labels.split(',').filter_map(|pair| pair.split_once('=')) {
                facts.insert(if FIXED_LABELS.contains(&label) {
                    format!("{name} has {label}={value}")
                } else {
                    format!("{name} has {label}")
                });
            }
        }
    }
    assert_pinned("metrics.txt", &facts);
}

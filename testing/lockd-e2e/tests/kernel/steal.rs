//! The allowance for stolen time leaves every comparison able to fail.

use std::panic::catch_unwind;

use lockd_e2e::{Figures, assert_seconds_near, plus_steal};
use serde_json::json;

use crate::assert_offcpu;

/// Whether `found` passes for one second off a CPU.
fn passes_off_cpu(found: f64, stolen: f64) -> bool {
    let lock = Figures(json!({"kind": "tas", "holder_offcpu_seconds": found}));
    let truth = Figures(json!({"offcpu": 1.0, "steal": stolen}));
    catch_unwind(|| assert_offcpu(&lock, &truth, "")).is_ok()
}

/// Whether `found` passes for one second on a CPU.
fn passes_on_cpu(found: f64, stolen: f64) -> bool {
    let truth = (1.0, plus_steal(1.0, stolen));
    catch_unwind(|| assert_seconds_near("spin", found, truth, 5.0)).is_ok()
}

#[test]
fn stolen_time_excuses_its_own_length_and_never_half_or_twice_the_truth() {
    assert!(passes_off_cpu(0.8, 0.2) && passes_on_cpu(1.2, 0.2));
    assert!(!passes_off_cpu(0.8, 0.1) && !passes_on_cpu(1.2, 0.1));
    assert!(!passes_off_cpu(0.5, 100.0) && !passes_on_cpu(2.0, 100.0));
}

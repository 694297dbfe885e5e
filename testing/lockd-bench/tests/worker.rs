//! The worker as the driver runs it. Nothing here judges a time.

use std::process::Command;

use lockd_bench::{OTHERS, Sample, TWINS};

/// The worker itself fails if a lock's counter differs from its acquisitions.
fn sample(words: &[&str]) -> Sample {
    let mut worker = Command::new(env!("CARGO_BIN_EXE_lockd-bench-worker"));
    let output = worker.args(words).output().unwrap();
    assert!(output.status.success(), "{words:?}: {output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

fn is_built(lock: &&str) -> bool {
    cfg!(feature = "c-peers") || !(lock.starts_with("ck-") || *lock == "pthread")
}

#[test]
fn every_contender_runs_both_contended_loops() {
    let twins = TWINS.iter().flat_map(|&(ours, theirs)| [ours, theirs]);
    for lock in twins.chain(OTHERS.iter().copied()).filter(is_built) {
        // A busy machine may give a short window no CPU.
        let ran = ["10ms", "50ms", "250ms", "1s", "5s"]
            .into_iter()
            .any(|window| {
                let sample = sample(&[lock, "--threads=2", "--window", window]);
                sample.throughput > Some(0.0) && sample.worst_wait_seconds > Some(0.0)
            });
        assert!(ran, "{lock}");
    }
}

#[test]
fn both_languages_make_the_same_uncontended_pairs() {
    for lock in ["spin", "ck-clh"].into_iter().filter(is_built) {
        let sample = sample(&[lock]);
        assert_eq!(sample.acquisitions, 4_200_000, "{lock}");
        assert!(sample.pair_nanoseconds > Some(0.0), "{lock}");
    }
}

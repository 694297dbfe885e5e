//! The part of lockd's JSON that is checked here.

#![expect(missing_docs, reason = "the fields are the keys of lockd's JSON")]

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

#[derive(Debug, Deserialize)]
pub struct Report {
    version: u32,
    /// Worst first.
    pub locks: Vec<Lock>,
    #[serde(default)]
    pub findings: Vec<Finding>,
    #[serde(default)]
    pub blind_spots: Vec<serde_json::Value>,
}

#[derive(Debug, Deserialize)]
pub struct Finding {
    pub problem: String,
    pub lock: String,
}

#[derive(Debug, Deserialize)]
pub struct Lock {
    pub lock: String,
    pub kind: String,
    pub acquisitions: Option<u64>,
    pub contentions: u64,
    pub wait_seconds: f64,
    #[serde(default)]
    pub waiting_seconds: f64,
    pub hold_seconds_mean: Option<f64>,
    pub holder_preemptions: Option<u64>,
    pub holder_offcpu_seconds: Option<f64>,
    pub wasted_spin_seconds: Option<f64>,
    #[serde(default)]
    pub waiter_stacks: Vec<Stack>,
    #[serde(default)]
    pub holder_stacks: Vec<Stack>,
}

#[derive(Debug, Deserialize)]
pub struct Stack {
    pub seconds: f64,
    /// Innermost first.
    pub frames: Vec<Frame>,
}

#[derive(Debug, Deserialize)]
pub struct Frame {
    pub function: String,
    pub module: String,
    pub own: bool,
}

impl Report {
    pub fn parse(json: &str) -> Result<Self> {
        let report: Self = serde_json::from_str(json).context("cannot read lockd's report")?;
        ensure!(
            report.version == 1,
            "lockd's report has version {}, not 1",
            report.version
        );
        Ok(report)
    }

    /// The share of a lock's blame that falls on a function and what it calls.
    pub fn blame(&self, lock: &str, function: &str) -> f64 {
        let locks = self.locks.iter().filter(|known| known.lock == lock);
        let (mut blamed, mut all) = (0.0, 0.0);
        for stack in locks.flat_map(|lock| &lock.holder_stacks) {
            all += stack.seconds;
            blamed += stack.seconds
                * f64::from(stack.frames.iter().any(|frame| frame.function == function));
        }
        blamed / all
    }

    /// A lock that the workload acquired `made` times. A profiler that saw nothing would look
    /// free, so any other count is an error.
    pub fn counted(&self, name: &str, kind: &str, made: u64) -> Result<&Lock> {
        let lock = self
            .locks
            .iter()
            .find(|lock| lock.lock == name && lock.kind == kind);
        let counted = lock.and_then(|lock| lock.acquisitions).unwrap_or(0);
        lock.filter(|_| counted == made).with_context(|| {
            format!("lockd counted {counted} of {made} acquisitions of the {kind} lock `{name}`")
        })
    }
}

#[test]
fn only_an_exact_count_of_the_right_lock_passes() {
    let lock = |name, kind, acquisitions: Option<u64>| {
        serde_json::json!({"lock": name, "kind": kind, "acquisitions": acquisitions,
            "contentions": 0, "wait_seconds": 0.0})
    };
    let locks = [
        lock("bench", "mcs", Some(7)),
        lock("bench", "mutex", None),
        lock("other", "tas", Some(7)),
    ];
    let report =
        Report::parse(&serde_json::json!({"version": 1, "locks": locks}).to_string()).unwrap();
    report.counted("bench", "mcs", 7).unwrap();
    for (kind, made) in [("mcs", 6), ("mcs", 8), ("mutex", 7), ("tas", 7)] {
        let error = report.counted("bench", kind, made).unwrap_err().to_string();
        assert!(error.starts_with("lockd counted"), "{error}");
    }
}

//! What the benchmark's driver and its workers say to each other, and the real programs that the
//! benchmark shares with the tests.
//!
//! The driver asks a worker for one window at a time, and the worker answers with a [`Sample`].

pub mod cgroup;
pub mod counter;
pub mod dialogue;
#[cfg(feature = "hotpath-peer")]
pub mod hotpath_profiler;
pub mod job;
pub mod programs;
pub mod report;
pub mod switch;
pub mod view;

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

/// The name that the worker gives to an instrumented lock.
pub const LOCK_NAME: &str = "bench";

/// The most threads that every contender has room for.
pub const MAX_THREADS: u16 = 64;

/// Each classic lock and its twin in Concurrency Kit.
pub const TWINS: &[(&str, &str)] = &[
    ("tas", "ck-tas"),
    ("ttas", "ck-ttas"),
    ("ticket", "ck-ticket"),
    ("mcs", "ck-mcs"),
    ("anderson", "ck-anderson"),
    ("clh", "ck-clh"),
];

/// The contenders that have no twin.
pub const OTHERS: &[&str] = &[
    "heartbeat",
    "spin",
    "pthread",
    "mutex",
    "std",
    "parking_lot",
];

/// One measurement of one lock.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Sample {
    /// Every acquisition that was made for it, warm-up included.
    pub acquisitions: u64,
    /// Uncontended: CPU time of one lock and unlock.
    pub pair_nanoseconds: Option<f64>,
    /// Contended: acquisitions per second.
    pub throughput: Option<f64>,
    /// Contended: the longest call to lock.
    pub worst_wait_seconds: Option<f64>,
    /// Contended: Jain's index of the threads' acquisitions.
    pub fairness: Option<f64>,
}

/// What a workload that times its own use of a lock found.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Truth {
    /// How often it took the lock.
    pub acquisitions: u64,
    /// The sum of its holds.
    pub hold_seconds: f64,
    /// The sum of its calls to lock, including those that found the lock free.
    pub wait_seconds: f64,
}

/// The shape of the contended workload.
#[derive(Clone, Copy, Debug, Serialize, clap::Args)]
pub struct Shape {
    /// Dependent multiplications inside the lock, in a contended sample
    #[arg(long, default_value_t = 8)]
    pub hold_steps: u32,
    /// Dependent multiplications between acquisitions, in a contended sample
    #[arg(long, default_value_t = 32)]
    pub think_steps: u32,
}

impl Shape {
    /// The flags that parse back to this shape.
    pub fn flags(&self) -> [String; 2] {
        [
            format!("--hold-steps={}", self.hold_steps),
            format!("--think-steps={}", self.think_steps),
        ]
    }
}

/// Cargo's output directory.
pub fn target_dir() -> PathBuf {
    let name = std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into());
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    let workspace = package.ancestors().nth(2);
    workspace.expect("the package is in `testing`").join(name)
}

//! The truth: what the kernel's own accounting says about this thread.

use std::time::{Duration, Instant};
use std::{fs, iter, ops};

pub use lockd_e2e::{Steal, seconds_of};
use serde_json::{Value, json};

pub fn wall() -> f64 {
    seconds_of(libc::CLOCK_MONOTONIC)
}

/// Reading this clock can end the thread's time slice, so it goes inside any other reading.
pub fn cpu() -> f64 {
    seconds_of(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// How long the thread with this folder in `/proc` has waited for a CPU.
pub fn queued(folder: &str) -> f64 {
    let statistics = fs::read_to_string(format!("/proc/{folder}/schedstat")).unwrap();
    let nanoseconds: f64 = statistics.split(' ').nth(1).unwrap().parse().unwrap();
    nanoseconds / 1e9
}

pub fn involuntary_switches() -> u64 {
    // SAFETY: zeros are a valid `rusage`, and it is a valid place to write to.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
        usage.ru_nivcsw as u64
    }
}

pub fn burn(time: Duration) {
    let start = Instant::now();
    while start.elapsed() < time {}
}

/// What happened to a thread during some work.
#[derive(Clone, Copy, Debug, Default)]
pub struct Spent {
    pub wall: f64,
    pub cpu: f64,
    pub switches: u64,
}

impl Spent {
    pub fn on(work: impl FnOnce()) -> Self {
        let before = (involuntary_switches(), wall(), cpu());
        work();
        Self {
            cpu: cpu() - before.2,
            wall: wall() - before.1,
            switches: involuntary_switches() - before.0,
        }
    }

    pub fn offcpu(&self) -> f64 {
        self.wall - self.cpu
    }

    pub fn json(&self, steal: &Steal) -> Value {
        json!({"wall": self.wall, "offcpu": self.offcpu(), "switches": self.switches, "steal": steal.seconds()})
    }
}

impl ops::Add for Spent {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            wall: self.wall + other.wall,
            cpu: self.cpu + other.cpu,
            switches: self.switches + other.switches,
        }
    }
}

impl iter::Sum for Spent {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), ops::Add::add)
    }
}

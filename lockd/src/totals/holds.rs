//! Works out where a thread was during a hold that has just ended.

use std::collections::VecDeque;

use lockd_common::samples::{LEFT_HOLDING, Sample};

use crate::model::{LockClass, Ran, Trace};

use super::blame::class_of;
use super::leading::Sleep;

/// A second or more of one process's samples.
const TICKS: usize = 1024;

/// Waiting that is put down to a holder's stack.
pub struct Charge {
    pub class: LockClass,
    pub trace: Trace,
    pub waiting_ns: u64,
    /// If the holder slept there.
    pub sleep: Option<Sleep>,
}

impl Charge {
    /// For a sample that has the stack and the waiting itself.
    pub fn of(sample: &Sample, trace: Trace) -> Self {
        let lock = &sample.locks[0];
        Self {
            class: class_of(lock),
            trace,
            waiting_ns: lock.waiting,
            sleep: Sleep::of(sample).filter(|_| sample.header.kind == LEFT_HOLDING),
        }
    }
}

/// A runtime's own task can move between threads.
fn runner(sample: &Sample) -> u64 {
    match sample.task {
        0 => sample.thread.tid,
        task => task,
    }
}

struct Tick {
    runner: u64,
    at: u64,
    /// The time on a CPU that it stands for.
    time_ns: u64,
    trace: Trace,
}

/// The latest samples of running threads.
#[derive(Default)]
pub struct Ticks(VecDeque<Tick>);

impl Ticks {
    pub fn add(&mut self, sample: &Sample, trace: &Trace) {
        if self.0.len() >= TICKS {
            self.0.pop_front();
        }
        self.0.push_back(Tick {
            runner: runner(sample),
            at: sample.at,
            time_ns: sample.duration.saturating_mul(sample.weight),
            trace: trace.clone(),
        });
    }

    /// For a sample that says which stretch of time was a hold.
    pub fn inside_sampled(&self, hold: &Sample) -> Vec<Charge> {
        self.inside(&Ran {
            class: class_of(&hold.locks[0]),
            runner: runner(hold),
            from: hold.at,
            length_ns: hold.duration,
            running_ns: hold.running_ns,
            waiting_ns: hold.locks[0].waiting,
        })
    }

    /// Each of the holder's samples in the hold stands for its time, for every thread that waited.
    pub fn inside(&self, hold: &Ran) -> Vec<Charge> {
        let waiters = hold.waiting_ns as f64 / hold.running_ns.max(1) as f64;
        let is_inside = |tick: &&Tick| {
            tick.runner == hold.runner && tick.at.wrapping_sub(hold.from) <= hold.length_ns
        };
        let charge = |tick: &Tick| Charge {
            class: hold.class,
            trace: tick.trace.clone(),
            waiting_ns: (tick.time_ns as f64 * waiters) as u64,
            sleep: None,
        };
        self.0.iter().filter(is_inside).map(charge).collect()
    }
}

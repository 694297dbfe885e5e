//! Works out where a thread was during a hold that has just ended.

use std::collections::VecDeque;

use lockd_common::samples::Sample;

use crate::model::{LockClass, Trace};

use super::blame::class_of;

/// A second or more of one process's samples.
const TICKS: usize = 1024;

/// Waiting that is put down to a holder's stack.
pub struct Charge {
    pub class: LockClass,
    pub trace: Trace,
    pub waiting_ns: u64,
}

impl Charge {
    /// For a sample that has the stack and the waiting itself.
    pub fn of(sample: &Sample, trace: Trace) -> Self {
        let lock = &sample.locks[0];
        Self {
            class: class_of(lock),
            trace,
            waiting_ns: lock.waiting,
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

    /// Each of the holder's samples in the hold stands for its time, for every thread that waited.
    pub fn inside(&self, hold: &Sample) -> Vec<Charge> {
        let waiters = hold.locks[0].waiting as f64 / hold.running_ns.max(1) as f64;
        let is_inside = |tick: &&Tick| {
            tick.runner == runner(hold) && tick.at.wrapping_sub(hold.at) <= hold.duration
        };
        let charge = |tick: &Tick| Charge {
            waiting_ns: (tick.time_ns as f64 * waiters) as u64,
            ..Charge::of(hold, tick.trace.clone())
        };
        self.0.iter().filter(is_inside).map(charge).collect()
    }
}

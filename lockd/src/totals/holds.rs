//! Works out where a thread was during a hold that has just ended.

use std::collections::VecDeque;

use lockd_common::samples::{Moment, Sample};
use lockd_common::scheduling::Cause;

use super::blame::{class_of, task};
use super::leading::Sleep;
use crate::model::{Absence, LockClass, Ran, Trace};

/// Two seconds or more of one process's samples.
const KEPT: usize = 1024;

/// Waiting that is put down to a holder's stack.
pub struct Charge {
    pub class: LockClass,
    pub trace: Trace,
    pub waiting_ns: u64,
    /// If the holder was off its CPU there.
    pub away: Option<Box<Away>>,
}

/// One absence of a holder's.
#[derive(Clone)]
pub struct Away {
    pub at: u64,
    pub absence: Absence,
    pub(super) sleep: Option<Sleep>,
}

impl Away {
    /// For a sample of a thread that is back.
    pub(super) fn of(sample: &Sample) -> Self {
        let mut runnable = [Cause::Preempted, Cause::Throttled].into_iter();
        let absence = Absence {
            length_ns: sample.duration,
            cause: runnable
                .find(|&cause| cause as u64 == sample.cause)
                .unwrap_or(Cause::Blocked),
            waiting_caused_ns: 0,
            holder: task(&sample.thread),
            replaced_by: (sample.next.tid != 0).then(|| task(&sample.next)),
            spins: Vec::new(),
        };
        Self {
            at: sample.at,
            absence,
            sleep: Sleep::of(sample),
        }
    }
}

impl Charge {
    /// For a sample that has the stack and the waiting itself.
    pub fn of(sample: &Sample, trace: Trace) -> Self {
        let lock = &sample.locks[0];
        Self {
            class: class_of(lock),
            trace,
            waiting_ns: lock.waiting,
            away: None,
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

struct Place {
    runner: u64,
    /// It was there from the first time to the second. They are equal for a timer interrupt.
    time: (u64, u64),
    /// The time that it stands for.
    weight_ns: u64,
    trace: Trace,
    away: Option<Box<Away>>,
}

/// Where a process's threads have lately been found, on a CPU or off.
#[derive(Default)]
pub struct Whereabouts(VecDeque<Place>);

impl Whereabouts {
    pub fn add(&mut self, sample: &Sample, trace: &Trace) {
        if self.0.len() >= KEPT {
            self.0.pop_front();
        }
        let away = (sample.header.kind == Moment::Resumed as u32).then(|| Away::of(sample).into());
        let length = if away.is_some() { sample.duration } else { 0 };
        self.0.push_back(Place {
            runner: runner(sample),
            time: (sample.at, sample.at.saturating_add(length)),
            weight_ns: sample.weight,
            trace: trace.clone(),
            away,
        });
    }

    /// For a sample that says which stretch of time was a hold.
    pub fn inside_sampled(&self, hold: &Sample) -> Vec<Charge> {
        self.inside(&Ran {
            class: class_of(&hold.locks[0]),
            runner: runner(hold),
            from: hold.at,
            length_ns: hold.duration,
            waiting_ns: hold.locks[0].waiting,
        })
    }

    /// Each of the holder's samples in the hold stands for its time, for every thread that waited.
    pub fn inside(&self, hold: &Ran) -> Vec<Charge> {
        let waiters = hold.waiting_ns as f64 / hold.length_ns.max(1) as f64;
        let until = hold.from.saturating_add(hold.length_ns);
        let charge = |place: &Place| {
            let (from, end) = place.time;
            let overlap = end.min(until).checked_sub(from.max(hold.from))?;
            let (mut away, mut share) = (place.away.clone(), 1.0);
            if let Some(away) = &mut away {
                share = Some(overlap).filter(|&ns| ns != 0)? as f64 / (end - from) as f64;
                away.absence.waiting_caused_ns = (overlap as f64 * waiters) as u64;
            }
            let waiting_ns = (place.weight_ns as f64 * share * waiters) as u64;
            Some(Charge {
                class: hold.class,
                trace: place.trace.clone(),
                waiting_ns,
                away,
            })
        };
        // A runner's samples come in order.
        let own = self
            .0
            .iter()
            .rev()
            .filter(|place| place.runner == hold.runner);
        own.take_while(|place| place.time.1 >= hold.from)
            .filter_map(charge)
            .collect()
    }
}

//! Weighs the evidence that a lock's waiters are the idle [followers](crate::model::leader) of a pool.

use std::collections::HashMap;

use lockd_common::samples::Sample;
use lockd_common::scheduling::Cause;

use super::profile::Stacks;
use crate::model::{LockClass, Trace, leader};

/// How a holder came to sleep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Sleep {
    Unprompted,
    /// It had just woken another thread, so it may wait for an answer.
    AfterSignal,
}

impl Sleep {
    /// For a sample of an absence.
    pub fn of(sample: &Sample) -> Option<Self> {
        (sample.cause == Cause::Blocked as u64).then_some(match sample.has_signalled {
            0 => Self::Unprompted,
            _ => Self::AfterSignal,
        })
    }
}

/// Where one image's holders have slept since its last reading.
#[derive(Default)]
pub(super) struct Sleeps(HashMap<(LockClass, Sleep), Stacks>);

impl Sleeps {
    pub fn add(&mut self, class: LockClass, sleep: Option<Sleep>, trace: &Trace, waiting_ns: u64) {
        if let Some(sleep) = sleep {
            (self.0.entry((class, sleep)).or_default()).add(trace.clone(), waiting_ns, true);
        }
    }

    /// `blamed_ns` is all the waiting that has been put down to the class's holders meanwhile. Also returns the
    /// stacks of those that waited for work, which are not to blame.
    pub fn weigh(
        &self,
        class: LockClass,
        waiter: &Trace,
        blamed_ns: u64,
    ) -> (Leading, Vec<&Trace>) {
        let is_leader =
            |holder| leader::fork(holder, waiter).is_some_and(|fork| fork.waits_for_work());
        let [unprompted, after_signal] = [Sleep::Unprompted, Sleep::AfterSignal].map(|sleep| {
            let stacks = self.0.get(&(class, sleep)).into_iter();
            let all = stacks.flat_map(|stacks| &stacks.weights);
            Vec::from_iter(all.filter(|(holder, _)| is_leader(holder)))
        });
        let [for_work_ns, for_answers_ns] = [&unprompted, &after_signal].map(|leaders| {
            leaders
                .iter()
                .fold(0, |sum: u64, (_, weight)| sum.saturating_add(**weight))
        });
        let idle = unprompted
            .into_iter()
            .filter(|_| for_work_ns > for_answers_ns);
        let leading = Leading {
            for_work_ns,
            for_answers_ns,
            blamed_ns,
        };
        (leading, idle.map(|(holder, _)| holder).collect())
    }
}

/// Waiting, by what the holder did meanwhile.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Leading {
    pub for_work_ns: u64,
    /// In the same places.
    pub for_answers_ns: u64,
    /// Whatever it did.
    pub blamed_ns: u64,
}

impl Leading {
    /// Of the waiting, what came while the holder had no work.
    pub fn idle_share(&self) -> f64 {
        let idle_ns = self.for_work_ns.saturating_sub(self.for_answers_ns);
        (idle_ns as f64 / self.blamed_ns.max(1) as f64).min(1.0)
    }
}

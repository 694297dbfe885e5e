//! The counters of one lock, in integers, grouped by what it takes to see them.

use bytemuck::{Pod, Zeroable};
use lockd_common::buckets::{BOUNDS_NS, BUCKETS, bucket_of};
use lockd_common::scheduling::{HoldCounts, HolderCounts};
use lockd_common::sleeps::SleepCounts;

use super::clock::seconds;
use super::stack::Trace;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Histogram {
    pub sum_ns: u64,
    pub buckets: [u64; BUCKETS],
}

impl Histogram {
    pub fn mean_seconds(&self) -> Option<f64> {
        let count = (self.buckets.iter()).fold(0, |sum: u64, &count| sum.saturating_add(count));
        (count > 0).then(|| seconds(self.sum_ns) / count as f64)
    }

    /// How many are in the buckets above this bound.
    pub fn count_over(&self, bound_ns: u64) -> u64 {
        let over = self.buckets[bucket_of(bound_ns) + 1..].iter();
        over.fold(0, |sum: u64, &count| sum.saturating_add(count))
    }

    /// Their length in all. There is one sum, which is shared out by the middle of each bucket.
    pub fn seconds_over(&self, bound_ns: u64) -> f64 {
        let lower_bounds = [BOUNDS_NS[0] / 3].into_iter().chain(BOUNDS_NS);
        let (mut all, mut over) = (0.0, 0.0);
        for (lower, count) in lower_bounds.zip(self.buckets) {
            let time = lower as f64 * count as f64;
            all += time;
            over += time * f64::from(lower >= bound_ns);
        }
        seconds(self.sum_ns) * over / all.max(1.0)
    }
}

/// What every source sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Waiting {
    pub contentions: u64,
    pub waits: Histogram,
}

/// What takes an instrumented lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Usage {
    pub acquisitions: u64,
    pub timeouts: u64,
    pub spin_ns: u64,
    pub holds: Histogram,
}

/// What takes the uprobes as well.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Stalls {
    pub handoffs: u64,
    pub wasted_on_holder_ns: u64,
    pub wasted_on_successor_ns: u64,
}

/// The contended holds in which a task awaited.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Awaits {
    pub holds: u64,
    pub held_ns: u64,
    pub waiting_caused_ns: u64,
    /// The same for all holds. Where tasks hold the lock together, each counts all of the waiting.
    pub waiting_in_any_hold_ns: u64,
}

/// What the census has found of the holders of a pool, or of anything else that it counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Lending {
    /// The time in which tasks waited and the holders could be counted, and the holders' time in that.
    pub exhausted_ns: u64,
    pub lent_ns: u64,
    /// The waiting while a holder was in sight. Of that, what is due to those that slept, and of that, to those
    /// that slept in a call which does not use the loan.
    pub held_ns: u64,
    pub asleep_ns: u64,
    pub in_call_ns: u64,
    /// And what is due to those that waited for a lock themselves.
    pub in_lock_ns: u64,
    /// The waiting while none had been in sight for a while.
    pub unheld_ns: u64,
}

impl Lending {
    /// Whether its holders are mostly held up themselves.
    pub fn is_behind_lock(&self) -> bool {
        self.in_lock_ns > self.held_ns / 2
    }

    /// How many are lent while it is empty.
    pub fn lent(&self) -> Option<f64> {
        (self.exhausted_ns != 0).then(|| self.lent_ns as f64 / self.exhausted_ns as f64)
    }
}

/// The survey measures a wait of this length by itself. It is the bound of a histogram bucket.
pub const LONG_WAIT_NS: u64 = 300_000_000;

/// What the survey has found of the waits that the trace has not counted.
#[derive(Clone, Default)]
pub struct Surveyed {
    /// Those that have ended, and were long enough to be measured one by one.
    pub long: Waiting,
    /// The time in the others, and a guess at their number.
    pub brief_ns: u64,
    pub brief_count: f64,
    /// They include those in a queue of tasks, which the survey cannot tell apart, and so may be long.
    pub has_queue: bool,
    /// The standstills that have ended. Their waiting is part of the above, or will be.
    pub standstills: HoldCounts,
    /// What the holders were doing in those where the lock named them, and where.
    pub holders: HolderCounts,
    pub holder_stacks: Vec<(Trace, u64)>,
    /// Of the estimate of all the waiting, in square seconds.
    pub variance: f64,
}

impl Surveyed {
    pub fn ended_ns(&self) -> u64 {
        self.long.waits.sum_ns.saturating_add(self.brief_ns)
    }
}

/// `None` is unknown, which is not zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub waiting: Waiting,
    /// Of a series: all its waiting, with that of the waits under way.
    pub waiting_ns: u64,
    pub usage: Option<Usage>,
    pub holders: Option<HolderCounts>,
    pub stalls: Option<Stalls>,
    /// Where holders are known as they let go: the holds that kept another waiting.
    pub contended_holds: Option<HoldCounts>,
    /// Of a lock that tasks take.
    pub awaits: Option<Awaits>,
    pub lending: Option<Lending>,
    /// Of a series: the waiting of idle workers behind their [leader](super::leader), which the rest leaves out.
    pub idle_ns: u64,
}

impl Stats {
    /// Of a lock whose holders are known as they wake a sleeper.
    pub fn of_sleeps(counts: &SleepCounts) -> Self {
        let (mut releasers, mut holds) = (counts.releasers, counts.holds);
        if counts.is_many != 0 {
            // A release explains the waiting of the next in line, and stands for that of the others.
            let factor = (counts.wait_ns as f64 / counts.explained_ns.max(1) as f64).max(1.0);
            let long = [
                &mut holds.long_waiting_ns,
                &mut holds.long_waiting_running_ns,
            ];
            (releasers.waiting_caused_ns.iter_mut().chain(long))
                .for_each(|ns| *ns = (*ns as f64 * factor) as u64);
        }
        Self {
            waiting: Waiting {
                contentions: counts.ended,
                waits: Histogram {
                    sum_ns: counts.wait_ns,
                    buckets: counts.waits,
                },
            },
            holders: (counts.releasers_seen > 0).then_some(releasers),
            contended_holds: Some(holds),
            ..Self::default()
        }
    }

    /// The time that threads have lost, as far as it is known.
    pub fn lost_ns(&self) -> u64 {
        let spin_ns = self.usage.map_or(0, |usage| usage.spin_ns);
        self.waiting.waits.sum_ns.max(spin_ns).max(self.waiting_ns)
    }

    pub fn seconds_lost(&self) -> f64 {
        seconds(self.lost_ns())
    }

    pub fn mean_wait_seconds(&self) -> f64 {
        seconds(self.waiting.waits.sum_ns) / self.waiting.contentions.max(1) as f64
    }

    /// Of all holds.
    pub fn mean_hold_seconds(&self) -> Option<f64> {
        self.usage?.holds.mean_seconds()
    }

    pub fn add(&mut self, more: &Self) {
        fn optional<T: Pod>(total: &mut Option<T>, more: &Option<T>) {
            if let Some(more) = more {
                add(total.get_or_insert_with(T::zeroed), more);
            }
        }
        add(&mut self.waiting, &more.waiting);
        add(&mut self.waiting_ns, &more.waiting_ns);
        optional(&mut self.usage, &more.usage);
        optional(&mut self.holders, &more.holders);
        optional(&mut self.stalls, &more.stalls);
        optional(&mut self.contended_holds, &more.contended_holds);
        optional(&mut self.awaits, &more.awaits);
        optional(&mut self.lending, &more.lending);
        add(&mut self.idle_ns, &more.idle_ns);
    }

    /// What has been counted after `earlier` was.
    pub fn since(&self, mut earlier: Self) -> Self {
        let mut growth = Self::default();
        growth.advance(&mut earlier, self);
        growth
    }

    /// Adds to `self` how far each counter in `now` has passed `seen`, and raises `seen` to match.
    /// A reading that is torn, partial or false therefore never makes a total fall.
    pub fn advance(&mut self, seen: &mut Self, now: &Self) {
        fn optional<T: Pod>(total: &mut Option<T>, seen: &mut Option<T>, now: &Option<T>) {
            if let Some(now) = now {
                advance(
                    total.get_or_insert_with(T::zeroed),
                    seen.get_or_insert_with(T::zeroed),
                    now,
                );
            }
        }
        advance(&mut self.waiting, &mut seen.waiting, &now.waiting);
        advance(&mut self.waiting_ns, &mut seen.waiting_ns, &now.waiting_ns);
        optional(&mut self.usage, &mut seen.usage, &now.usage);
        optional(&mut self.holders, &mut seen.holders, &now.holders);
        optional(&mut self.stalls, &mut seen.stalls, &now.stalls);
        optional(
            &mut self.contended_holds,
            &mut seen.contended_holds,
            &now.contended_holds,
        );
        optional(&mut self.awaits, &mut seen.awaits, &now.awaits);
        optional(&mut self.lending, &mut seen.lending, &now.lending);
        advance(&mut self.idle_ns, &mut seen.idle_ns, &now.idle_ns);
    }
}

/// [`Stats::advance`], for a group of `u64` counters.
pub fn advance<T: Pod>(total: &mut T, seen: &mut T, now: &T) {
    let now: &[u64] = bytemuck::cast_slice(std::slice::from_ref(now));
    for ((total, seen), &now) in words(total).iter_mut().zip(words(seen)).zip(now) {
        *total = total.saturating_add(now.saturating_sub(*seen));
        *seen = now.max(*seen);
    }
}

/// Adds one group of `u64` counters to another.
pub fn add<T: Pod>(total: &mut T, more: &T) {
    let more: &[u64] = bytemuck::cast_slice(std::slice::from_ref(more));
    for (total, &more) in words(total).iter_mut().zip(more) {
        *total = total.saturating_add(more);
    }
}

/// A group of `u64` counters, each times `factor`. Fractions are rounded up by their chance, so that many
/// small parts add up.
pub fn scaled<T: Pod>(mut group: T, factor: f64) -> T {
    for counter in words(&mut group) {
        *counter = (*counter as f64 * factor + fastrand::f64()) as u64;
    }
    group
}

fn words<T: Pod>(group: &mut T) -> &mut [u64] {
    bytemuck::cast_slice_mut(std::slice::from_mut(group))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_that_falls_adds_nothing_until_it_has_caught_up() {
        let (mut total, mut seen) = (Stats::default(), Stats::default());
        let totals = [5, 3, 5, 9].map(|contentions| {
            total.advance(
                &mut seen,
                &Stats {
                    waiting: Waiting {
                        contentions,
                        ..Waiting::default()
                    },
                    ..Stats::default()
                },
            );
            total.waiting.contentions
        });
        assert_eq!(totals, [5, 5, 5, 9]);
        assert_eq!(total.usage, None);
    }
}

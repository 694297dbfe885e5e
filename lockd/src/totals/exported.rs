//! Chooses the locks that get series of their own in a scrape of bounded size.
//!
//! What a lock counts between two scrapes goes to its own series if it has one then, and otherwise to
//! `other`. So no counter falls, and together they miss nothing.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::OTHER;
use crate::model::clock::SECOND;
use crate::model::stats::Stats;
use crate::model::{Kind, Labels, Lock};

/// A lock with less recent waiting gets no series.
const LEAST_WAITING_NS: u64 = 10_000_000;
/// Waiting counts half as much after this long.
const HALF_LIFE_NS: u64 = 300 * SECOND;
/// A lock keeps its series against one with so many times its recent waiting: at first, and once it
/// has had it for the half-life.
const MARGINS: (u64, u64) = (16, 2);
/// At first it counts as having at least this much, which one look of the survey can add to any lock by chance.
const CHANCE_NS: u64 = SECOND / 4;
/// The most samples that a lock has, with its service's sampling ratio: an instrumented one, and any other.
const SAMPLES: (usize, usize) = (57, 30);
/// For lockd's own metrics, and the two `other` series.
const RESERVED: usize = 200;

#[derive(Default)]
pub struct Exported {
    locks: HashMap<Labels, Entry>,
    /// Of locks, and of waits that may be idle.
    others: [Option<Stats>; 2],
    scraped_at: u64,
}

#[derive(Default)]
struct Entry {
    /// The lock's totals at the last scrape.
    seen: Stats,
    /// What its own series has counted, in all the times that it has had one.
    own: Stats,
    recent_ns: u64,
    /// Since when it has one.
    shown_since: Option<u64>,
}

/// A lock, and what it has counted since the last scrape.
struct Candidate {
    lock: Lock,
    entry: Entry,
    growth: Stats,
}

impl Candidate {
    /// Zero if it does not deserve a series.
    fn claim(&self, now: u64) -> u64 {
        let (labels, waiting) = (
            &self.lock.labels,
            self.entry.recent_ns.max(self.lock.longest_wait_ns),
        );
        match self.entry.shown_since {
            Some(since) if now - since < HALF_LIFE_NS => {
                waiting.max(CHANCE_NS).saturating_mul(MARGINS.0)
            }
            Some(_) => waiting.max(1).saturating_mul(MARGINS.1),
            None if !labels.kind.is_lock() || labels.service == OTHER => 0,
            None => waiting * u64::from(waiting >= LEAST_WAITING_NS),
        }
    }
}

impl Exported {
    /// Returns the series that stand for `locks` in at most so many `samples`.
    pub fn choose(&mut self, locks: Vec<Lock>, samples: usize, now: u64) -> Vec<Lock> {
        let age = now - std::mem::replace(&mut self.scraped_at, now);
        let fading = 0.5f64.powf(age as f64 / HALF_LIFE_NS as f64);
        let mut known = std::mem::take(&mut self.locks);
        let mut candidates = Vec::from_iter(locks.into_iter().map(|lock| {
            let mut entry = known.remove(&lock.labels).unwrap_or_default();
            // It has expired, and begun again.
            if lock.stats.lost_ns() < entry.seen.lost_ns() {
                entry.seen = Stats::default();
            }
            let mut growth = Stats::default();
            growth.advance(&mut entry.seen, &lock.stats);
            entry.recent_ns =
                ((entry.recent_ns as f64 * fading) as u64).saturating_add(growth.lost_ns());
            Candidate {
                lock,
                entry,
                growth,
            }
        }));
        candidates.sort_by_cached_key(|candidate| Reverse(candidate.claim(now)));

        let mut room = samples.saturating_sub(RESERVED);
        let mut shown = Vec::new();
        // Of those that get no series.
        let (mut longest_wait_ns, mut waiters) = (0, 0u64);
        for candidate in candidates {
            let size = if candidate.lock.stats.usage.is_some() {
                SAMPLES.0
            } else {
                SAMPLES.1
            };
            let fits = candidate.claim(now) != 0 && size <= room;
            let Candidate {
                lock,
                mut entry,
                growth,
            } = candidate;
            let labels = lock.labels.clone();
            if fits {
                room -= size;
                entry.shown_since.get_or_insert(now);
                entry.own.add(&growth);
                let stalls = lock.stats.stalls.and(entry.own.stalls);
                shown.push(Lock {
                    stats: Stats {
                        stalls,
                        ..entry.own
                    },
                    ..lock
                });
            } else {
                entry.shown_since = None;
                let is_lock = labels.kind.is_lock();
                self.others[usize::from(!is_lock)]
                    .get_or_insert_default()
                    .add(&growth);
                waiters = waiters.saturating_add(lock.waiters.unwrap_or(0));
                longest_wait_ns = longest_wait_ns.max(lock.longest_wait_ns * u64::from(is_lock));
            }
            self.locks.insert(labels, entry);
        }
        let others = self.others.iter().zip([Kind::OTHER, Kind::UNCLASSIFIED]);
        shown.extend(others.filter_map(|(stats, kind)| {
            let kind_is_lock = kind.is_lock();
            Some(Lock {
                labels: Labels {
                    service: OTHER.into(),
                    lock: OTHER.into(),
                    kind,
                },
                stats: (*stats)?,
                error: None,
                waiters: kind_is_lock.then_some(waiters),
                longest_wait_ns,
                // A scrape does not show it.
                longest_wait_is_lower_bound: false,
                longest_hold_ns: None,
                holder_stacks: Vec::new(),
                waiter_stacks: Vec::new(),
            })
        }));
        shown
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Guards;

    fn lock(name: usize, wait_ns: u64) -> Lock {
        let mut stats = Stats::default();
        stats.waiting.waits.sum_ns = wait_ns;
        Lock {
            labels: Labels {
                service: "shop".into(),
                lock: name.to_string(),
                kind: Kind::slept_on("flock", Guards::File),
            },
            stats,
            error: None,
            waiters: None,
            longest_wait_ns: 0,
            longest_wait_is_lower_bound: false,
            longest_hold_ns: None,
            holder_stacks: Vec::new(),
            waiter_stacks: Vec::new(),
        }
    }

    #[test]
    fn the_worst_have_series_and_no_counter_falls_or_flaps() {
        let (mut exported, mut totals) = (Exported::default(), [0; 3]);
        let (mut counters, mut turns) = (HashMap::new(), Vec::new());
        for minute in 1..=120 {
            // The first two are the worst by turns, minute by minute. The third is for a while.
            let third = if (40..60).contains(&minute) { 50 } else { 0 };
            for (total, seconds) in totals
                .iter_mut()
                .zip([4 + minute % 2, 5 - minute % 2, third])
            {
                *total += seconds * SECOND;
            }
            let locks = totals
                .iter()
                .enumerate()
                .map(|(name, &ns)| lock(name, ns))
                .collect();
            let shown = exported.choose(locks, RESERVED + SAMPLES.1, minute * 60 * SECOND);
            assert_eq!(shown.len(), 2);
            for Lock { labels, stats, .. } in &shown {
                assert!(
                    counters.insert(labels.lock.clone(), stats.lost_ns()) <= Some(stats.lost_ns())
                );
            }
            assert_eq!(counters.values().sum::<u64>(), totals.iter().sum::<u64>());
            turns.push(shown[0].labels.lock.clone());
        }
        turns.dedup();
        assert!(turns.len() == 3 && turns[1] == "2", "{turns:?}");
    }
}

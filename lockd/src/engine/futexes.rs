//! Names the futexes of one image, and feeds those that are not idle to the ledger.

use std::collections::{HashMap, HashSet};

use lockd_common::futex::{Futex, FutexCounts, Shape};
use lockd_common::maps::{Image, LockKey};

use super::watched::Identity;
use crate::clock::{self, SECOND};
use crate::figures::Figures;
use crate::futex::{self, Hint, UNCLASSIFIED, Verdict};
use crate::kernel::maps::Maps;
use crate::ledger::{Feed, Ledger};
use crate::snapshot::Labels;
use crate::symbols::{Space, Trace};

/// A futex that has been quiet for this long is forgotten: its address may soon be another's.
const QUIET_NS: u64 = 5 * SECOND;

#[derive(Default)]
struct Tracked {
    hint: Hint,
    /// Of the calls seen to sleep on it, the first by name, which varies least from run to run.
    site: Option<String>,
    verdict: Option<Verdict>,
    feed: Option<Feed>,
    begun: u64,
    active_at: u64,
    /// As of the last reading.
    released_at: u64,
    abandoned_ns: u64,
}

#[derive(Default)]
pub struct Futexes {
    tracked: HashMap<Futex, Tracked>,
    /// How many have been removed from the kernel's map.
    evicted: u64,
    /// The series of those, which last as long as the process does.
    dormant: HashSet<Labels>,
}

impl Futexes {
    /// Learns from the stack of a thread that sleeps on `futex`.
    pub fn sighted(&mut self, image: Image, futex: Futex, trace: &Trace, maps: &mut Maps) {
        let tracked = self.tracked.entry(futex).or_default();
        if tracked.feed.is_some() && tracked.hint != Hint::None {
            return;
        }
        let mut runtime = Vec::new();
        let caller = trace.iter().find(|location| {
            let function = location.function().unwrap_or_default();
            let plumbing = location.is_runtime();
            runtime.extend(plumbing.then_some(function));
            !plumbing
        });
        // In a stripped or static program, the innermost frame may pass for the caller.
        let caller = if runtime.is_empty() {
            trace.get(2).or(caller)
        } else {
            caller
        };
        let hint = Hint::of(runtime.iter().map(String::as_str));
        if let Hint::Lock(kind) = hint
            && hint > tracked.hint
            && !kind.starts_with("pthread_")
        {
            // So that the kernel takes its holders' stacks as they unlock.
            maps.ownerless.set(
                LockKey {
                    image,
                    lock: futex.0,
                },
                1,
            );
        }
        let site = caller
            .or(trace.last())
            .and_then(|location| location.call_site());
        if hint > tracked.hint
            || tracked.site.is_none()
            || (hint == tracked.hint && site.is_some() && site < tracked.site)
        {
            (tracked.hint, tracked.site) = (hint.max(tracked.hint), site);
        }
    }

    /// Takes in a reading. `preloaded` leaves pthread locks to the view that sees more of them.
    pub fn record(
        &mut self,
        identity: &Identity,
        futex: Futex,
        counts: &FutexCounts,
        preloaded: bool,
        ledger: &mut Ledger,
    ) {
        let (tracked, now) = (self.tracked.entry(futex).or_default(), clock::now());
        if std::mem::replace(&mut tracked.begun, counts.begun) != counts.begun
            || counts.waiters.away != 0
        {
            tracked.active_at = now;
        }
        tracked.released_at = counts.hold.released_at;
        tracked.abandoned_ns = counts.abandoned_ns;
        if tracked
            .verdict
            .is_none_or(|verdict| verdict.kind == UNCLASSIFIED)
        {
            tracked.verdict = futex::classify(futex.shape(), tracked.hint, counts);
        }
        let Some(verdict) = tracked
            .verdict
            .filter(|verdict| !(preloaded && verdict.kind.starts_with("pthread_")))
        else {
            return;
        };
        let labels = || {
            identity.labels(
                name(
                    futex,
                    verdict,
                    tracked.hint,
                    tracked.site.as_deref(),
                    &identity.space,
                ),
                verdict.kind.into(),
            )
        };
        let feed = tracked
            .feed
            .get_or_insert_with(|| Feed::new(labels(), Figures::default(), identity.image.since));
        if feed.labels.kind == UNCLASSIFIED && verdict.kind != UNCLASSIFIED {
            feed.labels = labels();
        }
        ledger.record(feed, &verdict.figures(counts), now);
    }

    /// Call it right after [`Self::record`], so that next to nothing can happen unread.
    pub fn evict_if_quiet(&mut self, key: LockKey, maps: &mut Maps) {
        if self
            .tracked
            .get(&Futex(key.lock))
            .is_some_and(|tracked| clock::now() - tracked.active_at > QUIET_NS)
        {
            maps.remove_futex(key);
            let feed = self
                .tracked
                .remove(&Futex(key.lock))
                .and_then(|tracked| tracked.feed);
            self.dormant.extend(feed.map(|feed| feed.labels));
            self.evicted += 1;
            maps.evicted.set(key.image, self.evicted);
        }
    }

    pub fn keep_series(&self, ledger: &mut Ledger) {
        let now = clock::now();
        self.dormant
            .iter()
            .for_each(|labels| ledger.keep(labels, now));
    }

    /// When it was last seen to be released, or zero.
    pub fn released_at(&self, futex: Futex) -> u64 {
        self.tracked
            .get(&futex)
            .map_or(0, |tracked| tracked.released_at)
    }

    /// For each futex that had a sleeper as the process ended, for how long it had been still.
    pub fn abandoned(&self) -> impl Iterator<Item = (Futex, u64)> {
        let all = self
            .tracked
            .iter()
            .map(|(&futex, tracked)| (futex, tracked.abandoned_ns));
        all.filter(|&(_, still_ns)| still_ns != 0)
    }

    /// All that the kernel's map holds for the image, given how many entries it has ever made;
    /// `None` if there are some that no sample has told of.
    pub fn all(&self, made: u64) -> Option<Vec<Futex>> {
        (self.tracked.len() as u64 + self.evicted >= made)
            .then(|| self.tracked.keys().copied().collect())
    }

    pub fn series(&self, futex: Futex) -> Option<&Labels> {
        Some(&self.tracked.get(&futex)?.feed.as_ref()?.labels)
            .filter(|labels| labels.kind != UNCLASSIFIED)
    }

    pub fn names_owner(&self, futex: Futex) -> bool {
        self.tracked
            .get(&futex)
            .and_then(|tracked| tracked.verdict)
            .is_some_and(|verdict| verdict.names_owner)
    }
}

fn name(futex: Futex, verdict: Verdict, hint: Hint, site: Option<&str>, space: &Space) -> String {
    if hint == Hint::Parker {
        return "thread parker".into();
    }
    let lock = match futex.shape() {
        Shape::Two if verdict.kind.starts_with("pthread_rwlock") => futex.rwlock(),
        Shape::Three if !verdict.kind.starts_with("pthread_rwlock") => futex.address(),
        _ => futex.lock(),
    };
    space
        .global(lock)
        .or(site.map(String::from))
        .unwrap_or_else(|| "unknown".into())
}

//! Names the futexes of one image, and feeds those that are not idle to the ledger.

use std::collections::HashMap;

use lockd_common::futex::{Futex, FutexCounts, Shape};
use lockd_common::maps::LockKey;

use super::watched::Identity;
use crate::clock::{self, SECOND};
use crate::figures::Figures;
use crate::futex::{self, Hint, UNCLASSIFIED, Verdict};
use crate::kernel::maps::Maps;
use crate::ledger::{Feed, Ledger};
use crate::snapshot::Labels;
use crate::symbols::plumbing::is_plumbing;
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
}

#[derive(Default)]
pub struct Futexes {
    tracked: HashMap<Futex, Tracked>,
    /// How many have been removed from the kernel's map.
    evicted: u64,
    /// The threads that slept on a lock before lockd came, and have not been seen since: each
    /// with its id in lockd's namespace and in its own.
    pub early_sleepers: Vec<(u32, u32, Futex)>,
}

impl Futexes {
    /// Learns from the stack of a thread that sleeps on `futex`.
    pub fn sighted(&mut self, futex: Futex, trace: &Trace) {
        let tracked = self.tracked.entry(futex).or_default();
        if tracked.feed.is_some() && tracked.hint != Hint::None {
            return;
        }
        let mut runtime = Vec::new();
        let caller = trace.iter().find(|location| {
            let function = location.function().unwrap_or_default();
            let plumbing = is_plumbing(location.module(), &function);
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
            maps.futexes.remove(key);
            self.tracked.remove(&Futex(key.lock));
            self.evicted += 1;
            maps.evicted.set(key.image, self.evicted);
        }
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
    let is_rwlock = verdict.kind.starts_with("pthread_rwlock") && futex.shape() != Shape::Other;
    let lock = if is_rwlock {
        futex.rwlock()
    } else {
        futex.address()
    };
    space
        .global(lock)
        .or(site.map(String::from))
        .unwrap_or_else(|| "unknown".into())
}

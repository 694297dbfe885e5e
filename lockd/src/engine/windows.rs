//! Decides which services are traced, and for how long. A *window* is one stretch of that.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::budget::Savings;
use crate::model::LockClass;
use crate::model::clock::SECOND;
use crate::sources::survey::Sighted;

/// The survey's waiting fades with this time constant.
const RECENT_NS: f64 = 5e9;
/// Less recent waiting than this is not worth a window: for locks, and for sleeps that may be idle.
const LEAST_NS: [f64; 2] = [80e6, 300e6];
/// One look at a lock counts for no more than this as news, since it can find the briefest wait by chance.
const MOST_FROM_ONE_LOOK_NS: u64 = 60_000_000;
const MOST_CLASSES: usize = 4096;
/// A lock that has stood still for so long gets a window at once, in which its holder may let go.
const STILL_NS: u64 = SECOND / 10;
/// How long a window is: at least, as a rule, for news, and at most.
const SHORTEST_NS: u64 = SECOND / 2;
const USUAL_NS: u64 = SECOND;
const FOR_NEWS_NS: u64 = 3 * SECOND;
const LONGEST_NS: u64 = 6 * SECOND;
/// The pause after a window doubles for as long as there is news.
const PAUSES_NS: (u64, u64) = (SECOND / 4, 30 * SECOND);
/// With no news, sleeps that may be idle are looked at again after this long.
const DOUBTS_PAUSE_NS: u64 = 120 * SECOND;
/// News may be paid for on credit, down to this.
const FLOOR: Savings = Savings {
    cpu: -0.4,
    time: -1.0,
};
/// With less than this, only news gets a window.
const KEPT_FOR_NEWS: Savings = Savings {
    cpu: 0.5,
    time: 0.7,
};
/// What a window with no news may spend of the savings of CPU time, once it has had its least length.
const USUAL_COST: f64 = 0.2;
/// One that has spent this much has no least length.
const GREAT_COST: f64 = 0.5;
/// Waiting that no window has seen counts as news for so long.
const NEWS_LASTS_NS: u64 = 10 * SECOND;
const FORGOTTEN_NS: u64 = 300 * SECOND;

/// Recent waiting, in nanoseconds.
#[derive(Clone, Copy, Default)]
struct Waiting {
    all: f64,
    /// On the classes that no window has seen. Of locks, the most that any one has: a service with many
    /// always has a few that a look finds by chance.
    news: f64,
}

#[derive(Clone, Copy)]
struct Window {
    since: u64,
    /// When it is next judged.
    judged_at: u64,
    /// It leaves so much for the next, once it has lasted for `least_ns`.
    reserve: Savings,
    least_ns: u64,
    /// The savings of CPU time as it opened.
    cpu: f64,
    /// It waits for the end of a standstill that began after this. An older one may never end.
    follows_from: u64,
}

#[derive(Default)]
struct Service {
    locks: Waiting,
    doubts: Waiting,
    /// The recent waiting of each lock that no window has seen.
    new_locks: HashMap<LockClass, f64>,
    /// The longest standstill that has been seen since the last decision, and whose holder has not.
    still_ns: u64,
    /// The classes that have a pattern in one of its processes. Forks have the same keys.
    with_pattern: HashSet<LockClass>,
    seen_at: u64,
    news_until: u64,
    open: Option<Window>,
    /// How many threads waited for locks at the last, by the trace or the survey, whichever found more. And when that ended.
    known_waiters: f64,
    closed_at: u64,
    pause_ns: u64,
    /// Of the time lately, what has been in windows.
    traced_share: f64,
}

/// What the trace has found in a window so far.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub waiting_ns: u64,
    /// For how long the lock has stood still that has done so least long.
    pub still_ns: Option<u64>,
}

#[derive(Default)]
pub struct Windows(HashMap<String, Service>);

impl Windows {
    /// Time has passed, in which the survey has run.
    pub fn pass(&mut self, time_ns: u64, now: u64) {
        let fading = |constant: f64| (-(time_ns as f64) / constant).exp();
        let (recent, lately) = (fading(RECENT_NS), fading(12.0 * RECENT_NS));
        self.0
            .retain(|_, service| service.open.is_some() || service.seen_at + FORGOTTEN_NS > now);
        for service in self.0.values_mut() {
            let is_open = service.open.is_some();
            service.traced_share =
                service.traced_share * lately + (1.0 - lately) * f64::from(is_open);
            for waiting in [&mut service.locks, &mut service.doubts]
                .into_iter()
                .filter(|_| !is_open)
            {
                (waiting.all, waiting.news) = (waiting.all * recent, waiting.news * recent);
            }
            service.new_locks.retain(|_, waiting_ns| {
                *waiting_ns *= recent;
                *waiting_ns > LEAST_NS[0] / 100.0
            });
        }
    }

    fn seen(&mut self, service: &str, now: u64) -> &mut Service {
        let service = self.0.entry(service.into()).or_default();
        service.seen_at = now;
        service
    }

    /// For waiting of which nothing is known.
    pub fn note_doubt(&mut self, service: &str, waiting_ns: u64, now: u64) {
        if waiting_ns != 0 && !self.is_open(service) {
            let doubts = &mut self.seen(service, now).doubts;
            (doubts.all, doubts.news) = (
                doubts.all + waiting_ns as f64,
                doubts.news + waiting_ns as f64,
            );
        }
    }

    /// `has_pattern` if a window has shown what the class is like. It is `None` while the class has no name.
    pub fn note(&mut self, service: &str, sighted: &Sighted, has_pattern: Option<bool>, now: u64) {
        let service = self.seen(service, now);
        let is_news = !(service.has_pattern(sighted.class, has_pattern)
            || sighted.was_traced
            || sighted.is_explained);
        // The trace would learn nothing of a lock that is stuck.
        if service.open.is_none() && sighted.still_ns < LONGEST_NS {
            if sighted.is_lock {
                service.locks.all += sighted.waiting_ns as f64;
                if is_news {
                    service.note_new_lock(sighted);
                }
            } else {
                service.doubts.all += sighted.waiting_ns as f64;
                service.doubts.news += sighted.waiting_ns as f64 * f64::from(is_news);
            }
            if service.locks.news >= LEAST_NS[0] {
                service.news_until = now + NEWS_LASTS_NS;
            }
            service.still_ns = service
                .still_ns
                .max(sighted.still_ns * u64::from(!sighted.is_explained));
        }
    }

    pub fn is_open(&self, service: &str) -> bool {
        self.0
            .get(service)
            .is_some_and(|service| service.open.is_some())
    }

    pub fn has_news(&self, now: u64) -> bool {
        self.0.values().any(|service| now < service.news_until)
    }

    pub fn has_open(&self) -> bool {
        self.0.values().any(|service| service.open.is_some())
    }

    /// The share of the time that each service with waiting has lately been traced.
    pub fn traced_shares(&self) -> BTreeMap<String, f64> {
        let waiting = self.0.iter().filter(|(_, service)| service.locks.all > 0.0);
        waiting
            .map(|(name, service)| (name.clone(), service.traced_share))
            .collect()
    }

    /// Opens those that are wanted. Returns whether there were any.
    pub fn open(&mut self, savings: Savings, now: u64) -> bool {
        let mut has_opened = false;
        for (name, service) in self
            .0
            .iter_mut()
            .filter(|(_, service)| service.open.is_none())
        {
            if let Some(window) = service.wanted(savings, now) {
                let is_soon = now - service.closed_at < 2 * service.pause_ns + 2 * SECOND;
                service.pause_ns =
                    (2 * service.pause_ns * u64::from(is_soon)).clamp(PAUSES_NS.0, PAUSES_NS.1);
                tracing::debug!(
                    waiters = service.waiters(),
                    service.known_waiters,
                    news_ns = service.locks.news,
                    service.still_ns,
                    "a window opens for {name}, with {savings:.2?}"
                );
                service.open = Some(window);
                has_opened = true;
            }
            service.still_ns = 0;
        }
        has_opened
    }

    /// Whether any is due to be [judged](Self::close).
    pub fn is_any_due(&self, savings: Savings, now: u64) -> bool {
        self.0.values().any(|service| service.is_due(savings, now))
    }

    /// Closes those that have shown enough, or cannot be paid for.
    pub fn close(&mut self, savings: Savings, now: u64, progress: impl Fn(&str) -> Progress) {
        for (name, service) in self
            .0
            .iter_mut()
            .filter(|(_, service)| service.is_due(savings, now))
        {
            let (progress, surveyed_waiters) = (progress(name), service.waiters());
            let Some(window) = &mut service.open else {
                continue;
            };
            let waiters = progress.waiting_ns as f64 / (now - window.since).max(1) as f64;
            let follows = (progress.still_ns).is_some_and(|ns| ns < now - window.follows_from);
            // What the survey saw may come in bursts, and none has fallen in the window yet.
            let is_unfinished = (follows && savings.exceeds(FLOOR))
                || (waiters < surveyed_waiters / 2.0 && savings.exceeds(window.reserve));
            if is_unfinished && now - window.since < LONGEST_NS {
                window.judged_at = now + SHORTEST_NS;
                (window.least_ns, window.cpu) = (window.judged_at - window.since, savings.cpu);
            } else {
                tracing::debug!("the window of {name} closes, with {savings:.2?}");
                (service.open, service.closed_at) = (None, now);
                service.known_waiters = waiters.max(surveyed_waiters);
                (service.locks.news, service.doubts.news) = (0.0, 0.0);
                service.new_locks.clear();
            }
        }
    }
}

impl Service {
    /// What one process says of a class, or else what another has said.
    fn has_pattern(&mut self, class: LockClass, said: Option<bool>) -> bool {
        if self.with_pattern.len() >= MOST_CLASSES {
            self.with_pattern.clear();
        }
        match said {
            Some(true) => _ = self.with_pattern.insert(class),
            Some(false) => _ = self.with_pattern.remove(&class),
            None => {}
        }
        self.with_pattern.contains(&class)
    }

    fn note_new_lock(&mut self, sighted: &Sighted) {
        if self.new_locks.len() >= MOST_CLASSES {
            self.new_locks.clear();
        }
        let waiting_ns = self.new_locks.entry(sighted.class).or_default();
        *waiting_ns += sighted.waiting_ns.min(MOST_FROM_ONE_LOOK_NS) as f64;
        self.locks.news = self.locks.news.max(*waiting_ns);
    }

    fn waiters(&self) -> f64 {
        self.locks.all / RECENT_NS
    }

    /// The window that it should have now.
    fn wanted(&self, savings: Savings, now: u64) -> Option<Window> {
        let window = |length_ns, least_ns, cpu| Window {
            since: now,
            judged_at: now + length_ns,
            reserve: Savings {
                cpu,
                time: savings.time.midpoint(FLOOR.time),
            },
            least_ns,
            cpu: savings.cpu,
            follows_from: now.saturating_sub(self.still_ns + SHORTEST_NS),
        };
        let paused_ns = now - self.closed_at;
        let stands_still = (STILL_NS..paused_ns).contains(&self.still_ns);
        let has_news = stands_still
            || self.locks.news >= LEAST_NS[0]
            || (self.locks.all >= LEAST_NS[0] && self.waiters() > 2.0 * self.known_waiters + 0.05);
        // Trouble gets a first look even when the budget cannot be held.
        let pause_ns = if savings.cpu > FLOOR.cpu {
            self.pause_ns
        } else {
            PAUSES_NS.1
        };
        if has_news && paused_ns >= pause_ns && savings.time > FLOOR.time {
            // That for a standstill goes on for as long as that does.
            let length_ns = if stands_still {
                SHORTEST_NS
            } else {
                FOR_NEWS_NS
            };
            return Some(window(length_ns, USUAL_NS, savings.cpu.midpoint(FLOOR.cpu)));
        }
        // A short window must not take the place of the long one that the next look may earn.
        let is_settled = self.locks.news < LEAST_NS[0] / 2.0;
        let is_due = (self.locks.all >= LEAST_NS[0] && paused_ns >= PAUSES_NS.1 && is_settled)
            || (self.doubts.news >= LEAST_NS[1] && paused_ns >= 4 * self.pause_ns)
            || (self.doubts.all >= LEAST_NS[1] && paused_ns >= DOUBTS_PAUSE_NS);
        (is_due && savings.exceeds(KEPT_FOR_NEWS))
            .then(|| window(USUAL_NS, SHORTEST_NS, savings.cpu - USUAL_COST))
    }

    fn is_due(&self, savings: Savings, now: u64) -> bool {
        self.open.is_some_and(|window| {
            let lasted_ns = now - window.since;
            let is_spent = !savings.exceeds(FLOOR) && lasted_ns >= SHORTEST_NS;
            let may_end = lasted_ns >= window.least_ns || window.cpu - savings.cpu > GREAT_COST;
            let is_dear = !savings.exceeds(window.reserve) && may_end;
            now >= window.judged_at || is_spent || is_dear
        })
    }
}

#[cfg(test)]
mod tests;

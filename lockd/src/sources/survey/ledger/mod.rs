//! Adds up the looks at one image. It has the waits that the trace does not.

mod class;
mod handover;
mod woken;

use foldhash::HashMap;

use lockd_common::source::SourceId;

use self::class::Open;
pub use self::class::{Class, Moves};
use super::subject::{Look, Seen};
use crate::model::clock::SECOND;
use crate::model::stats::Surveyed;
use crate::model::{LockClass, Trace};
use crate::sources::sleeps::Sleeper;

/// A class is kept for so long after it was last seen, with its name.
const KEPT_NS: u64 = 60 * SECOND;
/// What a look at a spinning thread would count as, in the trace.
const TICK_NS: f64 = 4e6;
/// A lock that is seldom contended may not be in one window, so a new one gets up to so many.
const TRIES: u32 = 3;
const MOST_HOLDER_STACKS: usize = 64;

/// What one look has found of a class.
pub struct Sighted {
    pub class: LockClass,
    pub is_lock: bool,
    /// It has had the windows that a new class is due.
    pub was_traced: bool,
    /// For a lock, the waiting that the look stands for. For another class, that of the waits which have ended.
    pub waiting_ns: u64,
    /// For how long it is shown to have stood still.
    pub still_ns: u64,
    /// The survey sees what its holder does meanwhile.
    pub is_explained: bool,
}

#[derive(Default)]
pub struct Ledger {
    /// The time of the last look. An earlier one is out of date.
    at: u64,
    /// When the window opened, if there is one.
    opened_at: Option<u64>,
    /// By thread, or zero for a queue.
    open: HashMap<(LockClass, u32), Open>,
    classes: HashMap<LockClass, Class>,
    /// Waits have passed to or from the trace. Only a look can end those that are left here.
    pub needs_look: bool,
}

impl Ledger {
    pub fn class(&self, class: LockClass) -> Option<&Class> {
        self.classes
            .get(&class)
            .filter(|class| class.seen_at + KEPT_NS > self.at)
    }

    /// Whether a class should keep from being named, since a stack may yet come.
    pub fn awaits_stack(&self, class: LockClass, now: u64) -> bool {
        self.class(class).is_some_and(|class| {
            !class.has_stack && (!class.is_lock || now < class.first_at + 3 * SECOND)
        })
    }

    pub fn add(&mut self, look: &Look, moves: &mut Moves) -> Vec<Sighted> {
        if look.at <= self.at {
            return Vec::new();
        }
        let unchanged_ns = look.previous_at.saturating_sub(self.at);
        let elapsed_ns = look.at - self.at.max(look.previous_at);
        self.open
            .values_mut()
            .for_each(|open| open.grow(unchanged_ns, open.behind.0));
        self.at = look.at;
        // By class: the waiting that this look adds, and that of the waits which it has ended.
        let mut added: HashMap<LockClass, (u64, Option<u64>)> = HashMap::default();
        let mut ended = Vec::new();
        for seen in &look.waits {
            let waiting_ns = self.see(seen, look, elapsed_ns, &mut ended);
            added.entry(seen.awaited.class).or_default().0 += waiting_ns;
        }
        ended.extend(self.open.extract_if(|_, open| open.seen_at != look.at));
        // A sleep that is now understood better is no wait for what it was taken for.
        let is_renamed = |&(class, tid): &(LockClass, u32)| {
            let renamed =
                |seen: &Seen| seen.tid == tid && seen.switches == 0 && seen.awaited.class != class;
            tid != 0 && look.waits.iter().take(64).any(renamed)
        };
        for (key, open) in ended {
            let class = self.classes.entry(key.0).or_default();
            let length_ns = if is_renamed(&key) {
                class.waiters -= 1;
                0
            } else {
                class.end(open)
            };
            *added.entry(key.0).or_default().1.get_or_insert(0) += length_ns;
        }
        for &(id, spun_ns) in &look.spins {
            let class = self.seen(id, look.at);
            (class.found.brief_ns, class.ended.1) =
                (class.found.brief_ns + spun_ns, class.ended.1 + spun_ns);
            class.found.brief_count += spun_ns as f64 / TICK_NS;
            class.found.variance += (spun_ns as f64 / SECOND as f64).powi(2);
            class.is_news = true;
            *added.entry(id).or_default().1.get_or_insert(0) += spun_ns;
        }
        let mut sighted = Vec::new();
        for (id, (waiting_ns, ended_ns)) in added {
            let class = self.classes.entry(id).or_default();
            class.unstacked_ns += waiting_ns;
            if ended_ns.is_some() || class.still.length_ns == 0 {
                class.add_woken(waiting_ns, look.at);
            }
            if class.is_lock {
                class.follow(id, look, (waiting_ns, ended_ns.is_some()), moves);
            }
            if class.is_lock || ended_ns.is_some() {
                let (running, away) = class.still.holder;
                let is_explained = away.iter().sum::<u64>() > running;
                sighted.push(Sighted {
                    class: id,
                    is_lock: class.is_lock,
                    was_traced: class.windows >= if class.is_lock { TRIES } else { 1 },
                    waiting_ns: if class.is_lock {
                        waiting_ns
                    } else {
                        ended_ns.unwrap_or(0)
                    },
                    still_ns: class.still.shown_ns(),
                    is_explained,
                });
            }
        }
        sighted
    }

    fn seen(&mut self, id: LockClass, now: u64) -> &mut Class {
        let class = self.classes.entry(id).or_insert_with(|| Class {
            first_at: now,
            is_news: true,
            ..Class::default()
        });
        class.seen_at = now;
        class
    }

    /// Returns the waiting that the sighting adds.
    fn see(
        &mut self,
        seen: &Seen,
        look: &Look,
        elapsed_ns: u64,
        ended: &mut Vec<((LockClass, u32), Open)>,
    ) -> u64 {
        let (key, behind) = (
            (seen.awaited.class, seen.tid),
            seen.waiters.saturating_sub(1),
        );
        let open = self.open.get_mut(&key).filter(|_| seen.goes_on);
        let (waiting_ns, more) = if let Some(open) = open {
            let more = behind.wrapping_sub(open.behind.0);
            open.grow(elapsed_ns, behind);
            (open.seen_at, open.mark) = (look.at, Some(seen.mark));
            (elapsed_ns.saturating_mul(seen.waiters), more)
        } else {
            let mut open = Open {
                stands_for: seen.switches.max(1),
                lead_ns: seen.asleep_ns.min(look.slot_ns),
                seen_at: look.at,
                mark: Some(seen.mark),
                ..Open::default()
            };
            open.grow(seen.asleep_ns, behind);
            ended.extend(self.open.insert(key, open).map(|before| (key, before)));
            (seen.asleep_ns.saturating_mul(seen.waiters), seen.waiters)
        };
        let class = self.seen(key.0, look.at);
        class.waiters = class.waiters.wrapping_add(more);
        class.is_lock |= seen.awaited.is_lock;
        // That of a known lock is worked out from all its waiters together.
        if !class.is_lock && !seen.goes_on {
            class.found.variance += (look.slot_ns as f64 / SECOND as f64).powi(2);
        }
        class.sharing = seen.awaited.sharing;
        waiting_ns
    }

    /// A stack of a waiter has come. Returns the waiting that it stands for.
    pub fn note_waiter(&mut self, class: LockClass) -> u64 {
        self.classes.get_mut(&class).map_or(0, |class| {
            (class.has_stack, class.is_news) = (true, true);
            std::mem::take(&mut class.unstacked_ns)
        })
    }

    pub fn note_holder(&mut self, class: LockClass, trace: Trace) {
        let stacks = self
            .classes
            .get_mut(&class)
            .map(|class| &mut class.still.stacks);
        stacks
            .filter(|stacks| stacks.len() < MOST_HOLDER_STACKS)
            .into_iter()
            .for_each(|stacks| stacks.push(trace.clone()));
    }

    pub fn add_variance(&mut self, class: LockClass, variance: f64) {
        self.classes
            .get_mut(&class)
            .into_iter()
            .for_each(|class| class.found.variance += variance);
    }

    /// The keys of a source's classes that a reading must look at. An idle sleep that goes on is left out.
    pub fn keys(&self, source: SourceId) -> impl Iterator<Item = u64> {
        let is_due =
            |class: &Class| class.is_news || class.is_lock || class.seen_at + KEPT_NS <= self.at;
        let due = self
            .classes
            .iter()
            .filter(move |(id, class)| id.source == source && is_due(class));
        due.map(|(id, _)| id.key)
    }

    /// The waiters for a source's locks. Their ages are as of the last look.
    pub fn sleepers(&self, source: SourceId, watched_since: u64) -> impl Iterator<Item = Sleeper> {
        let is_its = move |id: &LockClass| {
            id.source == source
                && self
                    .classes
                    .get(id)
                    .is_some_and(|class| class.is_lock || class.is_news)
        };
        let own = self.open.iter().filter(move |((id, _), _)| is_its(id));
        own.map(move |(&(class, tid), open)| Sleeper {
            tid,
            lock: class.key,
            since: self.at.saturating_sub(open.age_ns).max(watched_since),
            until: Some(self.at),
            counted_ns: open.counted_ns,
            behind: open.behind,
        })
    }

    /// Call it after each reading. `is_lock` is `None` for a class that has no name. Returns what has been
    /// found of the others.
    pub fn drain(
        &mut self,
        is_lock: impl Fn(LockClass) -> Option<bool>,
        now: u64,
    ) -> Vec<(LockClass, Surveyed)> {
        let at = self.at;
        self.classes
            .retain(|_, class| class.seen_at + KEPT_NS > at || class.waiters != 0);
        if self.open.is_empty() {
            self.at = self.at.max(now.saturating_sub(SECOND));
        }
        let mut found = Vec::new();
        for (&id, class) in self
            .classes
            .iter_mut()
            .filter(|(_, class)| class.is_news || class.is_lock)
        {
            let named = is_lock(id);
            class.is_lock |= named == Some(true);
            if named.is_some() && (class.is_news || class.waiters != 0) {
                found.push((id, std::mem::take(&mut class.found)));
            }
            class.is_news &= named.is_none() && class.is_lock;
        }
        found
    }

    /// The image has ended, or is let go. Ends every wait.
    pub fn close(&mut self) {
        for ((id, _), open) in std::mem::take(&mut self.open) {
            let class = self.classes.entry(id).or_default();
            let still_ns = open.age_ns.min(self.at.saturating_sub(class.moved_at));
            class.abandoned_ns = class.abandoned_ns.max(still_ns);
            class.end(open);
        }
    }
}

#[cfg(test)]
mod tests;

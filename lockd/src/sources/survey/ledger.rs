//! Adds up the looks at one image. It has the waits that the trace does not, and hands them to and fro.

use std::collections::HashMap;

use lockd_common::buckets::bucket_of;
use lockd_common::scheduling::{Cause, STANDSTILL_NS};
use lockd_common::source::SourceId;
use lockd_common::survey::Activity;

use super::explain::Sharing;
use super::subject::{Look, Seen};
use crate::model::clock::SECOND;
use crate::model::stats::{LONG_WAIT_NS, Surveyed};
use crate::model::{LockClass, Trace, Wait};
use crate::sources::sleeps::Sleeper;

/// A class is kept for so long after it was last seen, with its name.
const KEPT_NS: u64 = 60 * SECOND;
/// What a look at a spinning thread would count as, in the trace.
const TICK_NS: f64 = 4e6;
const MOST_HOLDER_STACKS: usize = 64;

/// When each lock that processes share last changed hands.
#[derive(Default)]
pub struct Moves(HashMap<LockClass, u64>);

impl Moves {
    pub fn forget_old(&mut self, now: u64) {
        self.0.retain(|_, at| *at + KEPT_NS > now);
    }
}

/// A wait that has not ended, with those behind it if it is a queue's.
#[derive(Clone, Copy, Default)]
struct Open {
    age_ns: u64,
    /// The part of that which the trace has counted.
    counted_ns: u64,
    behind: (u64, u64),
    /// A guess at how many brief waits it stands for.
    stands_for: u64,
    is_seen_twice: bool,
    seen_at: u64,
}

/// The time since a lock last changed hands, while it had waiters.
#[derive(Default)]
struct Still {
    length_ns: u64,
    waiting_ns: u64,
    /// How often its holder has been found running, and away for each [`Cause`].
    holder: (u64, [u64; 3]),
    stacks: Vec<Trace>,
}

#[derive(Default)]
pub struct Class {
    pub is_lock: bool,
    pub sharing: Sharing,
    /// Zero if it has not been seen to.
    pub moved_at: u64,
    first_at: u64,
    seen_at: u64,
    /// Something has happened to it since the last reading.
    is_news: bool,
    /// A window has been open since it was first seen.
    was_traced: bool,
    pub has_stack: bool,
    pub waiters: u64,
    /// How many of its waits have ended, and all their time.
    pub ended: (u64, u64),
    /// How often its owner word has been read, and how often that named a thread.
    pub owners: (u64, u64),
    still: Still,
    /// For how long it had stood still when the image ended.
    pub abandoned_ns: u64,
    /// The waiting since the last stack of a waiter.
    unstacked_ns: u64,
    found: Surveyed,
}

/// What one look has found of a class.
pub struct Sighted {
    pub class: LockClass,
    pub is_lock: bool,
    pub was_traced: bool,
    /// For a lock, the waiting that the look stands for. For another class, that of the waits which have ended.
    pub waiting_ns: u64,
    /// For how long it has stood still, if that is longer than one look stands for.
    pub still_ns: u64,
    /// The survey sees what its holder does meanwhile.
    pub is_explained: bool,
}

#[derive(Default)]
pub struct Ledger {
    /// The time of the last look. An earlier one is out of date.
    at: u64,
    /// By thread, or zero for a queue.
    open: HashMap<(LockClass, u32), Open>,
    classes: HashMap<LockClass, Class>,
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
        let mut added: HashMap<LockClass, (u64, Option<u64>)> = HashMap::new();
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
            if class.is_lock {
                class.follow(id, look, (waiting_ns, ended_ns.is_some()), moves);
            }
            if class.is_lock || ended_ns.is_some() {
                let (running, away) = class.still.holder;
                let is_explained = away.iter().sum::<u64>() > running;
                sighted.push(Sighted {
                    class: id,
                    is_lock: class.is_lock,
                    was_traced: class.was_traced,
                    waiting_ns: if class.is_lock {
                        waiting_ns
                    } else {
                        ended_ns.unwrap_or(0)
                    },
                    still_ns: class.still.length_ns
                        * u64::from(class.still.length_ns > look.slot_ns),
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
            (open.is_seen_twice, open.seen_at) = (true, look.at);
            (elapsed_ns.saturating_mul(seen.waiters), more)
        } else {
            let mut open = Open {
                stands_for: seen.switches.max(1),
                seen_at: look.at,
                ..Open::default()
            };
            open.grow(seen.asleep_ns, behind);
            ended.extend(self.open.insert(key, open).map(|before| (key, before)));
            (seen.asleep_ns.saturating_mul(seen.waiters), seen.waiters)
        };
        let class = self.seen(key.0, look.at);
        class.waiters = class.waiters.wrapping_add(more);
        class.is_lock |= seen.awaited.is_lock;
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

    /// The trace takes over the wait of a thread or a task. Returns when it began, and from when on the trace is
    /// to count it: from the start of a standstill, whose holder the trace can blame for all of it.
    pub fn hand_over(&mut self, id: LockClass, tid: u32, now: u64) -> Option<(u64, u64)> {
        let key = (id, if tid >= Wait::TASKS { 0 } else { tid });
        let (class, open) = (self.classes.get_mut(&id)?, self.open.get_mut(&key)?);
        let lead_ns = now.saturating_sub(self.at);
        let (age_ns, counted_ns) = match open.behind.1.checked_div(open.behind.0) {
            Some(mean_ns) => {
                open.behind = (open.behind.0 - 1, open.behind.1 - mean_ns);
                (mean_ns, 0)
            }
            None => self
                .open
                .remove(&key)
                .map(|open| (open.age_ns, open.counted_ns))?,
        };
        class.waiters = class.waiters.saturating_sub(1);
        let uncounted_ns = age_ns.saturating_sub(counted_ns);
        let standing_ns = uncounted_ns.min(class.still.length_ns) + lead_ns;
        class.found.brief_ns += uncounted_ns + lead_ns - standing_ns;
        class.is_news = true;
        Some((
            now.saturating_sub(age_ns + lead_ns),
            now.saturating_sub(standing_ns),
        ))
    }

    /// The trace could not take a wait that was handed over, since it had just ended.
    pub fn count_refused(&mut self, class: LockClass, waited_ns: u64) {
        self.classes
            .get_mut(&class)
            .into_iter()
            .for_each(|class| class.found.brief_ns += waited_ns);
    }

    /// Call it after the waits have been handed over or back. No look from before counts.
    pub fn handed(&mut self, now: u64) {
        let lead_ns = now.saturating_sub(self.at);
        self.at = self.at.max(now);
        self.open
            .values_mut()
            .for_each(|open| open.grow(lead_ns, open.behind.0));
        for class in self.classes.values_mut() {
            class.was_traced = true;
            if class.waiters == 0 {
                class.still = Still::default();
            }
        }
    }

    /// The trace has stopped, with these waits under way.
    pub fn take_back(&mut self, waits: &[Wait], now: u64) {
        self.handed(now);
        let surveyed: Vec<_> = self.open.keys().copied().collect();
        for wait in waits
            .iter()
            .filter(|wait| !surveyed.contains(&(wait.class, wait.tid)))
        {
            let key = (
                wait.class,
                if wait.tid >= Wait::TASKS { 0 } else { wait.tid },
            );
            let mut new = Open {
                age_ns: wait.age_ns,
                counted_ns: wait.counted_ns,
                stands_for: 1,
                is_seen_twice: true,
                seen_at: now,
                behind: (0, 0),
            };
            if let Some(other) = self.open.get(&key) {
                let younger_ns = other.age_ns.min(wait.age_ns);
                new.age_ns = other.age_ns.max(wait.age_ns);
                new.behind = (other.behind.0 + 1, other.behind.1 + younger_ns);
            }
            self.open.insert(key, new);
            let class = self.seen(wait.class, now);
            (class.is_lock, class.was_traced, class.waiters) = (true, true, class.waiters + 1);
            class.still.length_ns = class.still.length_ns.max(wait.still_ns);
            class.still.waiting_ns += wait.still_ns.min(wait.uncounted_ns());
        }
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

impl Open {
    fn grow(&mut self, time_ns: u64, behind: u64) {
        self.age_ns = self.age_ns.saturating_add(time_ns);
        self.behind = (
            behind,
            self.behind.1.saturating_add(time_ns.saturating_mul(behind)),
        );
    }
}

impl Class {
    /// Returns the wait's time.
    fn end(&mut self, open: Open) -> u64 {
        let (count, all_ns) = (1 + open.behind.0, open.age_ns.saturating_add(open.behind.1));
        let (found, sum_ns) = (&mut self.found, all_ns.saturating_sub(open.counted_ns));
        if open.is_seen_twice && open.age_ns > LONG_WAIT_NS {
            found.long.contentions += count;
            found.long.waits.buckets[bucket_of(all_ns / count)] += count;
            found.long.waits.sum_ns = found.long.waits.sum_ns.saturating_add(sum_ns);
        } else {
            found.brief_ns = found.brief_ns.saturating_add(sum_ns);
            found.brief_count += count as f64
                * if open.is_seen_twice {
                    1.0
                } else {
                    open.stands_for as f64
                };
        }
        self.waiters = self.waiters.saturating_sub(count);
        self.ended = (self.ended.0 + count, self.ended.1.saturating_add(sum_ns));
        self.is_news = true;
        sum_ns
    }

    /// Follows a lock from hand to hand. It has changed hands if a wait for it `has_ended`.
    fn follow(
        &mut self,
        id: LockClass,
        look: &Look,
        (waiting_ns, has_ended): (u64, bool),
        moves: &mut Moves,
    ) {
        let mut moved_at = if has_ended { look.at } else { self.moved_at };
        let mut is_first = has_ended;
        if self.sharing != Sharing::Private {
            let shared = moves.0.entry(id).or_default();
            is_first &= *shared <= self.moved_at || self.sharing == Sharing::Many;
            *shared = moved_at.max(*shared);
            moved_at = *shared;
        }
        let has_moved = std::mem::replace(&mut self.moved_at, moved_at) != moved_at;
        if has_ended || (has_moved && self.sharing != Sharing::Many) {
            self.end_standstill(is_first);
        }
        if let Some(each_ns) = waiting_ns.checked_div(self.waiters) {
            self.still.length_ns += each_ns.min(look.at - look.previous_at).max(look.slot_ns);
            self.still.waiting_ns = self.still.waiting_ns.saturating_add(waiting_ns);
        }
        for &(_, holder) in look.holders.iter().filter(|(class, _)| *class == id) {
            self.owners = (
                self.owners.0 + 1,
                self.owners.1 + u64::from(holder.is_some()),
            );
            let (running, away) = &mut self.still.holder;
            match holder {
                Some(Activity::Running) => *running += 1,
                Some(Activity::Runnable) => away[Cause::Preempted as usize] += 1,
                Some(Activity::Throttled) => away[Cause::Throttled as usize] += 1,
                Some(_) => away[Cause::Blocked as usize] += 1,
                None => {}
            }
        }
    }

    /// Of the images that have waited in one hold, the first to end it counts it.
    fn end_standstill(&mut self, is_first: bool) {
        let Still {
            length_ns,
            waiting_ns,
            holder: (running, away),
            stacks,
        } = std::mem::take(&mut self.still);
        if length_ns < STANDSTILL_NS {
            return;
        }
        let (holds, holders) = (&mut self.found.standstills, &mut self.found.holders);
        let count = u64::from(is_first);
        (holds.count, holds.long_count) = (holds.count + count, holds.long_count + count);
        holds.long_ns += count * length_ns;
        holds.long_waiting_ns = holds.long_waiting_ns.saturating_add(waiting_ns);
        let looks = (running + away.iter().sum::<u64>()).max(1) as f64;
        let part = |whole: u64, found: u64| (whole as f64 * found as f64 / looks) as u64;
        let causes = away.into_iter().enumerate().filter(|&(_, found)| found > 0);
        let mut away_ns = 0;
        for (cause, found) in causes {
            holders.switches[cause] += 1;
            holders.offcpu_ns[cause] += part(length_ns, found);
            holders.waiting_caused_ns[cause] += part(waiting_ns, found);
            away_ns += part(waiting_ns, found);
        }
        let each_ns = away_ns / stacks.len().max(1) as u64;
        self.found
            .holder_stacks
            .extend(stacks.into_iter().map(|trace| (trace, each_ns)));
        self.is_news = true;
    }
}

#[cfg(test)]
mod tests;

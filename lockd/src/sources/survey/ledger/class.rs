//! What the survey knows of one lock: its waits, and for how long it has stood still.

use std::collections::HashMap;

use lockd_common::buckets::bucket_of;
use lockd_common::scheduling::{Cause, STANDSTILL_NS};
use lockd_common::survey::Activity;

use super::KEPT_NS;
use super::woken::Woken;
use crate::model::clock::SECOND;
use crate::model::stats::{LONG_WAIT_NS, Surveyed};
use crate::model::{LockClass, Trace};
use crate::sources::survey::explain::{Mark, Sharing};
use crate::sources::survey::subject::Look;

/// When each lock that processes share last changed hands.
#[derive(Default)]
pub struct Moves(HashMap<LockClass, u64>);

impl Moves {
    pub fn forget_old(&mut self, now: u64) {
        self.0.retain(|_, at| *at + KEPT_NS > now);
    }
}

/// How long something is shown to have lasted. Its `lead_ns` is the time that its first sighting stands for, which is
/// right on average but no evidence of its own length. So that counts for no more than has been seen since.
pub(super) fn shown_ns(length_ns: u64, lead_ns: u64) -> u64 {
    length_ns.min(length_ns.saturating_sub(lead_ns).saturating_mul(2))
}

/// A wait that has not ended, with those behind it if it is a queue's.
#[derive(Clone, Copy, Default)]
pub(super) struct Open {
    pub(super) age_ns: u64,
    /// The part of that which the trace has counted.
    pub(super) counted_ns: u64,
    pub(super) behind: (u64, u64),
    /// A guess at how many brief waits it stands for.
    pub(super) stands_for: u64,
    /// The part of its age that no look has shown, such as that before it was first seen.
    pub(super) lead_ns: u64,
    pub(super) seen_at: u64,
    /// `None` until a look has found it, after the trace has given it back.
    pub(super) mark: Option<Mark>,
}

impl Open {
    pub(super) fn is(&self, now: Mark) -> bool {
        self.mark.is_none_or(|earlier| now.continues(earlier))
    }

    pub(super) fn grow(&mut self, time_ns: u64, behind: u64) {
        self.age_ns = self.age_ns.saturating_add(time_ns);
        self.behind = (
            behind,
            self.behind.1.saturating_add(time_ns.saturating_mul(behind)),
        );
    }
}

/// The time since a lock last changed hands, while it had waiters.
#[derive(Default)]
pub(super) struct Still {
    pub(super) length_ns: u64,
    /// The part of that which came before it was first seen.
    pub(super) lead_ns: u64,
    pub(super) waiting_ns: u64,
    /// How often its holder has been found running, and away for each [`Cause`].
    pub(super) holder: (u64, [u64; 3]),
    pub(super) stacks: Vec<Trace>,
}

impl Still {
    pub(super) fn shown_ns(&self) -> u64 {
        shown_ns(self.length_ns, self.lead_ns)
    }
}

#[derive(Default)]
pub struct Class {
    pub is_lock: bool,
    pub sharing: Sharing,
    /// Zero if it has not been seen to.
    pub moved_at: u64,
    pub(super) first_at: u64,
    pub(super) seen_at: u64,
    /// Something has happened to it since the last reading.
    pub(super) is_news: bool,
    /// How many windows have ended since it was first seen.
    pub(super) windows: u32,
    pub has_stack: bool,
    pub waiters: u64,
    /// How many of its waits have ended, and all their time.
    pub ended: (u64, u64),
    /// How often its owner word has been read, and how often that named a thread.
    pub owners: (u64, u64),
    pub(super) still: Still,
    /// For how long it had stood still when the image ended.
    pub abandoned_ns: u64,
    /// The waiting since the last stack of a waiter.
    pub(super) unstacked_ns: u64,
    pub(super) woken: Woken,
    pub(super) found: Surveyed,
}

impl Class {
    /// Returns the wait's time.
    pub(super) fn end(&mut self, open: Open) -> u64 {
        let (count, all_ns) = (1 + open.behind.0, open.age_ns.saturating_add(open.behind.1));
        let (found, sum_ns) = (&mut self.found, all_ns.saturating_sub(open.counted_ns));
        let shown_ns = shown_ns(open.age_ns, open.lead_ns);
        if shown_ns > LONG_WAIT_NS {
            found.long.contentions += count;
            found.long.waits.buckets[bucket_of(all_ns / count)] += count;
            found.long.waits.sum_ns = found.long.waits.sum_ns.saturating_add(sum_ns);
        } else {
            found.brief_ns = found.brief_ns.saturating_add(sum_ns);
            found.has_queue |= open.behind.0 != 0;
            found.brief_count += count as f64
                * if shown_ns != 0 {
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

    /// For the waiting in a queue that moves.
    pub(super) fn add_woken(&mut self, queued_ns: u64, now: u64) {
        let woken_ns = self.woken.beside(queued_ns, now);
        self.found.brief_ns += woken_ns;
        self.found.variance += (woken_ns as f64 / SECOND as f64).powi(2);
    }

    /// Follows a lock from hand to hand. It has changed hands if a wait for it `has_ended`.
    pub(super) fn follow(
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
            let step_ns = each_ns.min(look.at - look.previous_at).max(look.slot_ns);
            if self.still.length_ns == 0 {
                self.still.lead_ns = step_ns;
            }
            self.still.length_ns += step_ns;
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
        let length_ns = self.still.shown_ns();
        let Still {
            waiting_ns,
            holder: (running, away),
            stacks,
            ..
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

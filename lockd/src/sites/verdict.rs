//! Weighs the signs of a site that no rule names.

use super::case::Case;
use super::forks::Fork;
use super::holders::{Branched, LEAST_MOMENTS};
use super::observed::{PathId, STILL_NS};
use super::words::{self, Borrowing, Suggested};
use crate::model::Guards;
use crate::model::census::Sleep;
use crate::model::rules::RuledLock;
use crate::model::rules::primitives::Primitive;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Its tasks have nothing to do.
    Idle,
    /// Each waits for an answer of its own, as it would on a socket.
    Answer,
    /// They wait for a pool, for another's work, or for what a rule calls a lock.
    Waits(RuledLock),
    Unexplained,
    /// A source counts their waits, for a semaphore. Only its holders are the census's to find.
    Counted,
}

impl Case<'_> {
    pub fn verdict(&self) -> Verdict {
        let with_ceiling = self.holders.ceiling.and_then(|lent| match self.path.sleep {
            Sleep::Nap => self.nap_with_ceiling(lent),
            _ => self.with_ceiling(lent),
        });
        let suggested = words::suggested(self.path, None);
        match with_ceiling {
            Some(verdict) => verdict,
            None if self.is_shared_future() && !suggested.resting => self.waits(Guards::Work),
            None if self.has_leaked(suggested) => self.waits(Guards::Pool),
            None if self.path.sleep == Sleep::Nap => Verdict::Idle,
            None if self.has_turnover() => self.moving(suggested),
            None if self.is_standing() => self.standing(suggested),
            None => Verdict::Idle,
        }
    }

    fn waits(&self, guards: Guards) -> Verdict {
        let function =
            words::site(self.path).map_or("unknown", |index| self.path.steps[index].name());
        let (noun, kind, guards) = match guards {
            // No code of the program's or its libraries' has made this wait, as for the lock of a Python stream.
            _ if self.path.is_in_interpreter() => {
                ("interpreter's lock", "interpreter_lock", Guards::Data)
            }
            Guards::Work => ("work", "shared_work", guards),
            _ => ("pool", "pool", guards),
        };
        Verdict::Waits(RuledLock {
            name: format!("{noun} in {function}"),
            kind: kind.into(),
            guards,
            cure: None,
            is_many: false,
            holders: Vec::new(),
            only_if_stuck: false,
        })
    }

    /// A fixed number of tasks are past the site whenever any waits. Idle workers under a fixed number of clients
    /// show that too.
    fn with_ceiling(&self, lent: f64) -> Option<Verdict> {
        (self.observed.tasks_at(self.paths).len() >= 2).then_some(())?;
        let (suggested, is_at_top) = self.around_keeper();
        let object = self
            .path
            .object
            .filter(|object| object.capacity != 0 && self.is_shared());
        let capacity = object.map(|object| object.capacity as f64);
        let is_its_capacity = capacity.map(|capacity| (lent - capacity).abs() <= 0.3 * capacity);
        let is_full =
            is_its_capacity == Some(true) && (capacity > Some(1.0) || self.is(Primitive::Send));
        if object.is_some_and(|object| object.has_permits) || is_full {
            return Some(self.waits(Guards::Pool));
        }
        let is_lender = suggested.borrowing != Borrowing::No || self.is(Primitive::Semaphore);
        // A channel that is a pool has room for what it lends.
        let is_queue = is_its_capacity == Some(false)
            || (self.are_goroutines()
                && self.path.object.is_some()
                && capacity.is_none()
                && !self.is(Primitive::Send));
        // One does the work, and then all go on. A barrier has several that are still on their way.
        let is_for_all = lent < 1.5 && self.waiters >= 2.5 && self.is_released_together(2);
        if is_for_all && !is_lender && !is_at_top && !suggested.work {
            return Some(self.waits(Guards::Work));
        } else if is_at_top && self.is_unnamed() && self.is_woken_by_peers() == Some(true) {
            return self.has_turnover().then_some(Verdict::Unexplained);
        } else if !is_lender
            && (is_queue || is_at_top || suggested.work || self.are_holders_workers(suggested))
        {
            return None;
        }
        let is_result =
            self.is(Primitive::Future) || self.is(Primitive::Latch) || suggested.loading;
        // Where each awaits a result of its own, the few that do not are no holders.
        let is_own_result = is_result && !is_lender && self.path.pairs.1 > self.path.pairs.0;
        if is_own_result && self.is_woken_by_peers() != Some(true) {
            return None;
        }
        let is_work = is_result && !is_lender && lent < 1.5;
        let guards = if is_work { Guards::Work } else { Guards::Pool };
        let may_be_workers =
            || !is_lender && !is_result && self.is_kept_at_site() && self.may_be_at_top();
        match self.is_woken_by_peers() {
            Some(true) if may_be_workers() => Some(Verdict::Unexplained),
            Some(true) => Some(self.waits(guards)),
            Some(false) if is_lender && !is_at_top => Some(self.waits(guards)),
            Some(false) => None,
            None if !self.has_turnover() => {
                (is_work && self.waiters >= 1.5 && self.is_standing()).then(|| self.waits(guards))
            }
            None if is_lender && !is_at_top => Some(self.waits(guards)),
            None if self.are_goroutines() => self.without_wakers(guards, suggested),
            None => Some(Verdict::Unexplained),
        }
    }

    /// No one sees who wakes a goroutine, so the verdict must rest on its stack.
    fn without_wakers(&self, guards: Guards, suggested: Suggested) -> Option<Verdict> {
        let is_deep = |(waiter, fork): (PathId, Fork)| {
            words::has_named_caller(&self.observed.paths[waiter], fork.waiter)
        };
        let awaits_answer = self.path.pairs.1 > self.path.pairs.0;
        if suggested.borrowing != Borrowing::No || guards == Guards::Work {
            Some(self.waits(guards))
        } else if awaits_answer || (suggested.resting && !self.is_short_lived()) {
            None
        } else if self.is_short_lived()
            || words::is_below_handler(self.path)
            || self.holders.keeper().is_some_and(is_deep)
        {
            Some(self.waits(guards))
        } else {
            Some(Verdict::Unexplained)
        }
    }

    /// Its tasks may try for a pool between their naps, or the naps may be their work.
    fn nap_with_ceiling(&self, lent: f64) -> Option<Verdict> {
        let (suggested, is_at_top) = self.around_keeper();
        let (waiters, holders) = (
            self.observed.tasks_at(self.paths),
            self.observed.tasks_at(&self.holders.ids()),
        );
        let comes_after = |&(id, fork): &Branched| {
            fork.is_some_and(|(waiter, fork)| {
                let [asked, went] = [(waiter, fork.waiter), (id, fork.other)]
                    .map(|(id, at)| &self.observed.paths[id].steps[at]);
                went.position >= asked.position
            })
        };
        let behaves_so = !is_at_top
            && !suggested.work
            && !waiters.is_disjoint(&holders)
            && self.waiters >= lent
            && self.moments >= 3 * LEAST_MOMENTS
            && self.naps_briefly()
            && self.holders.paths.iter().all(comes_after);
        let is_named_so = self.is_in_borrower()
            && (suggested.borrowing == Borrowing::Surely || self.naps_briefly());
        (waiters.len() >= 2 && (behaves_so || is_named_so)).then(|| self.waits(Guards::Pool))
    }

    /// Tasks wait to borrow, in the middle of their work, though no ceiling shows.
    fn has_leaked(&self, suggested: Suggested) -> bool {
        let is_deep = words::callers_of_site(self.path).count() >= 2;
        let is_limit = self.is(Primitive::Semaphore)
            && words::is_below_handler(self.path)
            && !(suggested.work || suggested.resting);
        let is_named_so = match suggested.borrowing {
            _ if is_limit => true,
            Borrowing::Surely => is_deep,
            Borrowing::Perhaps => {
                // No worker rests in a request, or in a database's client.
                let is_in_query = self.path.steps.iter().any(|step| words::is_query(step));
                is_deep && self.is_standing() && (is_in_query || words::is_below_handler(self.path))
            }
            Borrowing::No => false,
        };
        let is_wait =
            self.path.sleep == Sleep::Signal || (self.is_in_borrower() && self.naps_briefly());
        let has_permits =
            self.path.object.is_some_and(|object| object.has_permits) && !suggested.work;
        let is_known = self.is_standing() || self.moments >= 2 * LEAST_MOMENTS;
        is_known && self.waiters >= 1.5 && ((is_named_so && is_wait) || has_permits)
    }

    /// Its waits keep ending.
    fn moving(&self, suggested: Suggested) -> Verdict {
        let is_handling = words::is_below_handler(self.path);
        let is_at_rest = self.path.own().count() < 2
            || suggested.work
            || (suggested.resting && !self.is(Primitive::Future));
        let may_borrow = match suggested.borrowing {
            Borrowing::Surely => self.is_woken_by_peers() != Some(false),
            Borrowing::Perhaps => is_handling && self.waiters >= 1.5,
            Borrowing::No => false,
        };
        if self.moments < LEAST_MOMENTS {
            Verdict::Idle
        } else if may_borrow {
            Verdict::Unexplained
        } else if is_at_rest {
            Verdict::Idle
        } else if !self.is_shared() {
            let is_queued = self.is(Primitive::Future) && self.is_behind_busy_executor();
            if is_queued {
                Verdict::Unexplained
            } else {
                Verdict::Answer
            }
        } else if self.waiters >= 1.5 && (is_handling || self.is_held_up()) {
            Verdict::Unexplained
        } else {
            Verdict::Idle
        }
    }

    /// Whether tasks that wait on one thing do so in the middle of their work.
    fn is_held_up(&self) -> bool {
        let by_peers = self.is_woken_by_peers();
        let is_limited =
            self.is(Primitive::Semaphore) && self.depth() >= 2 && by_peers != Some(false);
        // A pipeline's stages hold each other back as a matter of course, but near the tops of their loops.
        let is_held_back = self.is(Primitive::Send) && self.depth() >= 4 && self.waiters >= 2.5;
        is_limited
            || is_held_back
            || (by_peers == Some(true) && (self.is_unnamed() || !self.around_keeper().1))
    }

    /// No wait has ended lately.
    fn standing(&self, suggested: Suggested) -> Verdict {
        let named = self.depth();
        let is_at_work = words::is_below_handler(self.path)
            || (self.is(Primitive::Future) && self.path.still_ns >= 2 * STILL_NS)
            || (self.is(Primitive::Semaphore) && named >= 2)
            || ((!self.are_goroutines() || suggested.borrowing != Borrowing::No)
                && named >= 3
                && self.waiters >= 2.5);
        let is_resting = suggested.work || suggested.resting || words::is_in_stream(self.path);
        match self.waiters >= 1.5
            && (suggested.borrowing == Borrowing::Surely || (is_at_work && !is_resting))
        {
            true => Verdict::Unexplained,
            false => Verdict::Idle,
        }
    }
}

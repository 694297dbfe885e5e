//! One site, with the signs that it has shown.

use std::collections::BTreeSet;

use super::forks;
use super::holders::{Branched, Holders, LEAST_MOMENTS};
use super::observed::{Moment, Observed, Path, PathId, STILL_NS};
use super::words::{self, Borrowing, Suggested};
use crate::model::Wait;
use crate::model::census::Sleep;
use crate::model::rules::primitives::Primitive;

/// Fewer wake-ups say nothing of who wakes.
const LEAST_WAKES: usize = 4;

pub struct Case<'a> {
    pub observed: &'a Observed,
    pub paths: &'a [PathId],
    /// That with the most waiting.
    pub path: &'a Path,
    primitives: Vec<Primitive>,
    pub holders: Holders,
    /// In how many censuses it had waiters, and how many on average then.
    pub moments: usize,
    pub waiters: f64,
}

impl<'a> Case<'a> {
    pub fn of(observed: &'a Observed, paths: &'a [PathId], holders: Holders) -> Self {
        let counts = Vec::from_iter(
            observed
                .moments_with(paths)
                .map(|moment| moment.count(paths)),
        );
        let weight = |id: PathId| {
            observed
                .moments
                .iter()
                .map(|moment| moment.count(&[id]))
                .sum::<f64>() as u64
        };
        let heaviest = paths.iter().copied().max_by_key(|&id| weight(id));
        let path = &observed.paths[heaviest.unwrap_or_default()];
        Self {
            observed,
            paths,
            path,
            primitives: path.primitives(),
            holders,
            moments: counts.len(),
            waiters: counts.iter().sum::<f64>() / counts.len().max(1) as f64,
        }
    }

    fn each(&self) -> impl Iterator<Item = &'a Path> {
        self.paths.iter().map(|&id| &self.observed.paths[id])
    }

    pub fn is(&self, primitive: Primitive) -> bool {
        self.primitives.contains(&primitive)
    }

    /// How many of the program's functions, of those with names, its tasks are in.
    pub fn depth(&self) -> usize {
        let is_named = |&own: &usize| !self.path.steps[own].function.is_empty();
        self.path.own().filter(is_named).count()
    }

    /// Whether several wait for one result.
    pub fn is_shared_future(&self) -> bool {
        let elsewhere = |moment: &Moment| {
            let is_busy = |&&(id, _): &&(PathId, f32)| {
                [Sleep::Nap, Sleep::Io].contains(&self.observed.paths[id].sleep)
            };
            let busy = moment
                .sleepers
                .iter()
                .filter(is_busy)
                .map(|&(_, count)| f64::from(count));
            busy.sum::<f64>() + moment.running.len() as f64
        };
        // Tasks that hand out work at the same moment are released together too, but keep as many others busy.
        let busy = self
            .observed
            .moments_with(self.paths)
            .map(elsewhere)
            .sum::<f64>()
            / self.moments.max(1) as f64;
        let is_one =
            self.is_shared() || (self.is_released_together(1) && busy < self.waiters / 2.0);
        self.is(Primitive::Future) && self.waiters >= 1.5 && is_one
    }

    /// Whether all its waits have ended at once, at least so many times, and seldom otherwise.
    pub fn is_released_together(&self, times: u32) -> bool {
        let [none, some, all] = self.path.releases;
        all >= times && 2 * some <= all && none >= all.max(LEAST_MOMENTS as u32)
    }

    /// What the names below the function that keeps the loan suggest, and whether that is a thread's loop.
    pub fn around_keeper(&self) -> (Suggested, bool) {
        let (path, index) = match self.holders.keeper() {
            Some((waiter, fork)) => (&self.observed.paths[waiter], Some(fork.waiter)),
            None => (self.path, None),
        };
        // With holders that only run, the keeper is the function that has called the site's.
        let caller = || words::callers_of_site(path).next().or(path.own().last());
        let is_at_top = index
            .or_else(caller)
            .is_none_or(|index| words::is_at_top(path, index));
        (
            words::suggested(path, index),
            (is_at_top || (self.may_be_at_top() && self.do_holders_run_closures()))
                && !self.is_short_lived(),
        )
    }

    /// Whether only closures have called the function that keeps the loan, and its tasks are never seen outside
    /// it. The loop is then either in that function or in one of those.
    pub fn may_be_at_top(&self) -> bool {
        let Some((waiter, fork)) = self.holders.keeper() else {
            return false;
        };
        let path = &self.observed.paths[waiter];
        // Without symbols any function may be a closure, but one is enough to start a thread.
        let callers = path.own().filter(|&own| own > fork.waiter).count();
        let tasks = self.observed.tasks_at(self.paths);
        let is_outside = |other: &Path| {
            other.sleep != Sleep::None
                && !other.tasks.is_disjoint(&tasks)
                && forks::fork(path, other).is_some_and(|other| other.waiter > fork.waiter)
        };
        !words::has_named_caller(path, fork.waiter)
            && (callers <= 1 || self.depth() != 0)
            && !self.observed.paths.iter().any(is_outside)
    }

    /// As an executor's workers do.
    fn do_holders_run_closures(&self) -> bool {
        let runs_one = |&(id, fork): &Branched| {
            let called = &self.observed.paths[id].steps[..fork.map_or(0, |fork| fork.1.other)];
            called
                .last()
                .is_some_and(|step| step.is_anonymous() || Primitive::Call.includes(&step.function))
        };
        self.depth() != 0 && self.holders.paths.iter().any(runs_one)
    }

    /// Whether the function that keeps the loan is the one that waits, and for a condition.
    pub fn is_kept_at_site(&self) -> bool {
        let keeper = self.holders.keeper();
        keeper.is_some_and(|(waiter, fork)| {
            words::site(&self.observed.paths[waiter]) == Some(fork.waiter)
        }) && !self.is(Primitive::Send)
    }

    /// Whether those that are past the site are a scheduler's busy workers, or the one that listens for all.
    pub fn are_holders_workers(&self, suggested: Suggested) -> bool {
        let mut asleep = self
            .holders
            .paths
            .iter()
            .map(|&(id, _)| self.observed.paths[id].sleep);
        match asleep.clone().next() {
            None => suggested.resting,
            Some(_) => {
                asleep.all(|sleep| sleep == Sleep::Listening)
                    && (suggested.resting || !self.holders.are_several())
            }
        }
    }

    /// Whether its tasks are each made for one piece of work, and so have no loop.
    pub fn is_short_lived(&self) -> bool {
        let (arrived, newborn) = self.each().fold((0, 0), |sum, path| {
            (sum.0 + path.arrived, sum.1 + path.newborn)
        });
        newborn >= 16 && 4 * newborn >= arrived
    }

    /// Whether the function that borrows is that of the site, and not one that goes on to use the loan.
    pub fn is_in_borrower(&self) -> bool {
        let caller = words::callers_of_site(self.path).next();
        words::suggested(self.path, caller).borrowing != Borrowing::No
    }

    /// Threads that sleep for long in two places can stay evenly spaced, but not those that nap briefly.
    pub fn naps_briefly(&self) -> bool {
        self.path.begun >= 2 * self.path.arrived.max(1)
    }

    pub fn has_turnover(&self) -> bool {
        self.each().any(|path| path.has_moved) && !self.is_standing()
    }

    pub fn is_standing(&self) -> bool {
        let Some(last) = self.observed.moments.back() else {
            return false;
        };
        let mut present = self.paths.iter().filter(|&&id| last.count(&[id]) > 0.0);
        last.count(self.paths) > 0.0
            && present.all(|&id| self.observed.paths[id].still_ns >= STILL_NS)
    }

    /// Whether more stacks might show it to be a pool.
    pub fn needs_stacks(&self) -> bool {
        let sure = self
            .observed
            .moments_with(self.paths)
            .filter(|moment| moment.is_sure)
            .count();
        self.has_turnover()
            && sure < 3 * LEAST_MOMENTS
            && 2 * sure < self.moments
            && self.observed.tasks_at(self.paths).len() >= 2
            && !words::suggested(self.path, None).work
    }

    /// Whether its tasks wait on one thing.
    pub fn is_shared(&self) -> bool {
        let (same, different) = self.path.pairs;
        same > different || (same == different && self.path.object.is_some())
    }

    /// Without symbols, a pool at the top of its threads' loop cannot be told from workers that give each other tasks.
    pub fn is_unnamed(&self) -> bool {
        words::site(self.path).is_some_and(|index| self.path.steps[index].function.is_empty())
    }

    pub fn are_goroutines(&self) -> bool {
        self.path.tasks.first() >= Some(&Wait::TASKS)
    }

    /// Whether those that wake its tasks use it themselves. `None` if too few wake-ups have been seen.
    pub fn is_woken_by_peers(&self) -> Option<bool> {
        let users = self.observed.tasks_at(self.paths);
        let mut peers = BTreeSet::from_iter(self.each().flat_map(|path| &path.sampled).copied());
        if self.holders.ceiling.is_some() {
            // A producer passes for a holder at any moment in which a worker is between two pieces of work.
            let strangers = (self.observed.paths.iter()).filter(|path| path.is_stranger_to(&users));
            let strangers = BTreeSet::from_iter(strangers.flat_map(|path| &path.tasks).copied());
            peers.extend(&self.observed.tasks_at(&self.holders.ids()) - &strangers);
        }
        // One that has only been at the same place may have had another stack, so its wakes say nothing. But if
        // such tasks are few, they do most of the waking only by being producers.
        let mut unsure = &users - &peers;
        if 4 * unsure.len() <= peers.len() {
            unsure.clear();
        }
        let wakers = self.each().flat_map(|path| &path.wakers);
        let wakers = Vec::from_iter(wakers.filter(|waker| !unsure.contains(waker)));
        let by_peers = wakers.iter().filter(|waker| peers.contains(waker)).count();
        (wakers.len() >= LEAST_WAKES).then_some(2 * by_peers > wakers.len())
    }

    /// Whether far more wait for results than there are threads to make them, and those are never idle.
    pub fn is_behind_busy_executor(&self) -> bool {
        let wakers = BTreeSet::from_iter(self.each().flat_map(|path| path.wakers.iter().copied()));
        let is_their_rest = |&id: &PathId| {
            let path = &self.observed.paths[id];
            [Sleep::Signal, Sleep::Listening].contains(&path.sleep)
                && !path.tasks.is_disjoint(&wakers)
        };
        let rests = Vec::from_iter((0..self.observed.paths.len()).filter(is_their_rest));
        let resting = self
            .observed
            .moments_with(self.paths)
            .map(|moment| moment.count(&rests))
            .sum::<f64>();
        self.is_woken_by_peers() == Some(false)
            && self.waiters >= 2.0 * wakers.len() as f64 + 1.0
            && resting < 0.1 * self.moments as f64
    }
}

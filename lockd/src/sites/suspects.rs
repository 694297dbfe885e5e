//! Finds who may hold what others are stuck on, where nothing names the holder.

use std::cmp::Reverse;

use super::forks::fork;
use super::intake::state_of;
use super::judge::Site;
use super::observed::{Path, PathId};
use super::prior::Prior;
use super::verdict::Verdict;
use super::{Sites, words};
use crate::model::census::{Sleep, Sleeper, State, TaskId};
use crate::model::rules::{self, RuledLock, has_function};
use crate::model::{Clues, Guards, LockClass, Trace};

const MOST: usize = 3;
/// A holder's last sleep may have begun so long after the first waiter's.
const SLACK_NS: u64 = 300_000_000;

impl Sites {
    /// The likeliest first. They are not idle, and do not wait at `waiter`, where `waiters` are, or in another
    /// long queue. Those that a rule marks are the likeliest, then those that have come furthest along its path, and
    /// then those that have slept for as long as it has waited.
    pub fn suspects(
        &mut self,
        waiter: &Trace,
        waiters: &[TaskId],
        since: u64,
    ) -> Vec<(TaskId, Trace)> {
        let waiter = Path {
            steps: self.steps_of(waiter),
            ..Path::default()
        };
        let site = |path: &Path| words::site(path).map(|index| path.steps[index].clone());
        let awaited_at = site(&waiter);
        // The mutex inside a pool is a lock of its own.
        let locks = (self.rules.as_deref().unwrap_or_default().iter())
            .filter(|rule| (rule.lock.as_ref()).is_some_and(|lock| lock.guards != Guards::Pool));
        let ruled = rules::find(locks, &waiter.steps);
        let (marks, place) = match ruled.and_then(|(rule, at)| Some((rule.lock.as_ref()?, at))) {
            Some((lock, _)) if lock.is_held_elsewhere() => return Vec::new(),
            Some((lock, place)) => (&lock.holders[..], place),
            None => (&[][..], 0),
        };
        let mut found = Vec::new();
        for (id, (path, account)) in self.observed.paths.iter().zip(&self.accounts).enumerate() {
            let is_in_queue =
                matches!(self.priors[id], Prior::Waits(_)) || path.sleep == Sleep::Lock;
            let is_victim =
                site(path) == awaited_at || (is_in_queue && account.sleepers.len() > MOST);
            if account.sleepers.is_empty()
                || is_victim
                || matches!(self.priors[id], Prior::Idle)
                || path.own().next().is_none()
            {
                continue;
            }
            let is_marked = path.steps.iter().any(|step| has_function(marks, step));
            // What the lock's own function calls may serve for any other wait too.
            let depth = fork(&waiter, path)
                .map(|fork| fork.waiter)
                .filter(|&depth| depth >= place);
            let is_resting = account.state == State::Rest && path.sleep != Sleep::Nap;
            if !is_marked && is_resting && (depth.is_none() || words::suggested(path, None).work) {
                continue;
            }
            let others = account
                .sleepers
                .iter()
                .filter(|sleeper| !waiters.contains(&sleeper.task));
            found.extend(others.take(MOST).map(|sleeper| {
                let is_late = sleeper.since > since + SLACK_NS;
                let rank = (
                    !is_marked,
                    depth.unwrap_or(usize::MAX),
                    is_late,
                    account.count > 1.0,
                );
                (rank, Reverse(path.own().count()), sleeper.task, id)
            }));
        }
        found.sort_unstable();
        let likeliest = found.first().map(|first| first.0);
        let found = found.into_iter().filter(|found| Some(found.0) == likeliest);
        let found = found.map(|(.., task, id)| (task, self.accounts[id].trace.clone()));
        found.take(MOST).collect()
    }

    /// The one task that can be doing the work for which a site waits, if the paths of all tasks are known.
    pub(super) fn only_doer(&self, site: &Site, work: &RuledLock) -> Option<TaskId> {
        let waiter = &self.observed.paths[*site.paths.first()?];
        let taker = waiter.own().next()?;
        let is_doing = |&id: &PathId| {
            let path = &self.observed.paths[id];
            // A task that waits for work itself has that call on its stack, further in than any that it is doing.
            let own_wait = path
                .own()
                .next()
                .filter(|_| matches!(self.priors[id], Prior::Waits(_)));
            let outer = &path.steps[own_wait.map_or(0, |index| index + 1)..];
            let is_nested = own_wait.is_some_and(|index| {
                let inside = &path.steps[..index];
                inside
                    .windows(2)
                    .any(|pair| pair[0].call.is_some() && pair[0].function == pair[1].function)
            });
            match &work.holders[..] {
                [] => outer
                    .iter()
                    .any(|step| step.is_in_function_of(&waiter.steps[taker])),
                marks => is_nested || path.steps.iter().any(|step| has_function(marks, step)),
            }
        };
        let others = (0..self.accounts.len()).filter(|&id| !self.accounts[id].sleepers.is_empty());
        let doers = Vec::from_iter(
            others
                .filter(is_doing)
                .flat_map(|id| &self.accounts[id].sleepers),
        );
        let is_waiter = |doer: &&&Sleeper| {
            site.paths
                .iter()
                .any(|&id| self.accounts[id].sleepers.contains(doer))
        };
        let mut doers = doers
            .iter()
            .filter(|doer| !is_waiter(doer) || work.holders.is_empty());
        let mut lately = self.observed.moments.iter().rev().take(4);
        let is_whole = lately.any(|moment| moment.is_sure && moment.running.is_empty());
        doers
            .next()
            .filter(|_| is_whole && doers.next().is_none())
            .map(|doer| doer.task)
    }

    /// What a task at this stack is doing: its state, what its frames make of its sleep, and what it waits for.
    pub fn describe(
        &mut self,
        trace: Option<&Trace>,
        sleep: Sleep,
    ) -> (State, Sleep, Option<LockClass>) {
        let Some(trace) = trace.filter(|_| sleep != Sleep::None) else {
            return (state_of(sleep), sleep, None);
        };
        let id = self.path_of(trace, sleep);
        let site = self.sites.iter().find(|site| site.paths.contains(&id));
        let class = site.and_then(|site| match &site.verdict {
            Verdict::Waits(lock) => Some(self.series.get(&lock.key())?.class),
            _ => None,
        });
        (
            self.accounts[id].state,
            self.observed.paths[id].sleep,
            class,
        )
    }

    /// Whether sleeps that a source cannot explain are counted here, or resemble a lock's and are idle.
    pub fn explains(&mut self, clues: &Clues) -> bool {
        let may_be = clues.resembles_lock || !self.series.is_empty();
        let Some(trace) = clues.sleeper.as_ref().filter(|_| may_be) else {
            return false;
        };
        let key = (self.steps_of(trace), Sleep::Signal);
        match self.by_steps.get(&key).map(|&id| &self.priors[id]) {
            Some(Prior::Waits(_)) => true,
            Some(Prior::Idle) => clues.resembles_lock,
            _ => false,
        }
    }
}

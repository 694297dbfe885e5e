//! Takes in each census: puts its tasks on paths, and counts their time.

use std::collections::VecDeque;
use std::sync::Arc;

use super::observed::{Moment, Path, PathId, Runner};
use super::prior::Prior;
use super::{Account, Pending, Sample, Sites};
use crate::model::census::{Count, Group, Sleep, Sleeper, State};
use crate::model::clock::{SECOND, seconds};
use crate::model::steps::{self, Step, Steps};
use crate::model::{LockClass, Trace};

/// With more paths than this, all are forgotten and found again.
const MOST_PATHS: usize = 1024;
const MOST_MOMENTS: usize = 100;
/// Of each place's samples, of running tasks' stacks, and of a path's wakers.
const KEPT: (usize, usize, usize) = (8, 32, 32);
const MOST_KNOWN: usize = 8192;

pub(super) fn is_mixed(paths: &VecDeque<PathId>) -> bool {
    paths.iter().any(|id| *id != paths[0])
}

fn keep_latest<T>(all: &mut VecDeque<T>, latest: T, most: usize) {
    if all.len() >= most {
        all.pop_front();
    }
    all.push_back(latest);
}

/// What a sleep counts as, until its site has been judged.
pub(super) fn state_of(sleep: Sleep) -> State {
    match sleep {
        Sleep::None => State::Running,
        Sleep::Lock => State::Lock,
        Sleep::Io | Sleep::Disk => State::Io,
        Sleep::Signal | Sleep::Nap | Sleep::Listening | Sleep::Stopped => State::Rest,
    }
}

/// The same for a path, which may be known to be idle.
pub(super) fn first_state(prior: &Prior, sleep: Sleep) -> State {
    match prior {
        Prior::Idle => State::Rest,
        _ => state_of(sleep),
    }
}

impl Sites {
    /// Whether its census should start over, which forgets all paths and the waiting that no series has yet.
    pub(super) fn is_full(&self) -> bool {
        self.accounts.len() > MOST_PATHS || self.places.len() > MOST_KNOWN
    }

    /// `is_lock` says whether a source has found a class to be a lock.
    pub fn add(
        &mut self,
        count: &Count,
        samples: Vec<Sample>,
        is_lock: impl Fn(LockClass) -> bool,
    ) {
        self.advance(count.at);
        if count.starts_over {
            *self = Self {
                rules: self.rules.take(),
                series: std::mem::take(&mut self.series),
                division: self.division,
                at: self.at,
                ..Self::default()
            };
        }
        let known = self.accounts.len();
        samples
            .into_iter()
            .for_each(|sample| self.add_sample(sample, count.at));
        let before = Vec::from_iter(self.accounts.iter_mut().map(|account| {
            account.sleepers.clear();
            std::mem::take(&mut account.count)
        }));
        (self.elsewhere, self.blocked) = Default::default();
        let mut moment = Moment {
            is_sure: true,
            ..Moment::default()
        };
        for group in &count.groups {
            let is_lock = group.sleep == Sleep::Lock || group.class.is_some_and(&is_lock);
            self.add_group(group, is_lock, (count.at, known), &mut moment);
        }
        let gap = seconds(
            self.observed
                .moments
                .back()
                .map_or(0, |last| last.length_ns)
                .min(SECOND),
        );
        for (id, (account, before)) in self.accounts.iter_mut().zip(before).enumerate() {
            // The number is unknown between two censuses, by about as much as it has changed.
            account.pending.variance += ((account.count - before) * gap).powi(2) / 2.0;
            if before == 0.0 {
                account.moved_at = count.at;
            }
            moment
                .sleepers
                .extend((account.count > 0.0).then_some((id, account.count as f32)));
        }
        for &(place, sleeper, waker) in &count.wakes {
            let only = self
                .places
                .get(&place)
                .filter(|paths| !is_mixed(paths))
                .map(|paths| paths[0]);
            if let Some(id) = self
                .sampled
                .get(&(sleeper, place))
                .map(|own| own.1)
                .or(only)
            {
                keep_latest(&mut self.observed.paths[id].wakers, waker, KEPT.2);
            }
        }
        keep_latest(&mut self.observed.moments, moment, MOST_MOMENTS);
        self.news += 1;
    }

    /// The last census stands until the next.
    pub(super) fn advance(&mut self, now: u64) {
        let passed_ns = now.saturating_sub(self.at);
        self.at = self.at.max(now);
        let Some(moment) = self.observed.moments.back_mut() else {
            return;
        };
        moment.length_ns += passed_ns;
        for &(id, count) in &moment.sleepers {
            let (account, count) = (&mut self.accounts[id], f64::from(count));
            if account.pending.ns == 0.0 {
                account.pending.since = now - passed_ns;
            }
            account.pending.ns += count * passed_ns as f64;
            if let Some(unexplained) = account
                .unexplained
                .as_mut()
                .filter(|_| account.state == State::Unexplained)
            {
                unexplained.ns += count * passed_ns as f64;
            }
            self.division.add(account.state, count * seconds(passed_ns));
        }
        for &(state, count) in &self.elsewhere {
            self.division.add(state, count * seconds(passed_ns));
        }
    }

    pub(super) fn steps_of(&mut self, trace: &Trace) -> Steps {
        if self.steps.len() > MOST_KNOWN {
            self.steps.clear();
        }
        let mut all = Steps::new();
        for location in trace.iter() {
            let find = || Step::at(location).into_iter().map(Arc::new).collect();
            all.extend_from_slice(self.steps.entry(location.clone()).or_insert_with(find));
        }
        steps::finish(all)
    }

    fn add_sample(&mut self, sample: Sample, at: u64) {
        let Sleeper { task, since } = sample.sleeper;
        if sample.sleep == Sleep::None {
            // Its outermost frames say what sort of thread it is.
            let root = sample.trace[sample.trace.len().saturating_sub(3)..].into();
            let id = self.path_of(&root, Sleep::None);
            self.observed.paths[id].add_task(task);
            let path = Path {
                steps: self.steps_of(&sample.trace),
                tasks: [task].into(),
                ..Path::default()
            };
            let trace = sample.trace;
            return keep_latest(&mut self.observed.running, Runner { path, trace }, KEPT.1);
        }
        let id = self.path_of(&sample.trace, sample.sleep);
        let paths = self.places.entry(sample.place).or_default();
        if paths.front().is_some_and(|&first| first != id) && !is_mixed(paths) {
            // Some of the tasks that were taken to be at the first were here.
            let first = &mut self.observed.paths[paths[0]];
            first.tasks.clone_from(&first.sampled);
            first.wakers.clear();
        }
        keep_latest(paths, id, KEPT.0);
        self.observed.paths[id].add_task(task);
        self.observed.paths[id].sampled.insert(task);
        if self.sampled.len() > MOST_KNOWN {
            self.sampled.clear();
        }
        self.sampled.insert((task, sample.place), (since, id));
        let (path, account) = (&mut self.observed.paths[id], &mut self.accounts[id]);
        let Some(object) = sample.object else { return };
        let earlier = account.sampled.replace((object, at));
        let is_same = earlier.is_none_or(|(earlier, _)| earlier.address == object.address);
        path.object = is_same.then_some(object);
        // The earlier one was still there if they were taken together, or if no task has run since.
        if earlier.is_some_and(|(_, then)| then == at || account.moved_at <= then) {
            *(if is_same {
                &mut path.pairs.0
            } else {
                &mut path.pairs.1
            }) += 1;
        }
    }

    pub(super) fn path_of(&mut self, trace: &Trace, sleep: Sleep) -> PathId {
        let key = (self.steps_of(trace), sleep);
        if let Some(&id) = self.by_steps.get(&key) {
            return id;
        }
        let mut path = Path {
            steps: key.0.clone(),
            ..Path::default()
        };
        path.sleep = path.refined(sleep);
        let prior = Prior::of(&path, self.rules.as_deref().unwrap_or_default());
        self.accounts.push(Account {
            trace: trace.clone(),
            inlined: None,
            has_inlined: false,
            is_nominated: false,
            state: first_state(&prior, path.sleep),
            sleepers: Vec::new(),
            count: 0.0,
            class: None,
            moved_at: self.at,
            sampled: None,
            pending: Pending::default(),
            unexplained: None,
            reported_as: None,
        });
        self.priors.push(prior);
        self.observed.paths.push(path);
        *self.by_steps.entry(key).or_insert(self.accounts.len() - 1)
    }

    /// `known` is how many paths there were before this census.
    fn add_group(
        &mut self,
        group: &Group,
        is_lock: bool,
        (at, known): (u64, usize),
        moment: &mut Moment,
    ) {
        let (all, queued) = (f64::from(group.count), f64::from(group.queued));
        if group.sleep == Sleep::Disk {
            self.blocked.extend(&group.tasks);
        }
        let paths = self.places.get(&group.place).cloned().unwrap_or_default();
        let before = group.count - group.arrived.min(group.count) + group.left;
        if let Some(&id) = paths.front().filter(|_| before >= 2 && !is_mixed(&paths)) {
            let release = usize::from(group.left != 0) + usize::from(5 * group.left >= 4 * before);
            self.observed.paths[id].releases[release] += 1;
        }
        if group.count == 0 {
            return paths
                .iter()
                .for_each(|&id| self.observed.paths[id].has_moved = true);
        }
        // A task that waits for its interpreter is as good as running, and may be anywhere.
        let is_semaphore = |&id: &PathId| matches!(self.priors[id], Prior::Counted);
        if paths.is_empty() || (is_lock && is_mixed(&paths) && !paths.iter().any(is_semaphore)) {
            if is_lock || group.sleep == Sleep::None {
                moment
                    .running
                    .extend(group.tasks.iter().map(|sleeper| sleeper.task).take(64));
            }
            let state = if is_lock {
                State::Lock
            } else {
                state_of(group.sleep)
            };
            return self
                .elsewhere
                .extend([(state, all - queued), (State::Queued, queued)]);
        }

        // Those whose own stacks are known, and then the others, who are shared out as the samples are.
        let mut shares: Vec<(PathId, f64)> = Vec::new();
        let mut unknown = all;
        for &sleeper in &group.tasks {
            let last = self.sampled.get(&(sleeper.task, group.place));
            let id = last
                .map(|last| last.1)
                .or_else(|| fastrand::choice(&paths).copied())
                .unwrap_or_default();
            let is_own = last.is_some_and(|last| last.0 == sleeper.since);
            if is_own {
                unknown -= 1.0;
                shares.push((id, 1.0));
            }
            if is_own || !is_mixed(&paths) {
                self.observed.paths[id].add_task(sleeper.task);
            }
            self.accounts[id].sleepers.push(sleeper);
        }
        let is_idle = |&id: &PathId| matches!(self.priors[id], Prior::Idle);
        moment.is_sure &= unknown == 0.0 || !is_mixed(&paths) || paths.iter().all(is_idle);
        shares.extend(paths.iter().map(|&id| (id, unknown / paths.len() as f64)));
        for (id, count) in shares {
            let (path, account) = (&mut self.observed.paths[id], &mut self.accounts[id]);
            let part = |of: u32| f64::from(of) * count / all.max(1.0);
            account.count += count;
            account.class = group.class;
            account.pending.waits += part(if id < known { group.begun } else { group.count });
            if id < known {
                path.arrived += (part(group.arrived) + fastrand::f64()) as u64;
                path.begun += part(group.begun) as u64;
                path.newborn += (part(group.newborn) + fastrand::f64()) as u64;
            }
            if group.left != 0 {
                (account.moved_at, path.has_moved) = (at, true);
            }
            if is_lock && account.state != State::Pool {
                account.state = State::Lock;
            }
        }
        // One that has been woken from a wait for a lock or a pool has not got that yet.
        let state = self.accounts[paths[0]].state;
        if ![State::Lock, State::Pool].contains(&state) {
            self.elsewhere
                .extend([(state, -queued), (State::Queued, queued)]);
        }
    }
}

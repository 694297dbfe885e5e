//! Finds the holders of a pool, which nothing names.
//!
//! A holder has come through the function from which the waiters wait, and has gone on by another *branch* of it.
//! While any task waits the pool is empty, so the number of holders stays the same: that is its *ceiling*. The
//! branches before the loan and after it have no such number.

use std::collections::{BTreeMap, BTreeSet};

use super::observed::{Moment, Observed, Path, PathId, STILL_NS};
use super::words;
use crate::model::census::{Sleep, TaskId};
use crate::model::rules::has_function;
use crate::model::rules::primitives::Primitive;

/// A ceiling shows in no fewer censuses.
pub const LEAST_MOMENTS: usize = 6;
/// The variance of the number of holders, over its mean. That of tasks which come and go freely is about 1.
const MOST_DISPERSION: f64 = 0.3;
const MOST_BRANCHES: usize = 32;

/// Where a task's stack parts from a waiter's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fork {
    /// The index of that function among the waiter's steps, and among the other's.
    pub waiter: usize,
    pub other: usize,
}

/// The innermost of the waiter's own functions that the other is in too. It must have been called from the same
/// function, since it may be a helper that serves for many things.
pub fn fork(waiter: &Path, other: &Path) -> Option<Fork> {
    let first = words::site(waiter)?;
    waiter
        .own()
        .filter(|&index| index >= first)
        .find_map(|index| {
            let is_fork = |&at: &usize| {
                let (own, theirs) = (&waiter.steps[index], &other.steps[at]);
                let callers = waiter.steps.get(index + 1).zip(other.steps.get(at + 1));
                let has_same_caller = match callers {
                    // One call in libc starts every thread.
                    Some((caller, _)) if own.function.is_empty() && !caller.is_own => {
                        own.position.abs_diff(theirs.position) < 1024
                    }
                    Some((caller, other)) if own.function.is_empty() => caller == other,
                    Some((caller, other)) => caller.is_in_function_of(other),
                    None => true,
                };
                own.is_in_function_of(theirs) && has_same_caller
            };
            let found = other.own().find(is_fork)?;
            Some(Fork {
                waiter: index,
                other: found,
            })
        })
}

/// The tasks that are past a site.
#[derive(Default)]
pub struct Holders {
    /// Each with the waiter's path that it parts from, and where. A rule may tell one that has none.
    pub paths: Vec<(PathId, Option<(PathId, Fork)>)>,
    /// These hold while they run.
    pub runners: BTreeSet<TaskId>,
    /// How many they are while any task waits, if that stays the same.
    pub ceiling: Option<f64>,
}

impl Holders {
    pub fn ids(&self) -> Vec<PathId> {
        self.paths.iter().map(|&(id, _)| id).collect()
    }

    pub fn running(&self, moment: &Moment) -> f64 {
        let running = moment.running.iter();
        running.filter(|task| self.runners.contains(task)).count() as f64
    }

    pub fn are_several(&self) -> bool {
        self.ceiling.is_some_and(|ceiling| ceiling >= 1.5)
    }

    /// The fork that is furthest in.
    pub fn keeper(&self) -> Option<(PathId, Fork)> {
        self.paths.iter().find_map(|&(_, fork)| fork)
    }
}

struct Branch {
    paths: Vec<(PathId, Option<(PathId, Fork)>)>,
    /// How many of the waiter's own functions are inside its fork.
    depth: usize,
    /// How many tasks were in it at each moment.
    counts: Vec<f64>,
}

/// `marks` are patterns for functions that only holders are in. No holder is at a path that `is_excluded`.
pub fn find(
    observed: &Observed,
    site: &[PathId],
    marks: &[String],
    is_excluded: impl Fn(PathId) -> bool,
) -> Holders {
    let mut moments = Vec::from_iter(observed.moments_with(site));
    if moments.iter().filter(|moment| moment.is_sure).count() >= 2 * LEAST_MOMENTS {
        moments.retain(|moment| moment.is_sure);
    }
    let present = moments.iter().flat_map(|moment| &moment.sleepers);
    let mut others = BTreeSet::from_iter(present.map(|&(id, _)| id));
    let mut runners = observed.tasks_at(site);
    // A task that only ever waits for something else is no holder, however steadily it does that.
    let is_stranger = |path: &Path| {
        [Sleep::Signal, Sleep::Listening].contains(&path.sleep)
            && path.tasks.is_disjoint(&runners)
            && path.still_ns < STILL_NS
    };
    others.retain(|&id| {
        !site.contains(&id)
            && !is_excluded(id)
            && (!marks.is_empty() || !is_stranger(&observed.paths[id]))
    });
    let is_marked = |path: &Path| path.steps.iter().any(|step| has_function(marks, step));
    let all_marked =
        Vec::from_iter((0..observed.paths.len()).filter(|&id| is_marked(&observed.paths[id])));
    let is_exact = !all_marked.is_empty();
    let mut branches = match is_exact {
        true => {
            runners = observed.tasks_at(&all_marked);
            let paths = others.iter().filter(|id| all_marked.contains(id));
            vec![(0, paths.map(|&id| (id, None)).collect())]
        }
        false => by_fork(observed, site, &others),
    };
    if branches.is_empty() {
        // The work that they wait for may be done on a thread that has no code in common with them.
        let wakers = site.iter().flat_map(|&id| &observed.paths[id].wakers);
        let wakers = BTreeSet::from_iter(wakers.copied().filter(|waker| !runners.contains(waker)));
        let is_theirs = |id: &&PathId| {
            let path = &observed.paths[**id];
            ![Sleep::Signal, Sleep::Listening].contains(&path.sleep)
                && !path.tasks.is_disjoint(&wakers)
        };
        let paths = Vec::from_iter(others.iter().filter(is_theirs).map(|&id| (id, None)));
        if !wakers.is_empty() {
            return Holders {
                paths,
                runners: wakers,
                ceiling: None,
            };
        }
    }
    branches.truncate(MOST_BRANCHES);
    let count = |(depth, paths): (usize, Vec<(PathId, _)>)| {
        let ids = Vec::from_iter(paths.iter().map(|&(id, _)| id));
        let counts = moments.iter().map(|moment| moment.count(&ids)).collect();
        Branch {
            paths,
            depth,
            counts,
        }
    };
    let mut branches = Vec::from_iter(branches.into_iter().map(count));
    let mut holders = Holders {
        runners,
        ..Holders::default()
    };
    branches.push(Branch {
        paths: Vec::new(),
        depth: usize::MAX,
        counts: moments
            .iter()
            .map(|moment| holders.running(moment))
            .collect(),
    });
    let waiters = Vec::from_iter(moments.iter().map(|moment| moment.count(site)));
    let runs = branches.len() - 1;
    let from = |seed: usize| {
        (moments.len() >= LEAST_MOMENTS).then_some(())?;
        let (chosen, counts) = grow(&branches, seed);
        let paths = chosen.iter().flat_map(|&index| &branches[index].paths);
        let ids = Vec::from_iter(paths.map(|&(id, _)| id));
        let may_run = f64::from(chosen.contains(&runs));
        let past = |moment: &Moment| moment.count(&ids) + may_run * holders.running(moment);
        let ceiling = ceiling(observed, site, past, &counts, &waiters)?;
        Some((chosen, ceiling, dispersion(&counts)))
    };
    // Holders that compute for a fixed time let tasks out so evenly that the next sleep of those seems steady too.
    let steady = match ((0..runs).find_map(from), from(runs)) {
        (Some(asleep), Some(running)) if 2.0 * running.2 < asleep.2 => Some(running),
        (asleep, running) => asleep.or(running),
    };
    // Failing that, those that have come furthest.
    let deepest = branches[0].depth;
    let (chosen, ceiling) = steady.map_or_else(
        || {
            let is_chosen = |&index: &usize| [deepest, usize::MAX].contains(&branches[index].depth);
            ((0..branches.len()).filter(is_chosen).collect(), None)
        },
        |(chosen, ceiling, _)| (chosen, Some(ceiling)),
    );
    if !chosen.contains(&runs) {
        holders.runners.clear();
    }
    let chosen = (0..branches.len()).filter(|index| chosen.contains(index));
    holders.paths = chosen
        .flat_map(|index| branches[index].paths.clone())
        .collect();
    holders.ceiling = ceiling;
    holders
}

/// A path, with the waiter's path from which it forks, if any.
type Branched = (PathId, Option<(PathId, Fork)>);

/// Each branch's depth and paths. Those furthest in come first, and of one function those just after the wait.
fn by_fork(
    observed: &Observed,
    site: &[PathId],
    others: &BTreeSet<PathId>,
) -> Vec<(usize, Vec<Branched>)> {
    let mut branches: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for &id in others {
        let other = &observed.paths[id];
        let forks = site.iter().take(MOST_BRANCHES).filter_map(|&waiter| {
            let path = &observed.paths[waiter];
            let fork = fork(path, other)?;
            Some((
                path.own().take_while(|&own| own < fork.waiter).count(),
                waiter,
                fork,
            ))
        });
        if let Some((depth, waiter, fork)) = forks.min_by_key(|found| found.0)
            && !is_at_rest(other, fork.other)
        {
            let (asked, went) = (
                &observed.paths[waiter].steps[fork.waiter],
                &other.steps[fork.other],
            );
            let after = went.position.wrapping_sub(asked.position);
            let branch = branches.entry((depth, after, &went.function)).or_default();
            branch.push((id, Some((waiter, fork))));
        }
    }
    let branches = branches.into_iter();
    branches
        .map(|((depth, ..), paths)| (depth, paths))
        .collect()
}

/// Whether a task waits for work, just below the function at `index`.
fn is_at_rest(path: &Path, index: usize) -> bool {
    let suggested = words::suggested(path, Some(index));
    [Sleep::Signal, Sleep::Listening].contains(&path.sleep)
        && words::is_at_top(path, index)
        && (suggested.work || suggested.resting)
        && !path.primitives().contains(&Primitive::Future)
}

/// From one branch, adds those that fill its gaps. Returns them, and how many tasks were in them at each moment.
fn grow(branches: &[Branch], seed: usize) -> (Vec<usize>, Vec<f64>) {
    let (mut chosen, mut sum) = (vec![seed], branches[seed].counts.clone());
    loop {
        let others = (0..branches.len()).filter(|index| !chosen.contains(index));
        let with = |index: usize| {
            let counts = &branches[index].counts;
            let more = Vec::from_iter(sum.iter().zip(counts).map(|(sum, count)| sum + count));
            let apart = variance(&sum) + variance(counts);
            let is_better = variance(&more) < 0.85 * apart && dispersion(&more) < dispersion(&sum);
            is_better.then_some((index, more))
        };
        let best = others
            .filter_map(with)
            .min_by(|a, b| dispersion(&a.1).total_cmp(&dispersion(&b.1)));
        let Some((index, more)) = best else { break };
        chosen.push(index);
        sum = more;
    }
    (chosen, sum)
}

/// `past` counts the tasks that may hold. `counts` has them, and `waiters` those at the site, for the moments with waiters.
fn ceiling(
    observed: &Observed,
    site: &[PathId],
    past: impl Fn(&Moment) -> f64,
    counts: &[f64],
    waiters: &[f64],
) -> Option<f64> {
    let ceiling = mean(counts);
    // Where a fixed number of tasks come and go freely, those that are not at the site seem steady if few are. But
    // they vary as much as those do, and they are more still when none is.
    let is_steadier = variance(counts) <= MOST_DISPERSION * variance(waiters).max(mean(waiters));
    let others = observed
        .moments
        .iter()
        .filter(|moment| moment.count(site) < 0.5);
    let above = others.map(|moment| past(moment) > ceiling.ceil() + 0.01);
    let is_passed = above.filter(|&is_above| is_above).count() > 1 + counts.len() / 20;
    let is_steady = ceiling >= 0.7 && dispersion(counts) <= MOST_DISPERSION;
    (is_steady && is_steadier && !is_passed).then_some(ceiling)
}

fn mean(counts: &[f64]) -> f64 {
    counts.iter().sum::<f64>() / counts.len().max(1) as f64
}

fn variance(counts: &[f64]) -> f64 {
    let mean = mean(counts);
    counts
        .iter()
        .map(|count| (count - mean).powi(2))
        .sum::<f64>()
        / counts.len().max(1) as f64
}

fn dispersion(counts: &[f64]) -> f64 {
    variance(counts) / mean(counts).max(f64::MIN_POSITIVE)
}

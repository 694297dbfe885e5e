//! Finds the holders of a pool, which nothing names.
//!
//! A holder has come through the function from which the waiters wait, and has gone on by another *branch* of it.
//! While any task waits the pool is empty, so the number of holders stays the same: that is its *ceiling*. The
//! branches before the loan and after it have no such number.

use std::collections::{BTreeMap, BTreeSet};

use super::forks::{Distance, Fork, nearest};
use super::observed::{Moment, Observed, Path, PathId};
use super::{ceiling, words};
use crate::model::census::{Sleep, TaskId};
use crate::model::rules::has_function;
use crate::model::rules::primitives::Primitive;

/// A ceiling shows in no fewer censuses.
pub const LEAST_MOMENTS: usize = 6;
const MOST_BRANCHES: usize = 32;

/// The tasks that are past a site.
#[derive(Default)]
pub struct Holders {
    /// Each with the waiter's path that it parts from, and where. A rule may tell one that has none.
    pub paths: Vec<Branched>,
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

#[derive(Default)]
struct Branch {
    paths: Vec<Branched>,
    distance: Distance,
}

impl Branch {
    /// Whether its tasks have returned to their loop from the function that has asked for the loan.
    fn is_back_in_loop(&self, observed: &Observed) -> bool {
        let mut forks = self.paths.iter().filter_map(|&(_, fork)| fork);
        self.distance.depth >= 2
            && forks.any(|(waiter, fork)| {
                !words::has_named_caller(&observed.paths[waiter], fork.waiter)
            })
    }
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
    others.retain(|&id| {
        !site.contains(&id)
            && !is_excluded(id)
            && (!marks.is_empty() || !observed.paths[id].is_stranger_to(&runners))
    });
    let is_marked = |path: &Path| path.steps.iter().any(|step| has_function(marks, step));
    let all_marked =
        Vec::from_iter((0..observed.paths.len()).filter(|&id| is_marked(&observed.paths[id])));
    let is_exact = !all_marked.is_empty();
    let mut branches = match is_exact {
        true => {
            runners = observed.tasks_at(&all_marked);
            let paths = others.iter().filter(|id| all_marked.contains(id));
            vec![Branch {
                paths: paths.map(|&id| (id, None)).collect(),
                distance: Distance::default(),
            }]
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
    let count = |branch: &Branch| {
        let ids = Vec::from_iter(branch.paths.iter().map(|&(id, _)| id));
        Vec::from_iter(moments.iter().map(|moment| moment.count(&ids)))
    };
    let mut counts = Vec::from_iter(branches.iter().map(count));
    let mut holders = Holders {
        runners,
        ..Holders::default()
    };
    branches.push(Branch::default());
    counts.push(
        moments
            .iter()
            .map(|moment| holders.running(moment))
            .collect(),
    );
    let waiters = Vec::from_iter(moments.iter().map(|moment| moment.count(site)));
    let runs = branches.len() - 1;
    let from = |seed: usize| {
        (moments.len() >= LEAST_MOMENTS).then_some(())?;
        let (chosen, counts) = ceiling::grow(&counts, seed);
        let paths = chosen.iter().flat_map(|&index| &branches[index].paths);
        let ids = Vec::from_iter(paths.map(|&(id, _)| id));
        let may_run = f64::from(chosen.contains(&runs));
        let past = |moment: &Moment| moment.count(&ids) + may_run * holders.running(moment);
        let ceiling = ceiling::find(observed, site, past, &counts, &waiters)?;
        Some((chosen, ceiling, ceiling::dispersion(&counts)))
    };
    // Holds of a fixed length let tasks out so evenly that what those do next is steady too.
    let steady = match ((0..runs).find_map(from), from(runs)) {
        (Some(asleep), Some(running)) => {
            let branch = &branches[asleep.0[0]];
            let do_runners_hold = match distance_of_runners(observed, site, &holders.runners) {
                Some(distance) => distance < branch.distance,
                None => 2.0 * running.2 < asleep.2 || branch.is_back_in_loop(observed),
            };
            Some(if do_runners_hold { running } else { asleep })
        }
        (asleep, running) => asleep.or(running),
    };
    // Failing that, those that have come furthest.
    let deepest = branches[0].distance.depth;
    let (chosen, ceiling) = steady.map_or_else(
        || {
            let is_chosen =
                |&index: &usize| index == runs || branches[index].distance.depth == deepest;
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
pub type Branched = (PathId, Option<(PathId, Fork)>);

/// The median, by the few of their stacks that have been seen.
fn distance_of_runners(
    observed: &Observed,
    site: &[PathId],
    runners: &BTreeSet<TaskId>,
) -> Option<Distance> {
    let theirs = observed.running_among(runners).map(|runner| &runner.path);
    let mut all = Vec::from_iter(theirs.filter_map(|path| Some(nearest(observed, site, path)?.0)));
    all.sort_unstable();
    all.get(all.len() / 2).copied().filter(|_| all.len() >= 3)
}

/// Each branch's paths, the nearest first.
fn by_fork(observed: &Observed, site: &[PathId], others: &BTreeSet<PathId>) -> Vec<Branch> {
    let mut branches: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for &id in others {
        let other = &observed.paths[id];
        if let Some((distance, waiter, fork)) = nearest(observed, site, other)
            && !is_at_rest(other, fork.other)
        {
            let branch = branches.entry((distance, &other.steps[fork.other].function));
            branch.or_default().push((id, Some((waiter, fork))));
        }
    }
    let branches = branches.into_iter();
    Vec::from_iter(branches.map(|((distance, _), paths)| Branch { paths, distance }))
}

/// Whether a task waits for work, just below the function at `index`.
fn is_at_rest(path: &Path, index: usize) -> bool {
    let suggested = words::suggested(path, Some(index));
    [Sleep::Signal, Sleep::Listening].contains(&path.sleep)
        && words::is_at_top(path, index)
        && (suggested.work || suggested.resting)
        && !path.primitives().contains(&Primitive::Future)
}

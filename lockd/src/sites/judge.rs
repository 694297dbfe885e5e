//! Gathers the paths that wait for one thing into a *site*, and gives each site its holders and its verdict.

use std::collections::{BTreeMap, HashSet};

use super::case::Case;
use super::holders::{self, Holders};
use super::observed::{Observed, Path, PathId};
use super::prior::Prior;
use super::verdict::Verdict;
use super::words;
use crate::model::Guards;
use crate::model::census::Sleep;

pub struct Site {
    pub paths: Vec<PathId>,
    pub verdict: Verdict,
    pub holders: Holders,
    /// The trace would tell more, by who wakes its tasks.
    pub needs_wakers: bool,
    /// So would a stack of each task.
    pub needs_stacks: bool,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Key<'a> {
    Named(&'a str),
    Object(u64),
    Function(&'a str),
    Counted(&'a str),
    /// Naps come last, since they may be those of the others' holders.
    Nap(&'a str),
}

/// All the sites at which a task has lately been. There is a prior for each path.
pub fn all(observed: &Observed, priors: &[Prior]) -> Vec<Site> {
    let mut is_present = vec![false; priors.len()];
    let sleepers = observed.moments.iter().flat_map(|moment| &moment.sleepers);
    sleepers.for_each(|&(id, _)| is_present[id] = true);
    let mut sites = Vec::new();
    let mut is_taken = Vec::from_iter(priors.iter().map(|prior| matches!(prior, Prior::Idle)));
    for (key, paths) in group(observed, priors) {
        let is_nap = matches!(key, Key::Nap(_));
        if !paths
            .iter()
            .any(|&id| is_present[id] && !(is_nap && is_taken[id]))
        {
            continue;
        }
        let known = paths.iter().find_map(|&id| match &priors[id] {
            Prior::Waits(lock) => Some(lock),
            _ => None,
        });
        let marks = known.map_or(&[][..], |lock| &lock.holders);
        let is_excluded = |id: PathId| {
            let path = &observed.paths[id];
            (is_nap && is_taken[id]) || (!marks.is_empty() && is_bare_wait(path))
        };
        let holders = match known {
            Some(lock) if lock.is_held_elsewhere() => Holders::default(),
            _ => holders::find(observed, &paths, marks, is_excluded),
        };
        let case = Case::of(observed, &paths, holders);
        let verdict = match (known, key) {
            (Some(lock), _) => Verdict::Waits(lock.clone()),
            (None, Key::Counted(_)) => Verdict::Counted,
            (None, _) => case.verdict(),
        };
        let may_be_pool =
            verdict == Verdict::Idle && case.is_unnamed() && case.holders.ceiling.is_some();
        let needs_wakers = (verdict == Verdict::Unexplained || may_be_pool)
            && !case.are_goroutines()
            && case.is_woken_by_peers().is_none()
            && case.has_turnover();
        let (needs_stacks, holders) = (case.needs_stacks(), case.holders);
        match verdict {
            Verdict::Waits(_) | Verdict::Counted => holders
                .ids()
                .iter()
                .chain(&paths)
                .for_each(|&id| is_taken[id] = true),
            _ if !is_nap => paths.iter().for_each(|&id| is_taken[id] = true),
            _ => {}
        }
        sites.push(Site {
            paths,
            verdict,
            holders,
            needs_wakers,
            needs_stacks,
        });
    }
    sites
}

/// Whether it waits for a signal just below its thread's first function.
fn is_bare_wait(path: &Path) -> bool {
    path.sleep == Sleep::Signal && words::site(path) == path.own().last()
}

/// Paths are one site if they have one name, or wait on one thing, or else in one function.
fn group<'a>(observed: &'a Observed, priors: &'a [Prior]) -> BTreeMap<Key<'a>, Vec<PathId>> {
    let named = |(path, prior): (&Path, &'a Prior)| match prior {
        Prior::Waits(lock) if lock.guards == Guards::Pool => {
            Some((path.object?.address, &*lock.name))
        }
        _ => None,
    };
    let names = BTreeMap::from_iter(observed.paths.iter().zip(priors).filter_map(named));
    // Where each wait has a thing of its own, that of a lone waiter tells nothing.
    let step = |path: &'a Path| words::site(path).map(|index| &path.steps[index]);
    let apart = (observed.paths.iter()).filter(|path| path.pairs.1 > path.pairs.0);
    let apart = HashSet::<_>::from_iter(apart.filter_map(step));
    let is_lone =
        |path: &'a Path| path.pairs.0 == 0 && step(path).is_some_and(|at| apart.contains(at));
    let mut sites: BTreeMap<Key, Vec<PathId>> = BTreeMap::new();
    for (id, (path, prior)) in observed.paths.iter().zip(priors).enumerate() {
        let function = || words::site(path).map_or("", |index| path.steps[index].name());
        let key = match (prior, path.object.filter(|_| !is_lone(path))) {
            (Prior::Excluded | Prior::Idle, _) => continue,
            (Prior::Waits(lock), _) => Key::Named(&lock.name),
            (Prior::Counted, _) => Key::Counted(function()),
            _ if path.sleep == Sleep::Nap => Key::Nap(function()),
            (_, Some(object)) => (names.get(&object.address))
                .map_or(Key::Object(object.address), |name| Key::Named(name)),
            (_, None) => Key::Function(function()),
        };
        sites.entry(key).or_default().push(id);
    }
    sites
}

//! Decides what the waiting at one *site* is. A site is the paths that wait for one thing.

use std::collections::{BTreeMap, BTreeSet};

use super::holders::{self, Holders, LEAST_MOMENTS};
use super::observed::{Moment, Observed, Path, PathId};
use super::words::{self, Borrowing, Suggested};
use crate::model::census::Sleep;
use crate::model::clock::SECOND;
use crate::model::rules::primitives::Primitive;
use crate::model::rules::{self, Origin, Rule, RuledLock};
use crate::model::{Guards, Wait};

/// A site at which no task has run for so long stands still.
pub const STILL_NS: u64 = SECOND;
/// Fewer wake-ups say nothing of who wakes.
const LEAST_WAKES: usize = 4;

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

/// What is known of a path before its site is judged.
#[derive(Clone, Debug, Default)]
pub enum Prior {
    #[default]
    None,
    /// It is no wait of the census's, or a source counts it.
    Excluded,
    /// See [`Verdict::Counted`].
    Counted,
    Idle,
    /// By a rule, or by an earlier verdict.
    Waits(RuledLock),
}

pub struct Site {
    pub paths: Vec<PathId>,
    pub verdict: Verdict,
    pub holders: Holders,
    /// The trace would tell more, by who wakes its tasks.
    pub needs_wakers: bool,
    /// So would a stack of each task.
    pub needs_stacks: bool,
}

impl Prior {
    /// For a path whose waits a source counts.
    pub fn counted(path: &Path) -> Self {
        match path.is_native() && path.primitives().contains(&Primitive::Semaphore) {
            true => Self::Counted,
            false => Self::Excluded,
        }
    }

    pub fn of(path: &Path, rules: &[Rule]) -> Self {
        let is_wait = [Sleep::Signal, Sleep::Nap].contains(&path.sleep);
        let applies = |rule: &&Rule| match (rule.origin, &rule.lock) {
            _ if [Sleep::Lock, Sleep::Disk, Sleep::Stopped].contains(&path.sleep) => false,
            (Origin::User, _) | (_, None) => true,
            (_, Some(lock)) if lock.guards == Guards::Pool => is_wait,
            _ => path.sleep == Sleep::Signal,
        };
        match rules::find(rules.iter().filter(applies), &path.steps) {
            Some((Rule { lock: None, .. }, _)) => Self::Idle,
            Some((rule, place)) if rule.is_traced() && path.steps[place].call.is_some() => {
                Self::Excluded
            }
            Some((
                Rule {
                    lock: Some(lock), ..
                },
                place,
            )) => Self::Waits(RuledLock {
                name: lock.name_at(&path.steps, place),
                ..lock.clone()
            }),
            None if path.sleep == Sleep::Lock => Self::counted(path),
            None if !is_wait => Self::Excluded,
            None => {
                let is_idle = |primitive: &Primitive| {
                    [Primitive::Join, Primitive::Barrier].contains(primitive)
                };
                match path.own().next().is_none() || path.primitives().iter().any(is_idle) {
                    true => Self::Idle,
                    false => Self::None,
                }
            }
        }
    }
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
        let case = Case::of(
            observed,
            &paths,
            holders::find(observed, &paths, marks, is_excluded),
        );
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
    let mut sites: BTreeMap<Key, Vec<PathId>> = BTreeMap::new();
    for (id, (path, prior)) in observed.paths.iter().zip(priors).enumerate() {
        let function = || words::site(path).map_or("", |index| path.steps[index].name());
        let key = match (prior, path.object) {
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

/// One site, with what has been seen of it.
struct Case<'a> {
    observed: &'a Observed,
    paths: &'a [PathId],
    /// That with the most waiting.
    path: &'a Path,
    primitives: Vec<Primitive>,
    holders: Holders,
    /// In how many censuses it had waiters, and how many on average then.
    moments: usize,
    waiters: f64,
}

impl<'a> Case<'a> {
    fn of(observed: &'a Observed, paths: &'a [PathId], holders: Holders) -> Self {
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

    fn is(&self, primitive: Primitive) -> bool {
        self.primitives.contains(&primitive)
    }

    fn verdict(&self) -> Verdict {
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

    /// Whether several wait for one result.
    fn is_shared_future(&self) -> bool {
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
    fn is_released_together(&self, times: u32) -> bool {
        let [none, some, all] = self.path.releases;
        all >= times && 2 * some <= all && none >= all.max(LEAST_MOMENTS as u32)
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

    /// What the names below the function that keeps the loan suggest, and whether that is a thread's loop.
    fn around_keeper(&self) -> (Suggested, bool) {
        let (path, index) = match self.holders.keeper() {
            Some((waiter, fork)) => (&self.observed.paths[waiter], Some(fork.waiter)),
            None => (self.path, None),
        };
        // With holders that only run, the keeper is the function that has called the site's.
        let caller = || {
            path.own()
                .find(|&own| Some(own) > words::site(path))
                .or(path.own().last())
        };
        let is_at_top = index
            .or_else(caller)
            .is_none_or(|index| words::is_at_top(path, index));
        (
            words::suggested(path, index),
            is_at_top && !self.is_short_lived(),
        )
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
        match self.is_woken_by_peers() {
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

    /// Whether those that are past the site are a scheduler's busy workers, or the one that listens for all.
    fn are_holders_workers(&self, suggested: Suggested) -> bool {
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

    /// No one sees who wakes a goroutine, so the verdict must rest on its stack.
    fn without_wakers(&self, guards: Guards, suggested: Suggested) -> Option<Verdict> {
        let is_deep = |(waiter, fork): (PathId, holders::Fork)| {
            let path = &self.observed.paths[waiter];
            words::has_named_caller(path, fork.waiter) || words::is_below_handler(path)
        };
        let awaits_answer = self.path.pairs.1 > self.path.pairs.0;
        if suggested.borrowing != Borrowing::No || guards == Guards::Work {
            Some(self.waits(guards))
        } else if awaits_answer || (suggested.resting && !self.is_short_lived()) {
            None
        } else if self.is_short_lived() || self.holders.keeper().is_some_and(is_deep) {
            Some(self.waits(guards))
        } else {
            Some(Verdict::Unexplained)
        }
    }

    /// Whether its tasks are each made for one piece of work, and so have no loop.
    fn is_short_lived(&self) -> bool {
        let (arrived, newborn) = self.each().fold((0, 0), |sum, path| {
            (sum.0 + path.arrived, sum.1 + path.newborn)
        });
        newborn >= 16 && 4 * newborn >= arrived
    }

    /// Its tasks may try for a pool between their naps, or the naps may be their work.
    fn nap_with_ceiling(&self, lent: f64) -> Option<Verdict> {
        let (suggested, is_at_top) = self.around_keeper();
        let (waiters, holders) = (
            self.observed.tasks_at(self.paths),
            self.observed.tasks_at(&self.holders.ids()),
        );
        let comes_after = |&(id, fork): &(PathId, Option<(PathId, holders::Fork)>)| {
            fork.is_some_and(|(waiter, fork)| {
                let [asked, went] = [(waiter, fork.waiter), (id, fork.other)]
                    .map(|(id, at)| &self.observed.paths[id].steps[at]);
                went.position > asked.position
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

    /// Whether the function that borrows is that of the site, and not one that goes on to use the loan.
    fn is_in_borrower(&self) -> bool {
        let caller = self
            .path
            .own()
            .find(|&own| Some(own) > words::site(self.path));
        words::suggested(self.path, caller).borrowing != Borrowing::No
    }

    /// Tasks wait to borrow, in the middle of their work, though no ceiling shows.
    fn has_leaked(&self, suggested: Suggested) -> bool {
        let is_deep = self
            .path
            .own()
            .filter(|&own| Some(own) > words::site(self.path))
            .count()
            >= 2;
        let is_named_so = match suggested.borrowing {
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

    /// Threads that sleep for long in two places can stay evenly spaced, but not those that nap briefly.
    fn naps_briefly(&self) -> bool {
        self.path.begun >= 2 * self.path.arrived.max(1)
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
        } else if self.waiters >= 1.5
            && (is_handling
                || (self.is_woken_by_peers() == Some(true)
                    && (self.is_unnamed() || !self.around_keeper().1)))
        {
            Verdict::Unexplained
        } else {
            Verdict::Idle
        }
    }

    /// No wait has ended lately.
    fn standing(&self, suggested: Suggested) -> Verdict {
        let named = self
            .path
            .own()
            .filter(|&own| !self.path.steps[own].function.is_empty())
            .count();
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

    fn has_turnover(&self) -> bool {
        self.each().any(|path| path.has_moved) && !self.is_standing()
    }

    fn is_standing(&self) -> bool {
        let Some(last) = self.observed.moments.back() else {
            return false;
        };
        let mut present = self.paths.iter().filter(|&&id| last.count(&[id]) > 0.0);
        last.count(self.paths) > 0.0
            && present.all(|&id| self.observed.paths[id].still_ns >= STILL_NS)
    }

    /// Whether more stacks might show it to be a pool.
    fn needs_stacks(&self) -> bool {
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
    fn is_shared(&self) -> bool {
        let (same, different) = self.path.pairs;
        same > different || (same == different && self.path.object.is_some())
    }

    /// Without symbols, a pool at the top of its threads' loop cannot be told from workers that give each other tasks.
    fn is_unnamed(&self) -> bool {
        words::site(self.path).is_some_and(|index| self.path.steps[index].function.is_empty())
    }

    fn are_goroutines(&self) -> bool {
        self.path.tasks.first() >= Some(&Wait::TASKS)
    }

    /// Whether those that wake its tasks use it themselves. `None` if too few wake-ups have been seen.
    fn is_woken_by_peers(&self) -> Option<bool> {
        let mut peers = BTreeSet::from_iter(self.each().flat_map(|path| &path.sampled).copied());
        if self.holders.ceiling.is_some() {
            peers.extend(self.observed.tasks_at(&self.holders.ids()));
        }
        // One that has only been at the same place may have had another stack.
        let unsure = &self.observed.tasks_at(self.paths) - &peers;
        let wakers = self.each().flat_map(|path| &path.wakers);
        let wakers = Vec::from_iter(wakers.filter(|waker| !unsure.contains(waker)));
        let by_peers = wakers.iter().filter(|waker| peers.contains(waker)).count();
        (wakers.len() >= LEAST_WAKES).then_some(2 * by_peers > wakers.len())
    }

    /// Whether far more wait for results than there are threads to make them, and those are never idle.
    fn is_behind_busy_executor(&self) -> bool {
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

//! Adds the facts about one image to the series, whichever source they come from.

use std::cell::LazyCell;
use std::collections::{BTreeMap, HashMap, HashSet};

use super::Totals;
use lockd_common::scheduling::STANDSTILL_NS;

use super::blame::Blame;
use super::holds::Charge;
use super::pause::Pause;
use super::series::{Abandoned, Contribution, Standstill, StuckHolder};
use super::timeline::SampledStall;
use crate::model::{Clues, Fact, Hold, Labels, LockClass, LockId, Suspension, Wait, clock, stats};

/// A wait that is made of many sleeps is first seen at one of them. That takes up to this long, after
/// its process is first watched.
const FOUND_WITHIN_NS: u64 = 3 * clock::SECOND;

pub struct ImageTotals {
    service: String,
    /// When the image was first watched.
    since: u64,
    classes: BTreeMap<LockClass, Box<Contribution>>,
    /// The series of classes that have been forgotten, which last as long as the process does.
    dormant: HashSet<Labels>,
    pub blame: Blame,
    /// Those of the current reading.
    pub waits: Vec<Wait>,
    pub holds: Vec<Hold>,
    /// The longest that a thread had waited when the process ended.
    pub abandoned_ns: u64,
    /// It is traced only in windows.
    pub is_surveyed: bool,
    /// The waiting for locks that the trace has counted since this was last cleared.
    pub traced_ns: u64,
    /// It ran before it was watched.
    pub was_running: bool,
    pub pause: Pause,
    /// The holders of the locks that stand still, where those name them.
    pub stuck_holders: HashMap<LockId, StuckHolder>,
    /// Who may hold those that name no one.
    pub suspects: HashMap<LockId, Vec<StuckHolder>>,
    /// The other processes that hold locks which it waits for, each with its id and its name.
    pub other_holders: HashMap<LockId, (u32, String)>,
    /// What the current reading has said of each class that is unexplained.
    pub unexplained: Vec<(LockClass, Clues)>,
    /// The threads of other processes that hold locks which it waits for, and cannot run.
    pub suspended_holders: HashMap<LockId, (u32, Suspension)>,
}

impl ImageTotals {
    pub fn new(service: String, since: u64) -> Self {
        Self {
            service,
            since,
            classes: BTreeMap::new(),
            dormant: HashSet::new(),
            blame: Blame::default(),
            waits: Vec::new(),
            holds: Vec::new(),
            abandoned_ns: 0,
            is_surveyed: false,
            traced_ns: 0,
            was_running: false,
            pause: Pause::default(),
            stuck_holders: HashMap::new(),
            suspects: HashMap::new(),
            other_holders: HashMap::new(),
            unexplained: Vec::new(),
            suspended_holders: HashMap::new(),
        }
    }

    /// Returns the sentence of a [`Fact::Problem`], which is no business of the totals.
    pub fn add(&mut self, fact: Fact, totals: &mut Totals) -> Option<String> {
        match fact {
            Fact::Named {
                class,
                name,
                kind,
                baseline,
            } => {
                let labels = Labels {
                    service: self.service.clone(),
                    lock: name,
                    kind,
                };
                let new = || Contribution::new(labels.clone(), *baseline, self.since).into();
                let known = self.classes.entry(class).or_insert_with(new);
                known.labels = labels;
            }
            Fact::Counted(class, stats) => {
                let contribution = self.classes.get_mut(&class)?;
                let growth_ns = stats
                    .waiting
                    .waits
                    .sum_ns
                    .saturating_sub(contribution.seen.waiting.waits.sum_ns);
                let is_lock = contribution.labels.kind.is_lock();
                self.traced_ns = self
                    .traced_ns
                    .saturating_add(growth_ns * u64::from(is_lock));
                totals.record(contribution, stats, self.is_surveyed, clock::now());
            }
            Fact::Surveyed(class, found) => {
                totals.record_survey(self.classes.get_mut(&class)?, *found, clock::now())
            }
            Fact::Estimated(class, stats, variance) => {
                let contribution = self.classes.get_mut(&class)?;
                totals.record(contribution, stats, false, clock::now());
                totals.add_variance(&contribution.labels, variance);
            }
            Fact::Lent(class, lending) => totals.add_lending(self.series(class)?, &lending),
            Fact::Unprobed(class) => totals.note_unprobed(self.series(class)?),
            Fact::Forgotten(class) => {
                self.dormant.insert(self.classes.remove(&class)?.labels);
            }
            Fact::Waiting(wait) => self.waits.push(self.as_known(wait)),
            Fact::Holding(hold) => self.holds.push(Hold {
                age_ns: self.pause.discount(hold.age_ns, clock::now()),
                ..hold
            }),
            Fact::Abandoned(wait) => {
                let wait = self.as_known(wait);
                let all = self.abandon(&wait);
                totals.note_abandoned(
                    self.series(wait.class)?,
                    &self.standstill(&wait, true),
                    &all,
                );
                self.abandoned_ns = wait.age_ns.max(self.abandoned_ns);
            }
            Fact::WaitsAt { tid, class, trace } => {
                self.blame.waits_at(tid, class, clock::now(), &trace)
            }
            Fact::Sampled {
                class,
                is_holder: true,
                trace,
                waiting_ns,
            } => {
                self.blame.released(Charge {
                    class,
                    trace,
                    waiting_ns,
                    away: None,
                });
            }
            Fact::Sampled {
                class,
                is_holder: false,
                trace,
                waiting_ns,
            } => {
                let profile = self.blame.profiles.entry(class).or_default();
                profile.waiters.add(trace, waiting_ns, true);
            }
            Fact::RanHolding(ran, outermost) => {
                let charges = self.blame.whereabouts.inside(&ran).into_iter();
                for mut charge in charges.filter(|charge| charge.away.is_none()) {
                    charge.trace = charge.trace.iter().chain([&outermost]).cloned().collect();
                    self.blame.released(charge);
                }
            }
            Fact::Unexplained(class, clues) => {
                self.unexplained.push((class, clues.clone()));
                totals.note_clues(self.classes.get_mut(&class)?, clues, clock::now())
            }
            Fact::Explained(class) => totals.note_explained(&self.classes.get(&class)?.labels),
            Fact::HeldBy(lock, pid, name) => _ = self.other_holders.insert(lock, (pid, name)),
            Fact::Dropped(reason, count) => totals.count_dropped(reason, count),
            Fact::Problem(problem) => return Some(problem),
        }
        None
    }

    /// Leaves out the time in which the process could not run, and says whether some is missing.
    fn as_known(&self, wait: Wait) -> Wait {
        let now = clock::now();
        let [age_ns, still_ns] =
            [wait.age_ns, wait.still_ns].map(|ns| self.pause.discount(ns, now));
        // A sleep that was under way counts from when the image was first watched.
        let was_under_way = wait.since == self.since
            || (wait.counted_ns != 0 && wait.since <= self.since + FOUND_WITHIN_NS);
        Wait {
            age_ns,
            still_ns,
            is_lower_bound: wait.is_lower_bound
                || age_ns < wait.age_ns
                || (self.was_running && was_under_way),
            ..wait
        }
    }

    /// The classes that are locks.
    pub fn locks(&self) -> HashSet<LockClass> {
        let locks = self
            .classes
            .iter()
            .filter(|(_, known)| known.labels.kind.is_lock());
        locks.map(|(&class, _)| class).collect()
    }

    pub fn is_named(&self, class: LockClass) -> bool {
        self.classes.contains_key(&class)
    }

    /// The series of a class, if it has one and is a lock.
    pub fn series(&self, class: LockClass) -> Option<&Labels> {
        Some(&self.classes.get(&class)?.labels).filter(|labels| labels.kind.is_lock())
    }

    pub fn keep_dormant_series(&self, totals: &mut Totals) {
        let now = clock::now();
        self.dormant
            .iter()
            .for_each(|labels| totals.keep(labels, now));
    }

    /// Sets the gauges from the current reading's waits and holds.
    pub fn note_unfinished(&self, totals: &mut Totals) {
        for wait in &self.waits {
            if let Some(labels) = self.series(wait.class) {
                totals.note_wait(labels, wait, &self.standstill(wait, false));
            }
        }
        for hold in &self.holds {
            if let Some(labels) = self.series(hold.class) {
                totals.note_hold(labels, hold);
            }
        }
    }

    /// Takes the last reading's waits for the lock, if `ended` has lasted since then. They have lasted as much longer.
    fn abandon(&mut self, ended: &Wait) -> Abandoned {
        let is_stuck = |wait: &mut Wait| {
            wait.class == ended.class && (STANDSTILL_NS..=ended.still_ns).contains(&wait.still_ns)
        };
        let stuck = Vec::from_iter(self.waits.extract_if(.., is_stuck));
        let then_ns = stuck.iter().map(|wait| wait.still_ns).max();
        let more_ns = then_ns.map_or(0, |then_ns| ended.still_ns - then_ns);
        let mut all = Abandoned::default();
        for wait in stuck {
            let waiters = wait.waiters();
            let standing_ns = (wait.standing_ns()).saturating_add(waiters.saturating_mul(more_ns));
            stats::add(
                &mut all,
                &Abandoned {
                    waiters,
                    standing_ns,
                },
            );
        }
        all
    }

    fn standstill(&self, wait: &Wait, abandoned: bool) -> Standstill {
        Standstill {
            still_ns: wait.still_ns,
            waited_ns: wait.age_ns,

            is_lower_bound: wait.is_lower_bound,
            predates_watching: self.was_running && wait.since < self.since,
            suspended_holder: self.suspended_holders.get(&wait.lock).copied(),
            trace: self.blame.stack_of(wait),
            holder: self.stuck_holders.get(&wait.lock).cloned(),
            suspects: self.suspects.get(&wait.lock).cloned().unwrap_or_default(),
            other_holder: self.other_holders.get(&wait.lock).cloned(),
            was_found_so: self.was_running
                && wait.is_lower_bound
                && wait.since <= self.since + clock::SECOND
                && wait.still_ns >= wait.age_ns / 10 * 9,
            abandoned,
        }
    }

    /// Moves the stacks and stalls to their series. Those of idle waits end here.
    pub fn file_samples(&mut self, totals: &mut Totals) {
        let mut releasers = std::mem::take(&mut self.blame.releasers);
        let mut profiles = std::mem::take(&mut self.blame.profiles);
        let sleeps = std::mem::take(&mut self.blame.sleeps);
        for &class in releasers.keys() {
            profiles.entry(class).or_default();
        }
        let waiters = LazyCell::new(|| self.blame.waiters());
        for (class, mut profile) in profiles {
            if let Some(releasers) = releasers.remove(&class) {
                profile.holders.absorb(releasers, true);
            }
            if let Some(labels) = self.series(class) {
                if let Some(waiter) = waiters.get(&class) {
                    let blamed_ns = profile.holders.total() as u64;
                    let (leading, leaders) = sleeps.weigh(class, waiter, blamed_ns);
                    totals.add_leading(labels, &leading);
                    (profile.holders.weights).retain(|trace, _| !leaders.contains(&trace));
                }
                totals.add_stacks(labels, profile, self.is_surveyed);
            }
        }
        for stall in self.blame.take_stalls() {
            if let Some(labels) = self.series(stall.class) {
                totals.timeline.add(SampledStall {
                    labels: labels.clone(),
                    at: stall.at,
                    absence: stall.absence,
                    trace: stall.trace,
                });
            }
        }
    }
}

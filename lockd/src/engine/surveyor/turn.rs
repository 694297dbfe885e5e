//! One survey: from the sightings of all threads to a look at each process.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use lockd_common::survey::{Activity, Sighting};

use super::census::Census;
use super::{Shared, State, Survey, Terms};
use crate::bpf::Tasks;
use crate::model::clock::{self, SECOND};
use crate::process::memory::Memory;
use crate::sources;
use crate::sources::survey::census::Listing;
use crate::sources::survey::{Allowance, Explainers, Look, Purpose, Subject};

/// A process whose look has taken this long comes after the others for a while.
const SLOW_NS: (u64, u64) = (5_000_000, 60 * SECOND);
/// The engine hears of waits for locks at once, but only of every second survey or so, unless those are further apart.
const WAKES_APART_NS: u64 = SECOND / 4;
/// An engine that does not take them loses the rest.
const MOST_SURVEYS: usize = 1200;
/// A runtime that parks its own tasks shows no waiter until it is understood, so it is announced at this age.
const YOUNG_RUNTIME_NS: u64 = 30_000_000;

/// One survey in so many looks twice at busy threads.
const SECOND_LOOK_EVERY: u64 = 2;

/// What is kept of a process between two surveys.
#[derive(Default)]
pub(super) struct Entry {
    /// A thread that has hung keeps it.
    kept: Mutex<Kept>,
    new_explainers: Mutex<Option<Explainers>>,

    /// When it was last looked at, or counted as missed.
    accounted_at: AtomicU64,
    slow_until: AtomicU64,
    /// The engine needs a look from after this, whatever it finds.
    pub wanted_after: AtomicU64,
}

#[derive(Default)]
struct Kept {
    subject: Subject,
    census: Census,
    /// When the engine was last sent a look, and whether that had any wait.
    sent: (u64, bool),
    is_announced: bool,
    has_been_tried_for_tasks: bool,
}

impl Entry {
    pub fn new_explainers(&self) -> MutexGuard<'_, Option<Explainers>> {
        self.new_explainers
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn of(state: &State, thread: &Sighting) -> Self {
        let explainers = state
            .explainers
            .get(&thread.image)
            .cloned()
            .unwrap_or_else(|| {
                let mut explainers = state.defaults.clone();
                state
                    .explainers
                    .get(&thread.parent)
                    .inspect(|parent| explainers.inherit(parent));
                explainers
            });
        let kept = Kept {
            subject: Subject::new(explainers),
            ..Kept::default()
        };
        Self {
            kept: kept.into(),
            ..Self::default()
        }
    }

    pub fn list(&self, pid: u32, tasks: &Tasks) -> Listing {
        let kept = &mut *self.kept.lock().unwrap_or_else(PoisonError::into_inner);
        kept.census.list(&mut kept.subject, pid, tasks)
    }

    /// Calls `work` unless another thread has hung on the process.
    fn with<T>(&self, work: impl FnOnce(&mut Kept) -> T) -> Option<T> {
        let mut kept = self.kept.try_lock().ok()?;
        let started = clock::now();
        let result = work(&mut kept);
        let now = clock::now();
        if now - started > SLOW_NS.0 {
            self.slow_until.store(now + SLOW_NS.1, Relaxed);
        }
        Some(result)
    }
}

struct Turn<'a> {
    shared: &'a Shared,
    at: u64,
    slot_ns: u64,
    longest_gap_ns: u64,
    terms: Terms,
    /// Each process's share of the census's CPU time, and how many compete for that now.
    census_cpus: f64,
    competing: usize,
    allowance: Allowance,
}

/// `sightings` were made `at` that time.
pub(super) fn survey(shared: &Shared, sightings: &mut [Sighting], at: u64) {
    sightings.sort_by_key(|thread| thread.image);
    let mut state = shared.state();
    let mut entries = HashMap::with_capacity(state.entries.len());
    let (mut quick, mut slow) = (Vec::new(), Vec::new());
    for threads in sightings.chunk_by(|a, b| a.image == b.image) {
        let known = state.entries.remove(&threads[0].image);
        let entry = known.unwrap_or_else(|| Entry::of(&state, &threads[0]).into());
        entries.insert(threads[0].image, entry.clone());
        if entry.slow_until.load(Relaxed) > at {
            &mut slow
        } else {
            &mut quick
        }
        .push((entry, threads));
    }
    state.entries = entries;
    let (slot_ns, allowance) = state.pace.begin(at);
    let (longest_gap_ns, terms) = (state.pace.longest_gap_ns(), state.pace.terms);
    let census_cpus = terms.census_cpus / state.competing.max(1) as f64;
    drop(state);

    let mut turn = Turn {
        shared,
        at,
        slot_ns,
        longest_gap_ns,
        terms,
        census_cpus,
        competing: 0,
        allowance,
    };
    // Each part is handed in by itself, so that a slow process holds back no other.
    turn.hand_in(&quick, slot_ns);
    slow.chunks(1).for_each(|one| turn.hand_in(one, 0));
    let mut state = shared.state();
    state.pace.spend(allowance, turn.allowance);
    state.competing = turn.competing;
    drop(state);
    if fastrand::u64(..SECOND_LOOK_EVERY) == 0 {
        look_again(shared, &quick);
    }
}

/// See [`Subject::look_again`].
fn look_again(shared: &Shared, processes: &[(Arc<Entry>, &[Sighting])]) {
    let is_busy = |entry: &&Arc<Entry>| {
        entry.with(|kept| kept.is_announced && kept.subject.has_busy()) == Some(true)
    };
    let busy = Vec::from_iter(processes.iter().map(|(entry, _)| entry).filter(is_busy));
    if !busy.is_empty() {
        thread::sleep(Duration::from_nanos(clock::tick_ns() * 9 / 8));
        for entry in busy {
            entry.with(|kept| kept.subject.look_again(&shared.tasks, SECOND_LOOK_EVERY));
        }
    }
}

impl Turn<'_> {
    fn hand_in(&mut self, processes: &[(Arc<Entry>, &[Sighting])], slot_ns: u64) {
        let mut survey = Survey {
            slot_ns,
            ..Survey::default()
        };
        let mut looks = Vec::new();
        for (entry, threads) in processes {
            let accounted_at = entry.accounted_at.load(Relaxed);
            let is_late =
                accounted_at != 0 && self.at.saturating_sub(accounted_at) > self.longest_gap_ns;
            let look = entry.with(|kept| self.look(entry, kept, threads));
            if look.is_some() || is_late || accounted_at == 0 {
                entry.accounted_at.fetch_max(self.at, Relaxed);
            }
            let has_run = look.as_ref().is_none_or(|(has_run, _)| *has_run);
            survey.missed += u64::from(is_late && has_run && threads[0].is_announced != 0);
            looks.extend(look.and_then(|(_, look)| Some((entry, look?))));
        }
        // So that one process does not take all the stacks.
        fastrand::shuffle(&mut looks);
        for (entry, mut look) in looks {
            let (tasks, allowance) = (&self.shared.tasks, &mut self.allowance);
            entry.with(|kept| {
                kept.subject
                    .add_stacks(&mut look, tasks, Purpose::Survey, allowance)
            });
            survey.looks.push(look);
        }
        for (entry, threads) in processes {
            entry.with(|kept| {
                let (tasks, cpus) = (&self.shared.tasks, self.census_cpus);
                let take = || {
                    kept.census
                        .take(&mut kept.subject, (threads, self.at), tasks, cpus)
                };
                survey.counts.extend(kept.is_announced.then(take).flatten());
                self.competing += usize::from(kept.census.is_competing());
            });
        }
        let is_urgent = |look: &Look| {
            !look.stacks.is_empty()
                || look
                    .waits
                    .iter()
                    .any(|seen| seen.awaited.is_lock || seen.switches != 0)
                || !look.spins.is_empty()
                || look.unsettled != 0
        };
        let is_urgent = survey.looks.iter().any(is_urgent)
            || (survey.counts.iter()).any(|counted| !counted.samples.is_empty());
        let mut state = self.shared.state();
        if state.surveys.len() < MOST_SURVEYS {
            state.surveys.push(survey);
        } else if let Some(last) = state.surveys.last_mut() {
            last.missed = last.missed.max(1);
        }
        let apart_ns = WAKES_APART_NS.min(2 * state.pace.period_ns());
        if is_urgent && !state.has_woken && state.woke_at + apart_ns < self.at {
            (state.has_woken, state.woke_at) = (true, self.at);
            let _ = rustix::io::write(&self.shared.wake, &1u64.to_ne_bytes());
        }
    }

    /// Returns whether any thread has run since the last look, and this one if the engine needs it.
    fn look(&self, entry: &Entry, kept: &mut Kept, threads: &[Sighting]) -> (bool, Option<Look>) {
        if (entry.new_explainers().take()).is_some_and(|new| kept.subject.explain_by(new)) {
            kept.census.roll.start_over();
        }
        kept.is_announced |= threads[0].is_announced != 0;
        if self.terms.is_census_only {
            return (false, None);
        }
        let image = threads[0].image;
        let Some(gap_ns) = self.at.checked_sub(kept.subject.looked_at.max(image.since)) else {
            return (false, None);
        };
        let slot_ns = if gap_ns > self.longest_gap_ns {
            self.slot_ns.min(gap_ns)
        } else {
            gap_ns
        };
        let is_wanted = (kept.sent.0..self.at).contains(&entry.wanted_after.load(Relaxed));
        if is_wanted {
            kept.subject.expect_queues();
        }
        let look = kept
            .subject
            .look(threads, self.at, slot_ns, Purpose::Survey);
        let waits_for_lock = look.waits.iter().any(|seen| seen.awaited.is_lock);
        if !kept.is_announced && (waits_for_lock || self.is_of_age(kept, threads)) {
            (self.shared.announce)(image);
            kept.is_announced = true;
        }
        let has_waits = !(look.waits.is_empty() && look.spins.is_empty());
        let is_news = match look.is_unchanged {
            true => waits_for_lock || (has_waits && kept.sent.0 + SECOND < self.at),
            false => has_waits || kept.sent.1 || kept.subject.has_unsettled(),
        };
        let is_sent = kept.is_announced && (is_news || is_wanted || look.is_remapped);
        if is_sent {
            kept.sent = (self.at, has_waits);
        }
        (!look.is_unchanged, is_sent.then_some(look))
    }

    fn is_of_age(&self, kept: &mut Kept, threads: &[Sighting]) -> bool {
        let age_ns = self.at.saturating_sub(threads[0].image.since);
        let is_due =
            age_ns >= YOUNG_RUNTIME_NS.max(self.terms.announced_at_ns / 16) && threads.len() > 2;
        let parks_tasks = || {
            let mut sleepers = threads
                .iter()
                .filter(|thread| thread.activity() == Activity::Asleep)
                .take(4);
            let memory = Memory::of_thread(threads[0].outer);
            sleepers.any(|thread| sources::parks_tasks(thread, &memory))
        };
        age_ns >= self.terms.announced_at_ns
            || (age_ns >= self.terms.announced_at_ns / 8 && has_crowd(threads))
            || (is_due
                && !std::mem::replace(&mut kept.has_been_tried_for_tasks, true)
                && parks_tasks())
    }
}

/// Whether several threads sleep at one place, as the waiters of a pool do.
fn has_crowd(threads: &[Sighting]) -> bool {
    const CROWD: usize = 4;
    let asleep = threads
        .iter()
        .filter(|thread| thread.activity() == Activity::Asleep);
    let depth = |thread: &Sighting| thread.thread_pointer.wrapping_sub(thread.registers[1]);
    let mut depths = Vec::from_iter(asleep.map(depth));
    depths.sort_unstable();
    depths.windows(CROWD).any(|same| same[0] == same[CROWD - 1])
}

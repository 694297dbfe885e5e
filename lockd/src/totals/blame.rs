//! Holds one image's weighted stacks until their locks have names.

use std::collections::{HashMap, VecDeque};

use lockd_common::samples::{INVOLVED, Involved, Moment, Named, Sample};

use super::holds::{Away, Charge, Whereabouts};
use super::leading::Sleeps;
use super::profile::{Profile, Stacks};
use crate::model::text::mask;
use crate::model::{Absence, LockClass, Spin, Task, Trace, Wait};

/// Each of the collections below has at most this many entries.
const ROOM: usize = 1024;
const STALLS: usize = 20;
const SPINS_PER_STALL: usize = 64;

#[derive(Default)]
pub struct Blame {
    /// Where each thread was last seen to wait for each class. Tasks count as the thread zero.
    waits: HashMap<(u32, LockClass), SeenWait>,
    pub(super) profiles: HashMap<LockClass, Profile>,
    pub whereabouts: Whereabouts,
    /// Where the threads that woke sleepers had been, by the waiting that they ended.
    pub(super) releasers: HashMap<LockClass, Stacks>,
    pub(super) sleeps: Sleeps,
    /// The worst since the last reading, worst first.
    stalls: Vec<PendingStall>,
    /// The latest stretches of spin.
    spins: VecDeque<SeenSpin>,
}

struct SeenWait {
    class: LockClass,
    at: u64,
    trace: Trace,
}

struct SeenSpin {
    /// The lock's.
    address: u64,
    waiter: Task,
    from: u64,
    until: u64,
}

pub(super) struct PendingStall {
    pub class: LockClass,
    /// The lock's, if its waiters may have spun.
    address: u64,
    pub at: u64,
    pub absence: Absence,
    pub trace: Trace,
}

fn involved(sample: &Sample) -> &[Involved] {
    &sample.locks[..(sample.count as usize).min(INVOLVED)]
}

pub(super) fn class_of(lock: &Involved) -> LockClass {
    LockClass {
        source: lock.source,
        key: lock.lock,
    }
}

pub(super) fn task(named: &Named) -> Task {
    Task {
        name: mask::thread(bytemuck::bytes_of(&named.name)),
        tid: named.tid as u32,
    }
}

impl Blame {
    /// What the sampled thread waits for.
    pub fn awaited(sample: &Sample) -> Option<LockClass> {
        involved(sample)
            .iter()
            .find(|lock| lock.held == 0)
            .map(class_of)
    }

    /// What it holds, if it is followed through its holds.
    pub fn held(sample: &Sample) -> impl Iterator<Item = LockClass> {
        let is_followed = sample.header.kind != Moment::Released as u32;
        let held = (involved(sample).iter()).filter(move |lock| is_followed && lock.held != 0);
        held.map(class_of)
    }

    /// Takes in a sample of a thread that runs, falls asleep or is back.
    pub fn sampled(&mut self, moment: Moment, sample: &Sample, trace: &Trace) {
        if let Some(class) = Self::awaited(sample) {
            self.waits_at(sample.thread.tid as u32, class, sample.at, trace);
        }
        if sample.weight == 0 {
            return;
        }
        self.whereabouts.add(sample, trace);
        for lock in involved(sample) {
            let waiters = match moment {
                _ if lock.held == 0 => 1.0,
                Moment::Running => lock.waiting as f64,
                _ => lock.waiting as f64 / sample.duration.max(1) as f64,
            };
            let weight = (sample.weight as f64 * waiters) as u64;
            self.charge(lock, trace, weight);
            if moment == Moment::Resumed && lock.held != 0 && weight != 0 {
                let mut away = Away::of(sample);
                away.absence.waiting_caused_ns = lock.waiting;
                self.sleeps.add(class_of(lock), away.sleep, trace, weight);
                self.add_stall(class_of(lock), lock.address, away, trace);
            }
        }
    }

    pub fn released(
        &mut self,
        Charge {
            class,
            trace,
            waiting_ns,
            away,
        }: Charge,
    ) {
        if waiting_ns != 0 {
            if let Some(away) = away {
                self.sleeps.add(class, away.sleep, &trace, waiting_ns);
                self.add_stall(class, 0, *away, &trace);
            }
            (self.releasers.entry(class).or_default()).add(trace, waiting_ns, true);
        }
    }

    fn add_stall(
        &mut self,
        class: LockClass,
        address: u64,
        Away { at, absence, .. }: Away,
        trace: &Trace,
    ) {
        let caused = absence.waiting_caused_ns;
        let place = (self.stalls).partition_point(|kept| kept.absence.waiting_caused_ns >= caused);
        if place < STALLS {
            self.stalls.insert(
                place,
                PendingStall {
                    class,
                    address,
                    at,
                    absence,
                    trace: trace.clone(),
                },
            );
            self.stalls.truncate(STALLS);
        }
    }

    pub fn spun(&mut self, sample: &Sample) {
        if self.spins.len() >= ROOM {
            self.spins.pop_front();
        }
        self.spins.push_back(SeenSpin {
            address: sample.locks[0].address,
            waiter: task(&sample.thread),
            from: sample.at,
            until: sample.at.saturating_add(sample.duration),
        });
    }

    /// The stalls since the last call, each with the spin that fell in it.
    pub(super) fn take_stalls(&mut self) -> Vec<PendingStall> {
        let mut stalls = std::mem::take(&mut self.stalls);
        for stall in &mut stalls {
            let (start, end) = (stall.at, stall.at.saturating_add(stall.absence.length_ns));
            let during = (self.spins.iter()).filter(|spin| {
                spin.address == stall.address && spin.from < end && spin.until > start
            });
            let spins = during.map(|spin| Spin {
                waiter: spin.waiter.clone(),
                offset_ns: spin.from.saturating_sub(start),
                length_ns: end.min(spin.until) - start.max(spin.from),
            });
            stall.absence.spins = spins.take(SPINS_PER_STALL).collect();
        }
        stalls
    }

    /// Where the thread is, if it has been seen during this very wait. For a wait whose thread is
    /// not known, where a thread was last seen to wait for that class.
    pub fn stack_of(&self, wait: &Wait) -> Option<Trace> {
        let fits = |seen: &&SeenWait| seen.class == wait.class && seen.at >= wait.since;
        let seen = match wait.tid {
            0 => self.waits.values().filter(fits).max_by_key(|seen| seen.at),
            tid => self.waits.get(&(tid, wait.class)).filter(fits),
        };
        Some(seen?.trace.clone())
    }

    /// Where a thread was last seen to wait for each class.
    pub(super) fn waiters(&self) -> HashMap<LockClass, Trace> {
        let mut seen = Vec::from_iter(self.waits.values());
        seen.sort_by_key(|seen| seen.at);
        HashMap::from_iter(seen.iter().map(|seen| (seen.class, seen.trace.clone())))
    }

    pub fn waits_at(&mut self, tid: u32, class: LockClass, at: u64, trace: &Trace) {
        if self.waits.len() >= ROOM {
            self.waits.clear();
        }
        let trace = trace.clone();
        self.waits
            .insert((tid, class), SeenWait { class, at, trace });
    }

    fn charge(&mut self, lock: &Involved, trace: &Trace, weight: u64) {
        if weight != 0 {
            let profile = self.profiles.entry(class_of(lock)).or_default();
            let side = if lock.held == 0 {
                &mut profile.waiters
            } else {
                &mut profile.holders
            };
            side.add(trace.clone(), weight, true);
        }
    }
}

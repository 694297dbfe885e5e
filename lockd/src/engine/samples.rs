//! Pairs up one image's samples, and holds the weighted stacks until their locks have names.

use std::collections::{HashMap, VecDeque};

use lockd_common::futex::Futex;
use lockd_common::maps::Cause;
use lockd_common::samples::{INVOLVED, Involved, Named, Sample};

use crate::diagnosis::deadlocks::Tie;
use crate::diagnosis::timeline::Sighting;
use crate::ledger::profile::{Profile, Stacks};
use crate::snapshot::{CAUSES, Spin, Stall, Task, seconds};
use crate::symbols::Trace;
use crate::text;

/// Each of the collections below has at most this many entries.
const ROOM: usize = 1024;
const STALLS: usize = 20;
const SPINS_PER_STALL: usize = 64;

#[derive(Default)]
pub struct Samples {
    /// The threads that sent a stack as they left their CPU, and are not back yet.
    away: HashMap<u32, (Box<Sample>, Trace)>,
    /// Where each thread was last seen to wait.
    waits: HashMap<u32, SeenWait>,
    /// By class or futex.
    pub profiles: HashMap<u64, Profile>,
    /// By futex: where holders let go, by the waiting that this ended.
    pub releasers: HashMap<u64, Stacks>,
    /// The worst since the last reading, worst first.
    stalls: Vec<(Involved, Sighting)>,
    /// The latest stretches of spin: the lock's address, the thread, the start and the end.
    spins: VecDeque<(u64, Task, u64, u64)>,
}

struct SeenWait {
    lock: u64,
    at: u64,
    trace: Trace,
}

pub fn involved(sample: &Sample) -> &[Involved] {
    &sample.locks[..(sample.count as usize).min(INVOLVED)]
}

fn task(named: &Named) -> Task {
    Task {
        name: text::clean(bytemuck::bytes_of(&named.name)),
        tid: named.tid as u32,
    }
}

impl Samples {
    pub fn running(&mut self, sample: &Sample, trace: &Trace) {
        self.note_wait(sample, trace);
        let time = sample.duration.saturating_mul(sample.weight);
        for lock in involved(sample) {
            self.charge(
                lock,
                trace,
                time.saturating_mul(if lock.held == 0 { 1 } else { lock.waiting }),
            );
        }
    }

    pub fn leaving(&mut self, sample: Box<Sample>, trace: Trace) {
        self.note_wait(&sample, &trace);
        if sample.weight != 0 {
            if self.away.len() >= ROOM {
                self.away.clear();
            }
            self.away.insert(sample.thread.tid as u32, (sample, trace));
        }
    }

    /// For a thread that was asleep already when lockd came, at `at`.
    pub fn asleep_since(&mut self, at: u64, tid: u32, futex: Futex, trace: Trace) {
        let mut sample = Box::new(Sample {
            at,
            weight: 1,
            count: 1,
            ..Sample::default()
        });
        sample.thread.tid = tid.into();
        sample.locks[0].lock = futex.0;
        self.leaving(sample, trace);
    }

    pub fn released(&mut self, sample: &Sample, trace: Trace) {
        let Involved { lock, waiting, .. } = sample.locks[0];
        self.releasers
            .entry(lock)
            .or_default()
            .add(trace, waiting, true);
    }

    pub fn resumed(&mut self, back: &Sample) {
        let Some((left, trace)) = self
            .away
            .remove(&(back.thread.tid as u32))
            .filter(|(left, _)| left.at == back.at)
        else {
            return;
        };
        for lock in involved(back) {
            let waited = if lock.held == 0 {
                back.duration
            } else {
                lock.waiting
            };
            self.charge(lock, &trace, waited.saturating_mul(left.weight));
            if lock.held != 0 && waited != 0 {
                let cause = CAUSES
                    .iter()
                    .find(|&&(_, cause)| cause as u64 == left.cause)
                    .unwrap_or(&CAUSES[Cause::Blocked as usize])
                    .0;
                let stall = Stall {
                    seconds: seconds(back.duration),
                    cause: cause.into(),
                    waiting_caused_seconds: seconds(waited),
                    holder: task(&left.thread),
                    replaced_by: (left.next.tid != 0).then(|| task(&left.next)),
                    ..Stall::default()
                };
                let place = self
                    .stalls
                    .partition_point(|(kept, _)| kept.waiting >= waited);
                self.stalls.insert(
                    place,
                    (
                        *lock,
                        Sighting {
                            stall,
                            at: left.at,
                            trace: trace.clone(),
                        },
                    ),
                );
                self.stalls.truncate(STALLS);
            }
        }
    }

    pub fn spun(&mut self, sample: &Sample) {
        if self.spins.len() >= ROOM {
            self.spins.pop_front();
        }
        self.spins.push_back((
            sample.locks[0].address,
            task(&sample.thread),
            sample.at,
            sample.at.saturating_add(sample.duration),
        ));
    }

    /// The stalls since the last call, each with its class or futex and the spin that fell in it.
    pub fn take_stalls(&mut self) -> Vec<(u64, Sighting)> {
        let with_spins = |(lock, mut sighting): (Involved, Sighting)| {
            let (start, end) = (
                sighting.at,
                sighting.at + (sighting.stall.seconds * 1e9) as u64,
            );
            let during = self.spins.iter().filter(|&&(address, _, from, until)| {
                address == lock.address && from < end && until > start
            });
            let spins = during.map(|(_, waiter, from, until)| Spin {
                waiter: waiter.clone(),
                offset_seconds: seconds(from.saturating_sub(start)),
                seconds: seconds(end.min(*until) - start.max(*from)),
            });
            sighting.stall.spins = spins.take(SPINS_PER_STALL).collect();
            (lock.lock, sighting)
        };
        std::mem::take(&mut self.stalls)
            .into_iter()
            .map(with_spins)
            .collect()
    }

    /// Where the thread is, if it has been seen during this very wait.
    pub fn stack_of(&self, wait: &Tie) -> Option<Trace> {
        let seen = self.waits.get(&wait.tid)?;
        (seen.lock == wait.lock && seen.at >= wait.since).then(|| seen.trace.clone())
    }

    /// Where a thread was last seen to wait for `lock`.
    pub fn latest_wait_for(&self, lock: u64) -> Option<Trace> {
        let waits = self.waits.values().filter(|wait| wait.lock == lock);
        Some(waits.max_by_key(|wait| wait.at)?.trace.clone())
    }

    pub fn waits_at(&mut self, tid: u32, lock: u64, at: u64, trace: &Trace) {
        if self.waits.len() >= ROOM {
            self.waits.clear();
        }
        let trace = trace.clone();
        self.waits.insert(tid, SeenWait { lock, at, trace });
    }

    fn note_wait(&mut self, sample: &Sample, trace: &Trace) {
        if let Some(lock) = involved(sample).iter().find(|lock| lock.held == 0) {
            self.waits_at(sample.thread.tid as u32, lock.lock, sample.at, trace);
        }
    }

    fn charge(&mut self, lock: &Involved, trace: &Trace, weight: u64) {
        if weight != 0 {
            let profile = self.profiles.entry(lock.lock).or_default();
            if lock.held == 0 {
                &mut profile.waiters
            } else {
                &mut profile.holders
            }
            .add(trace.clone(), weight, true);
        }
    }
}

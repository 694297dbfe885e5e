//! The waits and holds that have not ended: the gauges for the longest, stuck locks and deadlocks.

use std::collections::{HashMap, HashSet};

use lockd_common::futex::{Futex, owner_in};
use lockd_common::maps::Thread;

use super::Engine;
use super::watched::Watched;
use crate::clock;
use crate::diagnosis::deadlocks::{self, SETTLED_NS, Tie};
use crate::ledger::{Ledger, Standstill};
use crate::snapshot::{Deadlock, Deadlocked, Task, seconds};
use crate::symbols::Trace;
use crate::target::{memory, threads};

/// Of one process.
const MAX_DEADLOCKS: usize = 16;
/// The search for cycles takes more than linear time, and a process can forge any number of holds.
const MAX_SEARCHED_HOLDS: usize = 1024;
/// How many stacks are read from one process in one reading.
const MAX_STACKS_READ: usize = 32;

/// A deadlock, with the stacks of its threads.
pub type Cycle = (Deadlock, Vec<Option<Trace>>);

#[derive(Default)]
pub struct Ties {
    pub waits: Vec<Tie>,
    pub holds: Vec<Tie>,
}

impl Engine {
    /// Only some waiters send a stack as they fall asleep, and one that stays asleep sends no other.
    pub(super) fn find_stacks_of_old_waits(&mut self, watched: &mut Watched, waits: &[Tie]) {
        let lacks_stack =
            |wait: &&Tie| wait.still_ns >= SETTLED_NS && watched.samples.stack_of(wait).is_none();
        let mut wanted: Vec<&Tie> = waits.iter().filter(lacks_stack).collect();
        if wanted.is_empty() {
            return;
        }
        wanted.sort_by_key(|wait| wait.since);
        let pid = watched.identity.image.pid as u32;
        let outer_ids: HashMap<u32, u32> = threads::all(pid)
            .into_iter()
            .map(|(outer, task)| (task.tid, outer))
            .collect();
        watched
            .identity
            .refresh_space(&self.kernel.maps, &mut self.binaries);
        for wait in wanted.into_iter().take(MAX_STACKS_READ) {
            if let Some(sleeper) = outer_ids
                .get(&wait.tid)
                .and_then(|&outer| threads::sleeper(pid, outer))
            {
                let space = &mut watched.identity.space;
                let trace = space.unwind(&mut self.unwinding, sleeper.registers, &sleeper.stack);
                watched
                    .samples
                    .waits_at(wait.tid, wait.lock, clock::now(), &trace);
            }
        }
    }
}

impl Watched {
    /// Adds the threads that sleep on a futex that is a lock, and the holders of those.
    pub fn futex_ties(&self, sleepers: &[(u32, Thread)], ties: &mut Ties) {
        let now = clock::now();
        let mut owned: HashMap<Futex, Tie> = HashMap::new();
        for (tid, thread) in sleepers {
            let (futex, since) = (Futex(thread.futex), thread.off_since);
            if self.futexes.series(futex).is_none() {
                continue;
            }
            let wait = Tie {
                tid: *tid,
                lock: futex.0,
                address: futex.lock(),
                since,
                age_ns: now.saturating_sub(since),
                still_ns: now.saturating_sub(since.max(self.futexes.released_at(futex))),
            };
            ties.waits.push(wait);
            owned.extend(self.futexes.names_owner(futex).then_some((futex, wait)));
        }
        if owned.is_empty() {
            return;
        }
        let holds = memory::with(self.identity.image.pid as u32, move |memory| {
            let hold = |(futex, wait): (Futex, Tie)| {
                let word = memory.read(futex.owner_word()?).ok()?;
                Some(Tie {
                    tid: owner_in(u32::from_ne_bytes(word)),
                    age_ns: 0,
                    ..wait
                })
            };
            owned.into_iter().filter_map(hold).collect::<Vec<_>>()
        });
        ties.holds.extend(holds.unwrap_or_default());
    }

    /// The process has ended. Returns whether a thread had been waiting for long.
    pub fn note_abandoned_waits(&self, ledger: &mut Ledger) -> bool {
        let in_arenas = self
            .arenas
            .iter()
            .flatten()
            .flat_map(|arena| &arena.last_waits);
        let in_arenas =
            in_arenas.map(|wait| (wait.lock, standstill(wait, self.samples.stack_of(wait))));
        let on_futexes = self.futexes.abandoned().map(|(futex, still_ns)| {
            let standstill = Standstill {
                still_ns,
                waited_ns: still_ns,
                trace: self.samples.latest_wait_for(futex.0),
                abandoned: true,
            };
            (futex.0, standstill)
        });
        let mut longest = 0;
        for (lock, mut standstill) in in_arenas.chain(on_futexes) {
            if let Some(labels) = self.series(lock) {
                standstill.abandoned = true;
                ledger.note_standstill(labels, &standstill);
                longest = standstill.waited_ns.max(longest);
            }
        }
        longest >= SETTLED_NS
    }

    pub fn note_ties(&mut self, Ties { waits, holds }: &Ties, ledger: &mut Ledger) {
        for (ties, held) in [(waits, false), (holds, true)] {
            for (labels, tie) in ties
                .iter()
                .filter_map(|tie| Some((self.series(tie.lock)?, tie)))
            {
                ledger.note_unfinished(labels, held, tie.age_ns);
                if !held {
                    ledger.note_standstill(labels, &standstill(tie, self.samples.stack_of(tie)));
                }
            }
        }
        let cycles = cycles(waits, holds);
        let pid = self.identity.image.pid as u32;
        let tasks = if cycles.is_empty() {
            Vec::new()
        } else {
            threads::all(pid)
        };
        let described = cycles.iter().take(MAX_DEADLOCKS).filter_map(|cycle| {
            // Each holds what the one before it waits for.
            let before = cycle.iter().cycle().skip(cycle.len() - 1);
            let threads = cycle.iter().zip(before).map(|(wait, before)| {
                let (awaited, held) = (self.series(wait.lock)?, self.series(before.lock)?);
                let unnamed = Task {
                    name: "unknown".into(),
                    tid: wait.tid,
                };
                let thread = tasks
                    .iter()
                    .map(|(_, task)| task)
                    .find(|task| task.tid == wait.tid)
                    .cloned()
                    .unwrap_or(unnamed);
                Some(Deadlocked {
                    thread,
                    holds: held.lock.clone(),
                    waits_for: awaited.lock.clone(),
                    kind: awaited.kind.clone(),
                    frames: Vec::new(),
                })
            });
            let age = cycle.iter().map(|wait| wait.age_ns).min()?;
            let deadlock = Deadlock {
                service: self.identity.service.clone(),
                pid,
                seconds: seconds(age),
                threads: threads.collect::<Option<_>>()?,
            };
            Some((
                deadlock,
                cycle
                    .iter()
                    .map(|wait| self.samples.stack_of(wait))
                    .collect(),
            ))
        });
        self.deadlocks = described.collect();
    }
}

fn standstill(wait: &Tie, trace: Option<Trace>) -> Standstill {
    Standstill {
        still_ns: wait.still_ns,
        waited_ns: wait.age_ns,
        trace,
        abandoned: false,
    }
}

/// Searches only among the threads that both wait and hold something that is awaited.
fn cycles(waits: &[Tie], holds: &[Tie]) -> Vec<Vec<Tie>> {
    let (waiting, awaited): (HashSet<u32>, HashSet<u64>) =
        waits.iter().map(|wait| (wait.tid, wait.address)).unzip();
    let holds: Vec<Tie> = holds
        .iter()
        .filter(|hold| waiting.contains(&hold.tid) && awaited.contains(&hold.address))
        .take(MAX_SEARCHED_HOLDS)
        .copied()
        .collect();
    let holding: HashSet<u32> = holds.iter().map(|hold| hold.tid).collect();
    let mut waits = waits.to_vec();
    waits.retain(|wait| holding.contains(&wait.tid));
    deadlocks::cycles(&waits, &holds)
}

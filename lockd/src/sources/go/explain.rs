//! Finds the goroutines that wait for locks in a process's memory, with no probe.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use lockd_common::runtime::FRAMES;
use lockd_common::sleeps::{key, lock_in};
use lockd_common::sources::go::{ID, ProcessState};
use lockd_common::survey::{Activity, Sighting};

use super::catalogue::Catalogue;
use super::goroutines::Goroutines;
use super::parked::{self, Node, ROOTS, Semaphores, tree_of};
use super::table::Table;
use crate::model::LockClass;
use crate::model::census::Object;
use crate::model::clock;
use crate::process::memory::Memory;
use crate::sources::survey::census::Spot;
use crate::sources::survey::{Explain, Explained, Queue};

/// The lock's own caller is among so many of a parked goroutine's frames.
const LOCK_DEPTH: usize = 4;

/// How many new ones are told apart in one look.
const MOST_NEW: usize = 32;
/// After so many semaphores, a look reads only the trees that have locks. After the second number, it reads none.
const MOST_READ: (usize, usize) = (128, 2048);

/// What reads the waiters of one process.
#[derive(Clone)]
pub struct Explainer {
    pub table: Arc<Table>,
    pub bias: u64,
    pub state: ProcessState,
    /// `None` if the program has no lock.
    pub semaphores: Option<Semaphores>,
    /// The probes count its waits now.
    pub is_probed: Arc<AtomicBool>,
    pub catalogue: Catalogue,
    /// `None` if they cannot be found in this build.
    pub goroutines: Option<Goroutines>,
    /// The first waiter of each lock at the last look, by its semaphore.
    pub firsts: HashMap<u64, Node>,
    /// The last look had to pass by a tree that may have had waiters for a lock.
    pub is_behind: Arc<AtomicBool>,
}

impl Explainer {
    pub fn stack(&self, memory: &Memory, goroutine: u64, most: usize) -> Option<Vec<u64>> {
        parked::stack(memory, &self.table, self.bias, goroutine, most)
    }

    /// The trees that a look can afford to read. With them, the first waiter of each of their semaphores and the
    /// length of its line, longest first.
    fn lines(
        &mut self,
        semaphores: Semaphores,
        memory: &Memory,
        now: u64,
    ) -> (Vec<usize>, Vec<(Node, u64)>) {
        let mut trees = semaphores.trees(memory).unwrap_or_default();
        self.catalogue.rank(&mut trees, now);
        let (mut read, mut lines, mut is_behind) = (Vec::new(), Vec::new(), false);
        for tree in trees {
            let most = if self.catalogue.has_lock(tree.index) {
                MOST_READ.1
            } else {
                MOST_READ.0
            };
            if lines.len() < most {
                lines.extend(semaphores.queues(memory, tree));
                read.push(tree.index);
            } else {
                is_behind |= self.catalogue.matters(tree.index);
            }
        }
        self.is_behind.store(is_behind, Relaxed);
        fastrand::shuffle(&mut lines);
        lines.sort_by_key(|&(_, waiters)| Reverse(waiters));
        (read, lines)
    }

    /// A `WaitGroup` has a semaphore too. `None` if the goroutine has run meanwhile.
    pub fn waits_for_lock(&self, memory: &Memory, goroutine: u64) -> Option<bool> {
        let stack = self.stack(memory, goroutine, LOCK_DEPTH)?;
        Some(
            stack
                .iter()
                .any(|address| self.state.lock_callers.contains(address)),
        )
    }
}

impl Explain for Explainer {
    /// The runtime's own futexes are where its threads idle, and it spins for reasons of its own.
    fn explain(&mut self, thread: &Sighting, _: &Memory) -> Explained {
        let is_in_go = (self.state.code[0]..self.state.code[1]).contains(&thread.registers[0]);
        let is_asleep = matches!(thread.activity(), Activity::Asleep | Activity::Blocked);
        match is_in_go
            && thread.awaited == 0
            && (!is_asleep || i64::from(thread.call) == libc::SYS_futex)
        {
            true => Explained::Idle,
            false => Explained::Not,
        }
    }

    fn frames(&mut self, thread: &Sighting, memory: &Memory) -> Option<Vec<u64>> {
        Some(parked::callers(memory, thread.registers[2]).collect())
    }

    fn queues(&mut self, memory: &Memory) -> Vec<Queue> {
        let Some(semaphores) = self.semaphores.filter(|_| !self.is_probed.load(Relaxed)) else {
            return Vec::new();
        };
        let (now, mut new, mut queues) = (clock::now(), 0, Vec::new());
        let (trees, lines) = self.lines(semaphores, memory, now);
        let mut is_told = [true; ROOTS];
        self.firsts.clear();
        for (node, waiters) in lines {
            let (semaphore, first) = (node.parked.semaphore, node.identity());
            let is_lock = self.catalogue.recall(semaphore, first, now).or_else(|| {
                new += 1;
                let is_lock = (new <= MOST_NEW)
                    .then(|| self.waits_for_lock(memory, node.parked.goroutine))?;
                is_lock.filter(|_| semaphores.still_waits(memory, &node))
            });
            let Some(is_lock) = is_lock else {
                is_told[tree_of(semaphore)] = false;
                continue;
            };
            self.catalogue.note(semaphore, first, is_lock, now);
            if is_lock {
                let class = LockClass {
                    source: ID,
                    key: key(ID, semaphore),
                };
                queues.push(Queue {
                    class,
                    waiters,
                    first,
                });
                self.firsts.insert(semaphore, node);
            }
        }
        for tree in trees {
            self.catalogue.finish(tree, is_told[tree], now);
        }
        queues
    }

    fn tasks(&mut self, memory: &Memory) -> Option<Vec<Spot>> {
        self.goroutines.as_mut()?.all(memory)
    }

    fn task_stack(&mut self, spot: &Spot, memory: &Memory) -> Option<(Vec<u64>, Option<Object>)> {
        self.goroutines.as_mut()?.stack(memory, spot)
    }

    fn descriptor(&mut self, spot: &Spot, memory: &Memory) -> Option<u32> {
        self.goroutines.as_ref()?.descriptor(memory, spot)
    }

    fn has_unread_queues(&self) -> bool {
        !self.catalogue.is_complete()
    }

    fn first_of(&mut self, queue: &Queue, memory: &Memory) -> Option<Vec<u64>> {
        let node = self.firsts.get(&lock_in(queue.class.key))?;
        let stack = self.stack(memory, node.parked.goroutine, FRAMES)?;
        self.semaphores?.still_waits(memory, node).then_some(stack)
    }
}

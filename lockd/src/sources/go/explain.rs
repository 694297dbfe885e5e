//! Finds the goroutines that wait for locks in a process's memory, with no probe.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use lockd_common::runtime::FRAMES;
use lockd_common::sleeps::{key, lock_in};
use lockd_common::sources::go::{ID, ProcessState};
use lockd_common::survey::{Activity, Sighting};

use super::parked::{self, Node, ROOTS, Semaphores, Tree, tree_of};
use super::table::Table;
use crate::model::LockClass;
use crate::model::clock::{self, SECOND};
use crate::process::memory::Memory;
use crate::sources::survey::{Explain, Explained, Queue};

/// The lock's own caller is among so many of a parked goroutine's frames.
const LOCK_DEPTH: usize = 4;
/// A semaphore that has had no waiter for so long may have become another.
const REMEMBERED_NS: u64 = SECOND;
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
    /// Whether each semaphore is a lock's, its first waiter, and when that was seen.
    pub known: HashMap<u64, (bool, Node, u64)>,
    /// How many waiters each tree had when it was last read.
    pub counts: [u64; ROOTS],
    /// The last look could not read every tree that had changed.
    pub is_behind: Arc<AtomicBool>,
}

impl Explainer {
    pub fn stack(&self, memory: &Memory, goroutine: u64, most: usize) -> Option<Vec<u64>> {
        parked::stack(memory, &self.table, self.bias, goroutine, most)
    }

    /// The first waiter of each semaphore and the length of its line, longest first. A program can have a
    /// `WaitGroup` for each of its connections, so the trees that matter most are read first.
    fn lines(&mut self, semaphores: Semaphores, memory: &Memory) -> Vec<(Node, u64)> {
        let mut has_lock = [false; ROOTS];
        for (&semaphore, known) in &self.known {
            has_lock[tree_of(semaphore)] |= known.0;
        }
        let mut trees = semaphores.trees(memory).unwrap_or_default();
        let before = std::mem::replace(&mut self.counts, [0; ROOTS]);
        let worth = |tree: &Tree| {
            (
                has_lock[tree.index],
                tree.waiters.abs_diff(before[tree.index]),
            )
        };
        fastrand::shuffle(&mut trees);
        trees.sort_by_key(|tree| Reverse(worth(tree)));
        let (mut lines, mut is_behind) = (Vec::new(), false);
        for tree in trees {
            if lines.len()
                < if has_lock[tree.index] {
                    MOST_READ.1
                } else {
                    MOST_READ.0
                }
            {
                lines.extend(semaphores.queues(memory, tree));
                self.counts[tree.index] = tree.waiters;
            } else {
                is_behind |= worth(&tree) != (false, 0);
                self.counts[tree.index] = before[tree.index];
            }
        }
        self.is_behind.store(is_behind, Relaxed);
        fastrand::shuffle(&mut lines);
        lines.sort_by_key(|&(_, waiters)| Reverse(waiters));
        lines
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
        for (node, waiters) in self.lines(semaphores, memory) {
            let (semaphore, goroutine) = (node.parked.semaphore, node.parked.goroutine);
            let is_same = |first: &Node, at: u64| {
                at + REMEMBERED_NS > now || first.identity() == node.identity()
            };
            let known = self
                .known
                .get(&semaphore)
                .filter(|(_, first, at)| is_same(first, *at));
            let is_lock = known.map(|known| known.0).or_else(|| {
                new += 1;
                let is_lock = (new <= MOST_NEW).then(|| self.waits_for_lock(memory, goroutine))?;
                is_lock.filter(|_| semaphores.still_waits(memory, &node))
            });
            self.known
                .extend(is_lock.map(|is_lock| (semaphore, (is_lock, node, now))));
            if is_lock == Some(true) {
                let class = LockClass {
                    source: ID,
                    key: key(ID, semaphore),
                };
                queues.push(Queue {
                    class,
                    waiters,
                    first: node.identity(),
                });
            }
        }
        self.known.retain(|_, (.., at)| *at + REMEMBERED_NS > now);
        queues
    }

    fn first_of(&mut self, queue: &Queue, memory: &Memory) -> Option<Vec<u64>> {
        let (_, node, _) = self.known.get(&lock_in(queue.class.key))?;
        let stack = self.stack(memory, node.parked.goroutine, FRAMES)?;
        self.semaphores?.still_waits(memory, node).then_some(stack)
    }
}

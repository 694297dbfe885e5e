//! Reads from a process which goroutines are parked on semaphores now.
//!
//! The runtime has a table of trees. Each node is the first waiter of one semaphore, and has a list of
//! the others. It changes while it is read, so a waiter can be missed.

use std::collections::HashSet;

use lockd_common::runtime::{FRAMES, past};

use super::table::Table;
use crate::process::memory::Memory;

const ROOTS: usize = 251;
const ROOT_WORDS: usize = 8;
const MOST_WAITERS: usize = 16_384;
/// A look reads no more semaphores than this, and follows a list no further.
const MOST_QUEUES: usize = 512;
const MOST_FOLLOWED: u64 = 64;
/// In a `g`: the stack and instruction pointers with which it will go on.
const SAVED_SP: u32 = 56;
const SAVED_PC: u32 = 64;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Parked {
    pub goroutine: u64,
    pub semaphore: u64,
}

/// A `sudog`: the runtime's record of one waiter.
#[derive(Clone, Copy)]
pub struct Node {
    address: u64,
    pub parked: Parked,
    children: [u64; 2],
    /// The next waiter for the same semaphore.
    behind: u64,
    /// A random number, which lasts for as long as the semaphore has waiters.
    ticket: u32,
}

impl Node {
    /// It differs for another wait, unless the same goroutine is first in line again.
    pub fn identity(&self) -> u64 {
        self.address.rotate_left(17) ^ self.parked.goroutine ^ u64::from(self.ticket) << 32
    }
}

/// The table of one process.
#[derive(Clone, Copy)]
pub struct Semaphores {
    pub address: u64,
    /// Of Go's version.
    pub minor: u32,
}

impl Semaphores {
    fn node(self, memory: &Memory, address: u64) -> Option<Node> {
        // Go 1.26 added a word after the semaphore's address.
        let shift = usize::from(self.minor >= 26);
        let mut words = [0u64; 10];
        memory
            .fill(
                bytemuck::cast_slice_mut(&mut words),
                Some(address).filter(|&at| at != 0)?,
            )
            .ok()?;
        let [goroutine, next, previous, semaphore, ..] = words;
        Some(Node {
            address,
            parked: Parked {
                goroutine,
                semaphore,
            },
            children: [next, previous],
            behind: words[8 + shift],
            ticket: words[6 + shift] as u32,
        })
    }

    /// The top of each tree that has one, and how many wait in all of that tree.
    fn roots(self, memory: &Memory) -> Option<Vec<(u64, u64)>> {
        let mut roots = [[0u64; ROOT_WORDS]; ROOTS];
        memory
            .fill(bytemuck::cast_slice_mut(&mut roots), self.address)
            .ok()?;
        let used = roots.iter().filter(|root| root[1] != 0);
        Some(
            used.map(|root| (root[1], root[2] & u64::from(u32::MAX)))
                .collect(),
        )
    }

    /// `None` if the table cannot be read, or has too many.
    pub fn all(self, memory: &Memory) -> Option<HashSet<Parked>> {
        let mut pending = Vec::from_iter(self.roots(memory)?.into_iter().map(|(top, _)| top));
        let mut parked = HashSet::new();
        for _ in 0..ROOTS + 3 * MOST_WAITERS {
            let Some(address) = pending.pop() else {
                return Some(parked);
            };
            if let Some(node) = self
                .node(memory, address)
                .filter(|node| parked.insert(node.parked))
            {
                pending.extend(node.children.into_iter().chain([node.behind]));
            }
        }
        None
    }

    /// The first waiter of each semaphore, and how many wait for that. The cost does not grow with their number.
    pub fn queues(self, memory: &Memory) -> Vec<(Node, u64)> {
        let mut roots = self.roots(memory).unwrap_or_default();
        // If there are too many, those that are left out differ from look to look.
        let start = fastrand::usize(..=roots.len());
        roots.rotate_left(start);
        let mut queues: Vec<(Node, u64)> = Vec::new();
        for (top, in_tree) in roots {
            let (first, mut pending) = (queues.len(), vec![top]);
            while let Some(address) = pending.pop().filter(|_| queues.len() < MOST_QUEUES) {
                let is_new = |node: &Node| {
                    queues[first..]
                        .iter()
                        .all(|(known, _)| known.parked.semaphore != node.parked.semaphore)
                };
                if let Some(node) = self.node(memory, address).filter(is_new) {
                    pending.extend(node.children.into_iter().filter(|&child| child != 0));
                    queues.push((node, 1));
                }
            }
            let is_whole = queues.len() < MOST_QUEUES;
            self.share_out(memory, &mut queues[first..], in_tree * u64::from(is_whole));
        }
        queues
    }

    /// The runtime counts only the waiters of a whole tree, which seldom has two long lines.
    fn share_out(self, memory: &Memory, queues: &mut [(Node, u64)], in_tree: u64) {
        let mut lines = Vec::from_iter(
            (queues.iter().map(|(node, _)| node.behind).enumerate()).filter(|&(_, next)| next != 0),
        );
        for _ in 1..MOST_FOLLOWED {
            if lines.len() < 2 {
                break;
            }
            lines.retain_mut(|(index, next)| {
                queues[*index].1 += 1;
                *next = self.node(memory, *next).map_or(0, |node| node.behind);
                *next != 0
            });
        }
        let rest = in_tree.saturating_sub(queues.iter().map(|(_, waiters)| waiters).sum());
        for &(index, _) in &lines {
            queues[index].1 += (rest / lines.len() as u64).max(1);
        }
    }

    /// Whether that waiter is still the one that it was.
    pub fn still_waits(self, memory: &Memory, node: &Node) -> bool {
        self.node(memory, node.address)
            .is_some_and(|now| now.parked == node.parked)
    }
}

/// Where a parked goroutine will go on, and the return addresses above that.
///
/// One that runs again during the read leaves a mix of two stacks, so two reads must agree.
pub fn stack(
    memory: &Memory,
    table: &Table,
    bias: u64,
    goroutine: u64,
    most: usize,
) -> Option<Vec<u64>> {
    let read = || read_stack(memory, table, bias, goroutine, most);
    read().filter(|first| read().as_ref() == Some(first))
}

fn read_stack(
    memory: &Memory,
    table: &Table,
    bias: u64,
    goroutine: u64,
    most: usize,
) -> Option<Vec<u64>> {
    let (sp, pc) = (
        memory.word(past(goroutine, SAVED_SP))?,
        memory.word(past(goroutine, SAVED_PC))?,
    );
    let first = sp
        .wrapping_add(table.stack_depth(pc.wrapping_sub(bias))?)
        .wrapping_sub(8);
    Some(
        [pc].into_iter()
            .chain(callers(memory, first).take(most))
            .collect(),
    )
}

/// The return addresses in the chain of frame pointers that starts at `frame`.
pub fn callers(memory: &Memory, mut frame: u64) -> impl Iterator<Item = u64> {
    let step = move || {
        let [next, returns_to]: [u64; 2] = bytemuck::cast(memory.read::<16>(frame).ok()?);
        frame = next;
        Some(returns_to)
    };
    std::iter::from_fn(step).take(FRAMES)
}

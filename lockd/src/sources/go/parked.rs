//! Reads from a process which goroutines are parked on semaphores now.
//!
//! The runtime has a table of trees. Each node is the first waiter of one semaphore, and has a list of
//! the others. It changes while it is read, so a waiter can be missed.

use std::collections::HashSet;

use lockd_common::runtime::{FRAMES, past};

use super::table::Table;
use crate::process::memory::Memory;

pub const ROOTS: usize = 251;
const ROOT_WORDS: usize = 8;
const MOST_WAITERS: usize = 16_384;
/// One tree is read no further, and a list is followed no further.
const MOST_IN_TREE: usize = 2048;
const MOST_FOLLOWED: u64 = 64;
/// In a `g`: the stack and instruction pointers with which it will go on.
pub const SAVED_SP: u32 = 56;
pub const SAVED_PC: u32 = 64;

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

/// One entry of the table.
#[derive(Clone, Copy)]
pub struct Tree {
    pub index: usize,
    pub top: u64,
    /// For all its semaphores.
    pub waiters: u64,
}

/// The index of the tree in which a semaphore's waiters are.
pub fn tree_of(semaphore: u64) -> usize {
    (semaphore >> 3) as usize % ROOTS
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

    /// Those that have a waiter.
    pub fn trees(self, memory: &Memory) -> Option<Vec<Tree>> {
        let mut roots = [[0u64; ROOT_WORDS]; ROOTS];
        memory
            .fill(bytemuck::cast_slice_mut(&mut roots), self.address)
            .ok()?;
        let used = roots.iter().enumerate().filter(|(_, root)| root[1] != 0);
        let tree = |(index, root): (usize, &[u64; ROOT_WORDS])| Tree {
            index,
            top: root[1],
            waiters: root[2] & u64::from(u32::MAX),
        };
        Some(used.map(tree).collect())
    }

    /// The waiters for `wanted` semaphores, or for any. `None` if the table cannot be read, or has too many.
    pub fn all(self, memory: &Memory, wanted: Option<&HashSet<u64>>) -> Option<HashSet<Parked>> {
        let trees = self.trees(memory)?;
        let mut pending = match wanted {
            Some(wanted) => Vec::from_iter(
                wanted
                    .iter()
                    .filter_map(|&semaphore| Some(self.find(memory, &trees, semaphore)?.address)),
            ),
            None => Vec::from_iter(trees.iter().map(|tree| tree.top)),
        };
        let mut parked = HashSet::new();
        for _ in 0..ROOTS + 3 * MOST_WAITERS {
            let Some(address) = pending.pop() else {
                return Some(parked);
            };
            if let Some(node) = self
                .node(memory, address)
                .filter(|node| parked.insert(node.parked))
            {
                pending.extend(
                    node.children
                        .into_iter()
                        .filter(|_| wanted.is_none())
                        .chain([node.behind]),
                );
            }
        }
        None
    }

    /// A semaphore's first waiter. A tree is in order of address.
    pub fn find(self, memory: &Memory, trees: &[Tree], semaphore: u64) -> Option<Node> {
        const DEEPEST: usize = 64;
        let tree = trees.iter().find(|tree| tree.index == tree_of(semaphore))?;
        let below = |node: &Node| {
            self.node(
                memory,
                node.children[usize::from(semaphore < node.parked.semaphore)],
            )
        };
        let mut path = std::iter::successors(self.node(memory, tree.top), below).take(DEEPEST);
        path.find(|node| node.parked.semaphore == semaphore)
    }

    /// The first waiter of each semaphore in a tree, and how many wait for that. The cost does not grow with their number.
    pub fn queues(self, memory: &Memory, tree: Tree) -> Vec<(Node, u64)> {
        let (mut queues, mut seen, mut pending) = (Vec::new(), HashSet::new(), vec![tree.top]);
        while let Some(address) = pending.pop().filter(|_| queues.len() < MOST_IN_TREE) {
            if let Some(node) = self
                .node(memory, address)
                .filter(|node| seen.insert(node.parked.semaphore))
            {
                pending.extend(node.children.into_iter().filter(|&child| child != 0));
                queues.push((node, 1));
            }
        }
        let is_whole = queues.len() < MOST_IN_TREE;
        self.share_out(memory, &mut queues, tree.waiters * u64::from(is_whole));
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

/// The channels for which a goroutine waits, from the first of its records.
pub fn channels(memory: &Memory, first: u64, minor: u32) -> impl Iterator<Item = u64> {
    let shift = usize::from(minor >= 26);
    let read = move |address: u64| {
        let words: [u64; 12] = bytemuck::cast(memory.read::<96>(address).ok()?);
        Some((words[8 + shift], words[10 + shift]))
    };
    let records = std::iter::successors(read(first), move |&(next, _)| read(next));
    records.take(8).map(|(_, channel)| channel)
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

//! The caches and the bus: what an access costs, and what it adds to the traffic.

use std::collections::VecDeque;
use std::ops::Sub;

use rustc_hash::FxHashMap;

use crate::protocol::{Access, Line, Transaction};

pub const LINE_BYTES: usize = 64;
pub const HIT_NS: u64 = 1;

/// How long things take. An access that hits in the cache takes one nanosecond.
#[derive(Clone, Copy, Debug)]
pub struct Costs {
    /// A bus transaction. The bus carries one at a time, in the order of the requests.
    pub bus_ns: u64,
    /// A pause instruction.
    pub pause_ns: u64,
}

/// Bus transactions, by [`Transaction`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Loads that missed.
    pub reads: u64,
    /// Writes that missed.
    pub exclusive_reads: u64,
    /// Writes to a shared copy.
    pub upgrades: u64,
}

impl Traffic {
    /// Transactions of every kind.
    pub fn total(self) -> u64 {
        self.reads + self.exclusive_reads + self.upgrades
    }
}

impl Sub for Traffic {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            reads: self.reads - earlier.reads,
            exclusive_reads: self.exclusive_reads - earlier.exclusive_reads,
            upgrades: self.upgrades - earlier.upgrades,
        }
    }
}

/// How an access began.
pub enum Begun {
    /// It is done.
    Hit,
    /// It has a turn on the bus, and is to be completed at this time.
    Miss(u64),
}

struct Block {
    line: Line,
    /// When each write that waits for the bus will complete, earliest first.
    writes: VecDeque<u64>,
}

pub struct Machine {
    pub costs: Costs,
    pub traffic: Traffic,
    cpus: usize,
    /// By address. Only which words share a line matters, so the host's layout changes no figure.
    blocks: FxHashMap<usize, Block>,
    bus_free_at: u64,
}

impl Machine {
    pub fn new(cpus: usize, costs: Costs) -> Self {
        Self {
            costs,
            traffic: Traffic::default(),
            cpus,
            blocks: FxHashMap::default(),
            bus_free_at: 0,
        }
    }

    fn block(&mut self, address: usize) -> &mut Block {
        let block = self.blocks.entry(address / LINE_BYTES);
        block.or_insert_with(|| Block {
            line: Line::new(self.cpus),
            writes: VecDeque::new(),
        })
    }

    /// Whether a load at `now` hits, whatever the other CPUs do from `since` on.
    ///
    /// Only a write on the bus takes a copy away: one that is queued, or one behind the whole queue.
    pub fn is_sure_hit(&self, cpu: usize, address: usize, since: u64, now: u64) -> bool {
        now < self.bus_free_at.max(since) + self.costs.bus_ns
            && self
                .blocks
                .get(&(address / LINE_BYTES))
                .is_some_and(|block| {
                    block.line.needs(cpu, Access::Read).is_none()
                        && block.writes.front().is_none_or(|&write| now < write)
                })
    }

    /// Starts an access. No other CPU may have anything left to do before `now`.
    pub fn begin(&mut self, cpu: usize, address: usize, access: Access, now: u64) -> Begun {
        let end = self.bus_free_at.max(now) + self.costs.bus_ns;
        let block = self.block(address);
        if block.line.needs(cpu, access).is_none() {
            block.line.apply(cpu, access);
            return Begun::Hit;
        }
        if access == Access::Write {
            block.writes.push_back(end);
        }
        self.bus_free_at = end;
        Begun::Miss(end)
    }

    /// Ends a miss. Its kind is settled only now: an upgrade may have lost its copy in the queue.
    pub fn complete(&mut self, cpu: usize, address: usize, access: Access) {
        let block = self.block(address);
        if access == Access::Write {
            block.writes.pop_front();
        }
        let transaction = block.line.apply(cpu, access);
        *match transaction.expect("a cache gains no line while its CPU waits") {
            Transaction::Read => &mut self.traffic.reads,
            Transaction::ReadExclusive => &mut self.traffic.exclusive_reads,
            Transaction::Upgrade => &mut self.traffic.upgrades,
        } += 1;
    }
}

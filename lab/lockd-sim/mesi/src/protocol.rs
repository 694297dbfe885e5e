//! The MESI protocol, for one line. Caches are unbounded, so only another CPU takes a line away.

use Access::{Read, Write};
use State::{Exclusive, Invalid, Modified, Shared};

/// What one cache knows of a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The only copy, and newer than memory.
    Modified,
    /// The only copy.
    Exclusive,
    /// A copy that others may have too.
    Shared,
    /// No copy.
    Invalid,
}

/// What a CPU asks of its cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A load.
    Read,
    /// A store or a read-modify-write, even one that fails or changes nothing.
    Write,
}

/// What a cache asks of the bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transaction {
    /// Fetch a copy.
    Read,
    /// Fetch the line and invalidate every copy.
    ReadExclusive,
    /// Invalidate every other copy of a shared line.
    Upgrade,
}

/// The state of a line in each cache.
#[derive(Clone, Debug)]
pub struct Line(Box<[State]>);

impl Line {
    /// A line that only memory has.
    pub fn new(cpus: usize) -> Self {
        Self(vec![Invalid; cpus].into())
    }

    /// By CPU.
    pub fn states(&self) -> &[State] {
        &self.0
    }

    /// The transaction that the access would take now, or `None` for a hit.
    pub fn needs(&self, cpu: usize, access: Access) -> Option<Transaction> {
        match (self.0[cpu], access) {
            (Invalid, Read) => Some(Transaction::Read),
            (Invalid, Write) => Some(Transaction::ReadExclusive),
            (Shared, Write) => Some(Transaction::Upgrade),
            (Shared, Read) | (Modified | Exclusive, _) => None,
        }
    }

    /// Carries out the access, and returns the transaction that it took.
    pub fn apply(&mut self, cpu: usize, access: Access) -> Option<Transaction> {
        let transaction = self.needs(cpu, access);
        match transaction {
            Some(Transaction::Read) => {
                let mut mine = Exclusive;
                // A modified copy reaches memory in the same transaction.
                for copy in self.0.iter_mut().filter(|state| **state != Invalid) {
                    (*copy, mine) = (Shared, Shared);
                }
                self.0[cpu] = mine;
            }
            Some(Transaction::ReadExclusive | Transaction::Upgrade) => self.0.fill(Invalid),
            None => {}
        }
        if access == Write {
            self.0[cpu] = Modified;
        }
        transaction
    }
}

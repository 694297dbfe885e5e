//! What the caches track for transactions: each CPU's read and write sets, and how to undo its writes.
//!
//! As in Intel's RTM, a conflict is found as the second access takes effect, and that access wins.

use std::ptr;

use rustc_hash::FxHashSet;

use crate::machine::LINE_BYTES;
use crate::protocol::Access;

/// The most lines that one transaction may write: a first-level cache of 32 KiB.
pub const WRITE_CAPACITY: usize = 512;
/// The most that it may read.
pub const READ_CAPACITY: usize = 8192;

/// Why a transaction was undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aborted {
    /// Another CPU wrote a line in its read set, or touched one in its write set.
    Conflict,
    /// A set outgrew its capacity.
    Capacity,
    /// It asked for that, with this code.
    Explicit(u8),
}

#[derive(Default)]
struct Sets {
    read: FxHashSet<usize>,
    written: FxHashSet<usize>,
    /// What each write replaced, by address, oldest first.
    undo: Vec<(usize, Vec<u8>)>,
}

#[derive(Default)]
enum State {
    #[default]
    Outside,
    Inside(Sets),
    /// Its writes are undone, and its CPU has yet to go back to the start.
    Aborted(Aborted),
}

/// By CPU.
pub struct Tracking {
    states: Vec<State>,
    inside: usize,
}

impl Tracking {
    pub fn new(cpus: usize) -> Self {
        Self {
            states: (0..cpus).map(|_| State::Outside).collect(),
            inside: 0,
        }
    }

    pub fn begin(&mut self, cpu: usize) {
        assert!(!self.is_active(cpu), "transactions do not nest");
        self.states[cpu] = State::Inside(Sets::default());
        self.inside += 1;
    }

    pub fn is_active(&self, cpu: usize) -> bool {
        !matches!(self.states[cpu], State::Outside)
    }

    pub fn aborted(&self, cpu: usize) -> Option<Aborted> {
        match self.states[cpu] {
            State::Aborted(cause) => Some(cause),
            _ => None,
        }
    }

    /// Keeps whatever writes have not been undone.
    pub fn end(&mut self, cpu: usize) {
        if let State::Inside(_) = std::mem::take(&mut self.states[cpu]) {
            self.inside -= 1;
        }
    }

    pub fn abort(&mut self, cpu: usize, cause: Aborted) {
        let State::Inside(sets) = &self.states[cpu] else {
            return;
        };
        for (address, bytes) in sets.undo.iter().rev() {
            // SAFETY: by the promise of `transaction::begin`, the atomic is still there.
            unsafe {
                ptr::copy(
                    bytes.as_ptr(),
                    ptr::with_exposed_provenance_mut(*address),
                    bytes.len(),
                )
            };
        }
        self.states[cpu] = State::Aborted(cause);
        self.inside -= 1;
    }

    /// An access to the atomic of `size` bytes at `address` is about to take effect.
    pub fn access(&mut self, cpu: usize, address: usize, size: usize, access: Access) {
        if self.inside == 0 || self.aborted(cpu).is_some() {
            return;
        }
        let line = address / LINE_BYTES;
        for other in (0..self.states.len()).filter(|&other| other != cpu) {
            if let State::Inside(sets) = &self.states[other]
                && (sets.written.contains(&line)
                    || (access == Access::Write && sets.read.contains(&line)))
            {
                self.abort(other, Aborted::Conflict);
            }
        }
        let State::Inside(sets) = &mut self.states[cpu] else {
            return;
        };
        if access == Access::Write {
            // SAFETY: the caller is about to write these bytes, and no other CPU runs meanwhile.
            let old =
                unsafe { std::slice::from_raw_parts(ptr::with_exposed_provenance(address), size) };
            sets.undo.push((address, old.to_vec()));
            sets.written.insert(line);
        } else {
            sets.read.insert(line);
        }
        if sets.written.len() > WRITE_CAPACITY || sets.read.len() > READ_CAPACITY {
            self.abort(cpu, Aborted::Capacity);
        }
    }
}

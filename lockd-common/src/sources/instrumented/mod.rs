//! Locks that record themselves: those of `lockd-sync` and of the preload library.

pub mod announce;
pub mod arena;
pub mod events;
pub mod notes;
pub mod tasks;

use arena::HELD_SLOTS;

use crate::losses::Loss;
use crate::scheduling::HolderCounts;
use crate::source::SourceId;

/// This source's number.
pub const ID: SourceId = SourceId(1);
/// How many arenas one process may have: one for each file that has its own copy of the recorder.
pub const ARENAS: usize = 4;

/// The map of locks was full, or the process had used its share.
pub const TOO_MANY_LOCKS: Loss = Loss::of(ID, 0);
/// A process had more than [`ARENAS`] arenas.
pub const TOO_MANY_ARENAS: Loss = Loss::of(ID, 1);
/// A record could not be read: it was swapped out, or overwritten.
pub const UNREADABLE_RECORD: Loss = Loss::of(ID, 2);
/// The map of stalls made room by dropping the entry of a lock whose holder or waiter was away.
pub const STALL_EVICTED: Loss = Loss::of(ID, 3);

/// A [request](crate::control): adds the arena at the given address. Returns its number plus one,
/// or zero if it was not added.
pub const ADD_ARENA: u64 = 1;
/// A request: adds the address of an arena that may be a copy of the parent's, to open once it is
/// the image's own.
pub const INHERIT_ARENA: u64 = 2;
/// A request. Given a thread id, a [`ClassId`] and a time: the thread has been off its CPU in a wait
/// for that lock since then. A thread that the kernel knows already is left alone.
pub const ASSUME_WAITING: u64 = 3;

/// What this source knows of a process.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ProcessState {
    /// The addresses of its arenas, then zeros.
    pub arenas: [u64; ARENAS],
    /// The addresses of its copies of its parent's arenas, until it has made them its own.
    pub inherited: [u64; ARENAS],
    /// How many entries it has in the map of locks.
    pub locks: u64,
}

/// What this source knows of a thread.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ThreadState {
    /// How far its wasted spin has been added up.
    pub observed_until: u64,
    /// The start of the last wait that was counted as a hand-off stall.
    pub stalled_wait: u64,
    /// Nonzero if the wait that it was last seen in was [untimed](arena::UNTIMED).
    pub is_untimed: u64,
    /// Its record in each arena, or zero.
    pub records: [u64; ARENAS],
    /// Each arena's count of enrolments when it was last searched in vain.
    pub searched: [u64; ARENAS],
    /// How many of `held` are in use.
    pub held_count: u64,
    /// The marks of the locks that it held as it lost its CPU.
    pub held: [u64; HELD_SLOTS],
    /// The arena of each.
    pub held_arenas: [u8; HELD_SLOTS],
    /// Spin for the timeline, not yet sent.
    pub spin: Spin,
}

/// A stretch of spin during a holder's absence.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Spin {
    /// Its start, or zero.
    pub from: u64,
    /// Its end.
    pub until: u64,
    /// The lock's.
    pub address: u64,
}

/// A class within an image. Never zero, since no class is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct ClassId(pub u32);

impl ClassId {
    /// The id of `class` in the image's arena number `arena`.
    pub const fn new(arena: usize, class: u16) -> Self {
        Self((arena as u32) << 16 | class as u32)
    }

    /// The number of the arena.
    pub const fn arena(self) -> usize {
        (self.0 >> 16) as usize
    }

    /// The class in that arena.
    pub const fn class(self) -> u16 {
        self.0 as u16
    }
}

/// What only the kernel knows about a class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct LockCounts {
    /// About its holders.
    pub holders: HolderCounts,
    /// The part of its waits that was spent off a CPU. The rest is spin.
    pub waiter_offcpu_ns: u64,
    /// What untimed waits spent there, which is no part of the waits that the process has counted.
    pub untimed_offcpu_ns: u64,
    /// Times that it was handed to a thread that was off its CPU.
    pub handoff_stalls: u64,
    /// Spin while a holder was off its CPU.
    pub wasted_on_holder_ns: u64,
    /// Spin while the successor was.
    pub wasted_on_successor_ns: u64,
}

crate::plain_data!(ProcessState, LockCounts);

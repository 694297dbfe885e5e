//! The arena: one mapping in a profiled process that holds all that its locks record.
//!
//! It is a [`Header`] followed by cells of [`CELL_BYTES`] bytes. A cell's first word says what it
//! is and is written last. Cells are never freed or moved, and a reader skips those that it does
//! not know, so one copy of the used part is a whole, self-describing snapshot.
//!
//! The layouts are generic over their word: the writer uses `AtomicU64`, readers use `u64`.
//! Times are nanoseconds of `CLOCK_MONOTONIC`.

use crate::buckets::BUCKETS;

/// The first word of an arena.
pub const MAGIC: u64 = u64::from_le_bytes(*b"lockd\0ar");
/// The version of the layouts in this module.
pub const VERSION: u64 = 1;
/// The size of a cell: six cache lines, so no two threads write to one line.
pub const CELL_BYTES: usize = 384;
/// How many cells the [`Header`] covers.
pub const HEADER_CELLS: usize = size_of::<Header>() / CELL_BYTES;
/// The most cells that an arena has (96 MiB of address space, resident only where used).
pub const MAX_CELLS: usize = 1 << 18;
/// How many locks one thread can have marked as held.
pub const HELD_SLOTS: usize = 16;
/// How many chains of records [`Header::directory`] has.
pub const DIRECTORY_CHAINS: usize = 256;

/// The first word of a [`Class`]. Cell types are odd, which no pointer in a private cell is.
pub const CLASS_CELL: u64 = u64::from_le_bytes(*b"class\0\0\0");
/// The first word of a [`Counters`].
pub const COUNTERS_CELL: u64 = u64::from_le_bytes(*b"sums\0\0\0\0");
/// The first word of a [`Record`].
pub const RECORD_CELL: u64 = u64::from_le_bytes(*b"state\0\0\0");

/// The start of an arena.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Header<W = u64> {
    /// [`MAGIC`].
    pub magic: W,
    /// [`VERSION`].
    pub version: W,
    /// The owner's process id in its own namespace. A forked child writes its own once it has
    /// zeroed its copy's counts. A child made without `fork(3)` never does, and is not profiled.
    pub pid: W,
    /// Cells handed out, the header's included.
    pub cells: W,
    /// Rises whenever a thread takes a record, so a failed search need not be repeated till then.
    pub enrolments: W,
    /// Acquisitions that were counted but not marked, because every held slot was in use.
    pub dropped_nested: W,
    /// Names that were replaced by `other`, because the process has too many.
    pub dropped_names: W,
    /// Lock attempts that were not recorded at all: the arena was full, or the recorder was
    /// re-entered.
    pub dropped_unrecorded: W,
    /// Cells that the mapping has room for.
    pub capacity: W,
    /// Zero.
    pub reserved: [W; 23],
    /// The address of the first [`Record`] of each chain. See [`chain_of`].
    pub directory: [W; DIRECTORY_CHAINS],
}

/// The chain in [`Header::directory`] that has the record of thread `tid`.
pub const fn chain_of(tid: u64) -> usize {
    tid as usize % DIRECTORY_CHAINS
}

/// A name and a kind. Locks that share both are counted together.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Class<W = u64> {
    /// [`CLASS_CELL`].
    pub cell: W,
    /// What marks and counters call this class. Never zero, and it fits 16 bits.
    pub id: W,
    /// [`SHARED`], [`NAMED_AFTER_DATA`], [`NAMED_AFTER_CODE`], [`OF_TASKS`].
    pub flags: W,
    /// An address whose symbol is a better name than `name`, if `flags` says so.
    pub address: W,
    /// The writer's own.
    pub private: W,
    /// The algorithm, padded with zeros.
    pub kind: [u8; 40],
    /// The name, padded with zeros.
    pub name: [u8; 304],
}

/// In [`Class::flags`]: many threads may hold the lock at once.
pub const SHARED: u64 = 1;
/// In [`Class::flags`]: [`Class::address`] is a global lock.
pub const NAMED_AFTER_DATA: u64 = 2;
/// In [`Class::flags`]: [`Class::address`] is the return address of a call that uses the lock.
pub const NAMED_AFTER_CODE: u64 = 4;
/// In [`Class::flags`]: [tasks](super::tasks) take the lock.
pub const OF_TASKS: u64 = 8;

/// What the threads that have owned one record did with one class. No count falls.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Counters<W = u64> {
    /// [`COUNTERS_CELL`].
    pub cell: W,
    /// A [`Class::id`].
    pub class: W,
    /// Every acquisition.
    pub acquisitions: W,
    /// The value of `acquisitions` whose hold is timed next.
    pub next_sample: W,
    /// Acquisitions that had to wait.
    pub contentions: W,
    /// Waits given up.
    pub timeouts: W,
    /// The length of all waits that have ended, given up or not.
    pub wait_ns: W,
    /// `wait_ns`, plus the current wait up to its latest report.
    pub waiting_ns: W,
    /// The length of the timed holds, each multiplied by its weight.
    pub hold_ns: W,
    /// The weight of the next timed hold: the inverse of its chance of being picked.
    pub sample_weight: W,
    /// When the last timed hold began.
    pub sampled_at: W,
    /// The address of the [`Record`] that it belongs to.
    pub record: W,
    /// Ended waits, by length.
    pub waits: [W; BUCKETS],
    /// The weights of the timed holds, by length.
    pub holds: [W; BUCKETS],
}

/// What one thread is doing now. Another thread takes it over when its owner has ended.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Record<W = u64> {
    /// The part that the kernel reads at every switch.
    pub live: Live<W>,
    /// The writer's own.
    pub private: [W; 3],
    /// Zero.
    pub reserved: [W; 21],
}

/// The first half of a [`Record`].
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Live<W = u64> {
    /// [`RECORD_CELL`].
    pub cell: W,
    /// Changes with every owner. See [`tid_of`].
    pub owner: W,
    /// The address of the next record in the chain, or zero.
    pub next: W,
    /// The current wait, or else the last one.
    pub wait: Wait<W>,
    /// A [`mark`] for each lock held, in any order, and zeros.
    pub held: [W; HELD_SLOTS],
}

/// The thread id, in the thread's own namespace, in a [`Live::owner`]. Zero if there is none.
pub const fn tid_of(owner: u64) -> u32 {
    owner as u32
}

/// One wait for a lock.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Wait<W = u64> {
    /// The lock's [`mark`]. While it is zero, the other fields mean nothing.
    pub mark: W,
    /// When the first try failed, or [`UNTIMED`].
    pub started: W,
    /// When the wait ended, or zero.
    pub ended: W,
    /// For a lock that is handed from thread to thread, the address of a word that holds the time
    /// of a hand-off until the successor takes the lock, and zero otherwise.
    pub handoff: W,
    /// When the lock was handed to this thread, or zero. Written before `ended`.
    pub handed_at: W,
}

/// In [`Wait::started`]: it has been too brief to time so far. The writer will not count the time that it
/// spends off a CPU until then.
pub const UNTIMED: u64 = u64::MAX;

impl Wait {
    /// Whether the thread is still waiting.
    pub const fn in_progress(&self) -> bool {
        self.mark != 0 && self.ended == 0
    }
}

/// One word that names a lock and its class, so that one store publishes both.
pub const fn mark(address: u64, class: u16) -> u64 {
    address << 16 | class as u64
}

/// The low 48 bits of the address in a [`mark`].
pub const fn address_of(mark: u64) -> u64 {
    mark >> 16
}

/// The class in a [`mark`].
pub const fn class_of(mark: u64) -> u16 {
    mark as u16
}

/// The earlier name of [`Counters`].
#[doc(hidden)]
pub type Tally<W = u64> = Counters<W>;
/// The earlier name of [`COUNTERS_CELL`].
#[doc(hidden)]
pub const TALLY_CELL: u64 = COUNTERS_CELL;

const _: () = {
    assert!(size_of::<Header>() == 6 * CELL_BYTES);
    assert!(size_of::<Class>() == CELL_BYTES);
    assert!(size_of::<Counters>() == CELL_BYTES);
    assert!(size_of::<Record>() == CELL_BYTES);
    assert!(CLASS_CELL & COUNTERS_CELL & RECORD_CELL & 1 == 1);
};

crate::plain_data!(Header, Class, Counters, Record, Live, Wait);

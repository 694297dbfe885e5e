//! Locks that asynchronous tasks take. A task moves between threads, so no thread's record says what
//! it holds or waits for. Its process keeps a [`Queue`] for each such lock, and sends [`Report`]s.

use super::arena::CELL_BYTES;

/// The first word of a [`Queues`].
pub const QUEUES_CELL: u64 = u64::from_le_bytes(*b"queues\0\0");

/// A cell of the arena.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Queues<W = u64> {
    /// [`QUEUES_CELL`].
    pub cell: W,
    /// Zero. With these, each queue has a cache line to itself.
    pub reserved: [W; 7],
    /// In use or not.
    pub queues: [Queue<W>; 5],
}

/// The waiters of one lock, from its first wait until it is dropped.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Queue<W = u64> {
    /// The [`mark`](super::arena::mark) of the latest waiter. Zero while no lock has this queue.
    pub mark: W,
    /// A [`Waiting`].
    pub waiting: W,
    /// Since when it has had a waiter without a break.
    pub since: W,
    /// When a waiter last took the lock.
    pub moved_at: W,
    /// Where the latest waiter asked for the lock.
    pub waiter: Site<W>,
    /// Where it was last taken.
    pub holder: Site<W>,
}

/// A line of the program's source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct Site<W = u64> {
    /// The address of the file's name, or zero.
    pub file: W,
    /// The length of that name in the high half, and the line in the low.
    pub length_and_line: W,
}

/// How many tasks wait, and how long all have waited, in one word that only needs additions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Waiting(pub u64);

impl Waiting {
    const COUNT_BITS: u32 = 22;
    /// Times are in units of 64 ns, and wrap after three days of waiting.
    const UNIT_BITS: u32 = 6;

    /// What to add as a task begins to wait. Subtract that of the time at which it stops.
    pub const fn step(now: u64) -> u64 {
        1u64.wrapping_sub(now >> Self::UNIT_BITS << Self::COUNT_BITS)
    }

    /// How many wait.
    pub const fn tasks(self) -> u64 {
        self.0 & ((1 << Self::COUNT_BITS) - 1)
    }

    /// The waiting of all until `now`, for [`Self::between`]. With no task, the time does not matter.
    pub const fn total(self, now: u64) -> u64 {
        let ongoing = self.tasks().wrapping_mul(now >> Self::UNIT_BITS);
        (self.0 - self.tasks()).wrapping_add(ongoing << Self::COUNT_BITS)
    }

    /// The nanoseconds of waiting between two totals. Zero if clocks that disagree make it negative.
    pub const fn between(earlier: u64, later: u64) -> u64 {
        match later.wrapping_sub(earlier) {
            growth if (growth as i64) < 0 => 0,
            growth => growth >> Self::COUNT_BITS << Self::UNIT_BITS,
        }
    }
}

/// The first word of a [`Report`].
pub const REPORT: u64 = u64::from_le_bytes(*b"taskinfo");
/// How much of the end of a file's name is kept.
pub const FILE_BYTES: usize = 88;

/// A wait or a contended hold that was picked as a sample, and has just ended on the current thread.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Report {
    /// [`REPORT`].
    pub magic: u64,
    /// The address of the arena.
    pub arena: u64,
    /// The lock's [`mark`](super::arena::mark).
    pub mark: u64,
    /// An [`Activity`].
    pub activity: u64,
    /// Its start. A hold counts from its first waiter.
    pub from: u64,
    /// Its end.
    pub until: u64,
    /// The waiting in that time, summed over the tasks.
    pub waiting_ns: u64,
    /// The length of all that it stands for. Its chance of being picked was its own length over this.
    pub stands_for_ns: u64,
    /// The line at which the task asked for the lock.
    pub line: u64,
    /// That line's file, padded with zeros.
    pub file: [u8; FILE_BYTES],
}

/// What the task did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u64)]
pub enum Activity {
    /// It waited for the lock.
    Waited,
    /// It held the lock, and kept its thread throughout.
    Ran,
    /// It held the lock across an await at which it was suspended.
    Awaited,
    /// It held the lock on a thread that is no worker of a runtime. Such a thread sleeps at an await.
    RanOrAwaited,
}

impl Activity {
    /// The one with this number.
    pub fn of(number: u64) -> Option<Self> {
        let all = [Self::Waited, Self::Ran, Self::Awaited, Self::RanOrAwaited];
        all.into_iter().find(|&one| one as u64 == number)
    }
}

const _: () = assert!(size_of::<Queues>() == CELL_BYTES && QUEUES_CELL & 1 == 1);

crate::plain_data!(Queues, Queue, Site, Report);

#[test]
fn waiting_adds_up_over_tasks_and_across_the_wrap() {
    for start in [0, u64::MAX / 4 - 1000, (1 << 48) - 6400] {
        let start = start / 64 * 64;
        let mut word = Waiting(Waiting::step(start));
        let before = word.total(start + 640);
        word.0 = word.0.wrapping_add(Waiting::step(start + 6400));
        assert_eq!(word.tasks(), 2);
        word.0 = word.0.wrapping_sub(Waiting::step(start + 12_800));
        let after = word.total(start + 19_200);
        assert_eq!(Waiting::between(before, after), 18_560 + 6400);
        assert_eq!(Waiting::between(after, before), 0);
    }
}

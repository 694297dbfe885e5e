//! What a source tells the rest of lockd about one image.

use super::identity::{LockClass, LockId};
use super::kind::Kind;
use super::losses::Reason;
use super::stack::{Location, Trace};
use super::stats::{Lending, Stats, Surveyed};

/// Sums of ended waits and holds are kept where they arise, in the kernel or in the process, so that
/// no event is sent for each. A source reads them out, and adds what has not ended.
pub enum Fact<'a> {
    /// What a class is called, before anything else is said of it. It may be said again, with a
    /// better name. What `baseline` holds happened before lockd came, and is not counted.
    Named {
        class: LockClass,
        name: String,
        kind: Kind,
        baseline: &'a Stats,
    },
    /// The class's totals so far, not their increase.
    Counted(LockClass, &'a Stats),
    /// What the survey has found of the class since it was last said.
    Surveyed(LockClass, Box<Surveyed>),
    /// The same as [`Self::Counted`] for what the census counts, with what its variance has grown by, in square seconds.
    Estimated(LockClass, &'a Stats, f64),
    /// The census has found this of a semaphore's holders since it was last said.
    Lent(LockClass, Lending),
    /// Its stalls are not being counted at present.
    Unprobed(LockClass),
    /// The source has dropped its totals, and may use its key for another.
    Forgotten(LockClass),
    /// A thread waits now.
    Waiting(Wait),
    /// A thread holds a lock now.
    Holding(Hold),
    /// A thread was still waiting when its process ended.
    Abandoned(Wait),
    /// A waiter is here now. The id is zero for a task, which is no thread.
    WaitsAt {
        tid: u32,
        class: LockClass,
        trace: Trace,
    },
    /// A stack that the source has taken by itself, and the waiting that it stands for.
    Sampled {
        class: LockClass,
        is_holder: bool,
        trace: Trace,
        waiting_ns: u64,
    },
    /// The timer's samples of that time are a holder's. The location goes outermost in their stacks.
    RanHolding(Ran, Location),
    /// What else is known of a class that may be no lock.
    Unexplained(LockClass, Clues),
    /// A class has turned out to be idle, or is counted as another.
    Explained(LockClass),
    /// A process that may be unwatched holds a lock: its id in lockd's namespace, and its name.
    HeldBy(LockId, u32, String),
    /// So many things were not recorded.
    Dropped(&'static Reason, u64),
    /// Something could not be watched: a sentence for the log, with the cause.
    Problem(String),
}

/// A hold that has ended, in which its holder was on a CPU for some of the time.
#[derive(Clone, Copy, Debug)]
pub struct Ran {
    pub class: LockClass,
    /// The thread's id, or what a runtime calls a task of its own.
    pub runner: u64,
    pub from: u64,
    pub length_ns: u64,
    /// Summed over the waiters.
    pub waiting_ns: u64,
}

#[derive(Clone, Default)]
pub struct Clues {
    /// Where a thread slept on it, and where one woke a sleeper.
    pub sleeper: Option<Trace>,
    pub waker: Option<Trace>,
    /// It is used as a lock is, and not as threads wait for work.
    pub resembles_lock: bool,
}

/// A wait that has not ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    /// In the thread's own namespace. Zero if it is not known.
    pub tid: u32,
    pub class: LockClass,
    pub lock: LockId,
    pub since: u64,
    pub age_ns: u64,
    /// For how much of that the lock is known not to have changed hands.
    pub still_ns: u64,
    /// How much of it the class's totals have already: the sleeps that timeouts have ended.
    pub counted_ns: u64,
    /// It may have lasted longer than `age_ns`.
    pub is_lower_bound: bool,
    /// For a queue whose waiters are not told apart: how many wait behind this one, and for how long in all.
    pub behind: (u64, u64),
}

impl Wait {
    /// No thread has an id this great, so it stands for a runtime's task.
    pub const TASKS: u32 = 1 << 31;

    /// Whether the lock has not changed hands for so long that no release will show its holder soon.
    pub fn is_still(&self) -> bool {
        self.still_ns >= super::clock::SECOND / 2
    }

    pub fn waiters(&self) -> u64 {
        1 + self.behind.0
    }

    /// The waiting that the class's totals do not have yet.
    pub fn uncounted_ns(&self) -> u64 {
        self.age_ns
            .saturating_sub(self.counted_ns)
            .saturating_add(self.behind.1)
    }

    /// The waiting since the lock last changed hands.
    pub fn standing_ns(&self) -> u64 {
        let behind_ns = self
            .behind
            .1
            .min(self.behind.0.saturating_mul(self.still_ns));
        self.still_ns.saturating_add(behind_ns)
    }
}

/// A hold that has not ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hold {
    pub tid: u32,
    pub class: LockClass,
    pub lock: LockId,
    /// For how long it has lasted, at least.
    pub age_ns: u64,
}

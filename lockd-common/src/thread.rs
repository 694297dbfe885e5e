//! A thread of a watched process, as the kernel's map has it.

use crate::polled::Polled;
use crate::process::Sampler;
use crate::runtime::Frames;
use crate::samples::Named;
use crate::source::SourceId;
use crate::sources::ThreadState;

/// How many of a thread's latest absences from a CPU are remembered.
pub const ABSENCES: usize = 4;

/// A thread of a watched process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct ThreadKey {
    /// Its process.
    pub pid: u32,
    /// Its id in its own namespace, which is the one that records and lock words hold.
    pub tid: u32,
}

/// What the kernel remembers about a thread from one switch to the next.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Thread {
    /// The [`Image::since`](crate::process::Image::since) that this belongs to.
    pub image_since: u64,
    /// When it last got a CPU.
    pub on_since: u64,
    /// When it lost its CPU, or zero while it runs.
    pub off_since: u64,
    /// Its CPU time then. Zero if the daemon made this entry.
    pub runtime_ns: u64,
    /// Its process's [`skipped`](crate::process::Process::skipped) then.
    pub skipped: u64,
    /// The system call that it was in when the sources last looked, or a negative number.
    pub call: i64,
    /// When it was last woken from a sleep on a lock.
    pub woken_at: u64,
    /// A [`Cause`](crate::scheduling::Cause).
    pub cause: u32,
    /// The [bits](SourceId::bit) of the sources that saw it hold a lock when they last looked.
    pub holding: u32,
    /// What it waited for then.
    pub awaited: Awaited,
    /// The weight of the stack that it sent as it lost its CPU, or zero.
    pub sampled: u64,
    /// Its process's [`Quota::stopped_ns`](crate::process::Quota::stopped_ns) as it lost its CPU.
    /// Once it is back, what that has grown by.
    pub stopped_ns: u64,
    /// Nonzero while it is among the [`Hold::asleep`](crate::sleeps::Hold::asleep) of that lock.
    pub asleep: u64,
    /// Nonzero while it is among its process's [`sleepers`](crate::process::Following::sleepers).
    pub is_counted: u32,
    /// Nonzero if it waits inside the kernel, so that the kernel's stack says where.
    pub waits_in_kernel: u32,
    /// Its id on the host, once its switches have been let pass unrecorded.
    pub quiet_as: u64,
    /// When its stack was last sent from a timer interrupt.
    pub ticked_at: u64,
    /// Nonzero once a stack has been put aside for it.
    pub has_stashed: u32,
    /// Nonzero if, since it got its CPU, it has woken a thread from a futex that looks like no lock.
    pub has_signalled: u32,
    /// The [`Absence::weight`] of its latest.
    pub stash_weight: u64,
    /// They pick the stacks to put aside: as it leaves for any other reason, and to wait for a lock.
    pub stash_samplers: [Sampler; 2],
    /// What is known of the place where it last left its CPU.
    pub habit: Habit,
    /// Each source's own.
    pub sources: ThreadState,
    /// What it ran when the sources last looked, if its runtime schedules tasks of its own.
    pub task: u64,
    /// Its latest wait for a lock of a runtime's.
    pub retried: Retried,
    /// Its locks on files.
    pub polled: Polled,
    /// Its latest times off a CPU.
    pub absences: Absences,
}

impl Thread {
    /// How many absences its latest stands for.
    #[inline(always)]
    pub const fn weight(&self) -> u64 {
        self.skipped + 1
    }

    /// When the wait began that it is asleep in.
    #[inline(always)]
    pub const fn waiting_since(&self) -> u64 {
        if self.retried.lock == self.awaited.lock {
            self.retried.since
        } else {
            self.off_since
        }
    }
}

/// What can be left undone at a place where threads often leave their CPUs.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Habit {
    /// A bit for each group of locks that no thread has been found to hold there.
    pub spared: u64,
    /// One in so many of the stacks there is worth putting aside.
    pub sparseness: u32,
    /// Where the place is in the kernel's table.
    pub slot: u16,
    /// Nonzero if the thread held a lock that was spared, so that its hold has no stack yet.
    pub was_wrong: u16,
}

/// In [`Retried::word`]: whichever thread wakes it, by a futex, a signal or a pipe, has let go.
pub const ANY_WAKE: u64 = 1;
/// In [`Retried::word`]: no one wakes it, since it [polls](crate::polled).
pub const NO_WAKE: u64 = 2;

/// One wait that is made of several sleeps, each but the last ended by a timeout.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Retried {
    /// The key of its lock, or zero once it has been counted.
    pub lock: u64,
    /// The futex on which a release wakes it, [`ANY_WAKE`], [`NO_WAKE`], or zero.
    pub word: u64,
    /// When its first sleep began.
    pub since: u64,
    /// When its latest ended.
    pub until: u64,
    /// The length of those that have ended.
    pub slept_ns: u64,
    /// Nonzero if a release has woken it.
    pub is_over: u64,
}

/// The latest times that a thread was off its CPU.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Absences {
    /// How many it has had.
    pub count: u64,
    /// Each is at its number modulo [`ABSENCES`].
    pub latest: [Absence; ABSENCES],
}

/// What a thread waits for. The first source to explain a wait keeps it, so none is counted twice.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Awaited {
    /// [`SourceId::NONE`] if it waits for nothing that a source knows.
    pub source: SourceId,
    /// Zero if the wait may well be idle, so that its stack is not worth sampling.
    pub is_lock: u32,
    /// What the source calls the lock.
    pub lock: u64,
    /// Where the lock is, or zero if that is not known.
    pub address: u64,
}

/// A stretch of time that a thread spent off its CPU.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Absence {
    /// Its start.
    pub from: u64,
    /// Its end.
    pub until: u64,
    /// A [`Cause`](crate::scheduling::Cause).
    pub cause: u16,
    /// The [`Habit::slot`] of the place where it began.
    pub habit: u16,
    /// For how many its [`Stash`] stands, if it has one. Zero if another's stands for it.
    pub weight: u32,
    /// The [`Awaited::address`] of what the thread waited for, or zero.
    pub awaited: u64,
}

/// The stack that was put aside as one of a thread's [`Thread::absences`] began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct StashKey {
    /// The thread.
    pub thread: ThreadKey,
    /// The index of the absence.
    pub slot: u64,
}

/// So much that an entry of the map just fits a page.
pub const STASH_BYTES: usize = 3072;

/// The top of that stack.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Stash {
    /// When the absence began.
    pub from: u64,
    /// As in a [`Sample`](crate::samples::Sample).
    pub registers: [u64; 4],
    /// Those of the process's runtime.
    pub frames: Frames,
    /// What got the CPU.
    pub next: Named,
    /// Nonzero if only the first of the words could be read.
    pub is_short: u32,
    /// The thread's [`Thread::has_signalled`] then.
    pub has_signalled: u32,
    /// From the stack pointer up.
    pub words: [u64; STASH_BYTES / 8],
}

// With what the kernel adds to an entry of a map, a larger one would take 2 KiB.
const _: () = assert!(size_of::<Thread>() <= 960);

crate::plain_data!(ThreadKey, Thread, StashKey, Stash);

//! Goroutines that wait for a `sync.Mutex` or a `sync.RWMutex`. Each such lock has semaphores, on
//! which Go's runtime parks its waiters.

mod brief;

pub use self::brief::Brief;
use crate::absences::Absences;
use crate::losses::Loss;
use crate::selectors::ExeKey;
use crate::source::SourceId;
use crate::wait::Wait;

/// This source's number.
pub const ID: SourceId = SourceId(6);

/// A wait found the map of waiters full.
pub const TOO_MANY_WAITERS: Loss = Loss::of(ID, 0);

/// A Go process began and ended with the daemon never told of it.
pub const NEVER_ANNOUNCED: Loss = Loss::of(ID, 1);

/// A [request](crate::control). Given a goroutine, a key, and the `since` and `from` of a
/// [`Takeover`](crate::control::Takeover). Returns zero if the kernel knows of its wait.
pub const ASSUME_WAITING: u64 = 1;
/// Given a goroutine and its [`Wait::since`]: the end of that wait will go unseen.
pub const FORGET_WAITER: u64 = 2;
/// The same, but the image has ended while it waited.
pub const ABANDON_WAITER: u64 = 3;
/// Given the inode and the size of a file that is probed for all its processes, and what to add to
/// its offsets: makes the image's state, unless a probe has.
pub const ENROL: u64 = 4;
/// Given the image's [`ProcessState::has_own_probes`].
pub const USE_OWN_PROBES: u64 = 5;

/// How many of a goroutine's timer interrupts are remembered.
pub const TICKS: usize = 8;

/// What this source knows of a process.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ProcessState {
    /// The start of Go's code, and its end.
    pub code: [u64; 2],
    /// The probe that a goroutine passes as it is about to park.
    pub parks: u64,
    /// The one in the goroutine that wakes it. The third is where it runs again.
    pub wakes: u64,
    /// Where `semacquire1` returns to when it has been called for a lock.
    pub lock_callers: [u64; 3],
    /// How far below the thread pointer a thread has its `g`. Zero until that is found.
    pub g_below: u64,
    /// The offset of `curg` in an `m`, likewise.
    pub current_at: u64,
    /// How many entries it has in the map of waiters.
    pub waiters: u64,
    /// Nonzero if the probes that are scoped to it count, and zero if those on its whole file do.
    pub has_own_probes: u64,
    /// The file that has Go's code.
    pub file: ExeKey,
}

/// The end of a Go process, whether or not the daemon knew it to be one.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct End {
    /// When it came.
    pub at: u64,
    /// For how many like processes it stands.
    pub weight: u64,
    /// The executable.
    pub file: ExeKey,
}

/// A goroutine that waits for a lock.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Waiter {
    /// Its lock is the [key](crate::sleeps::key) of the semaphore.
    pub wait: Wait,
    /// Its process's [`Quota::stopped_ns`](crate::process::Quota::stopped_ns) as it parked.
    pub stopped_ns: u64,
}

/// What has lately happened to a goroutine while others waited, on whichever threads it ran.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct History {
    /// The times that its thread left a CPU.
    pub absences: Absences,
    /// When the stack of one was last picked.
    pub sampled_at: u64,
    /// How many timer interrupts have found it running.
    pub tick_count: u64,
    /// When the latest did.
    pub ticks: [u64; TICKS],
}

/// What stands for a goroutine where a thread id is wanted. No thread has it.
#[inline(always)]
pub const fn id_of(goroutine: u64) -> u32 {
    (goroutine >> 5) as u32 | 1 << 31
}

/// The offset of the thread's record, `m`, in a `g`.
pub const M: u64 = 48;

/// Whether a thread with this `r14` and this stack pointer is Go's. That register has its `g`, which starts
/// with the bounds of the stack, and leads to the `m`. That starts with another `g`, which leads back.
#[inline(always)]
pub fn is_go_thread(g: u64, stack: u64, read: impl Fn(u64) -> Option<u64>) -> bool {
    let leads_back = || {
        (read(g)?..read(g.wrapping_add(8))?)
            .contains(&stack)
            .then_some(())?;
        let m = read(g.wrapping_add(M))?;
        Some(read(read(m)?.wrapping_add(M))? == m)
    };
    leads_back() == Some(true)
}

crate::plain_data!(ProcessState, End, Waiter);

//! The keys and values of the kernel's maps. Process ids are those of the daemon's namespace.

use crate::arena::HELD_SLOTS;

/// How many arenas one process may have: one for each file that has its own copy of the recorder.
pub const ARENAS: usize = 4;
/// Of how many futexes that threads have slept on lately the holder is followed, in one process.
pub const CONTENDED: usize = 16;
/// How many of those one thread can be seen to hold.
pub const OWNED: usize = 3;
/// How many of a thread's latest absences from a CPU are remembered.
pub const ABSENCES: usize = 4;

/// One program in one process: from a fork or an exec to the next exec or the exit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(C)]
pub struct Image {
    /// When lockd began to watch it. Process ids are reused; this is not.
    pub since: u64,
    /// The process id.
    pub pid: u64,
}

/// In [`Process::flags`]: a selector chose it.
pub const SELECTED: u64 = 1;
/// In [`Process::flags`]: it stays selected whatever program it executes.
pub const STICKY: u64 = 2;
/// In [`Process::flags`]: only its children are watched. This is `lockd run` itself.
pub const LAUNCHER: u64 = 4;
/// In [`Process::flags`]: its executable only has the name of a selected one. The daemon lets it go
/// unless that is the file which the selected path now leads to.
pub const BY_NAME: u64 = 8;

/// A watched process, by process id.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Process {
    /// What it runs now.
    pub image: Image,
    /// [`SELECTED`], [`STICKY`], [`LAUNCHER`], [`BY_NAME`].
    pub flags: u64,
    /// The addresses of its arenas, then zeros.
    pub arenas: [u64; ARENAS],
    /// The addresses of its copies of its parent's arenas, until it has made them its own.
    pub inherited: [u64; ARENAS],
    /// How many entries the kernel has made for it in the thread map, and not removed.
    pub threads: u64,
    /// How many entries it has in the lock map.
    pub locks: u64,
    /// How many of its threads have begun to end it. The first copies the arenas out.
    pub dying: u64,
    /// How many threads have found themselves the last. The first reports the end.
    pub ended: u64,
    /// How many entries it has ever made in the futex map.
    pub futexes: u64,
    /// The futexes whose holders are followed.
    pub contended: [Contended; CONTENDED],
    /// How many stacks it has sent.
    pub samples: u64,
    /// Picks among holders that leave their CPU.
    pub holder_sampler: Sampler,
    /// Picks among waiters that do.
    pub waiter_sampler: Sampler,
    /// Picks among timer interrupts.
    pub tick_sampler: Sampler,
    /// Picks among releases of futexes.
    pub release_sampler: Sampler,
    /// What its CPU quota has done to it.
    pub quota: Quota,
    /// How many pages of code it had mapped when the daemon was last told.
    pub code_pages: u64,
    /// When that was.
    pub remapped_at: u64,
}

/// The times when a process stood still because its CPU quota was spent.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Quota {
    /// The kernel's address of a run queue of its that was throttled when last looked at, or zero.
    pub queue: u64,
    /// The start of the current stop, or zero.
    pub since: u64,
    /// The length of those that have ended.
    pub stopped_ns: u64,
}

/// A futex that a thread has slept on lately.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Contended {
    /// A [`Futex`](crate::futex::Futex), or zero.
    pub futex: u64,
    /// When. Zero if this entry has never been used.
    pub at: u64,
}

/// Limits how many stacks are taken.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Sampler {
    /// When the current second began.
    pub since: u64,
    /// The events in it so far.
    pub events: u64,
}

/// A thread of a watched process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
    /// The [`Image::since`] that this belongs to.
    pub image_since: u64,
    /// When it last got a CPU.
    pub on_since: u64,
    /// When it lost its CPU, or zero while it runs.
    pub off_since: u64,
    /// Its CPU time then. Zero if the daemon made this entry.
    pub runtime_ns: u64,
    /// A [`Cause`].
    pub cause: u32,
    /// The [`LockId`] of the lock that it waited for as it lost its CPU, or zero.
    pub waiting_for: u32,
    /// How far its wasted spin has been added up.
    pub observed_until: u64,
    /// The start of the last wait that was counted as a hand-off stall.
    pub stalled_wait: u64,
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
    /// The address of the lock of `waiting_for`, if the thread is among its [`Waiters`].
    pub waiting_at: u64,
    /// The [`Futex`](crate::futex::Futex) that it sleeps on, or zero.
    pub futex: u64,
    /// The contended futexes that it holds, then zeros.
    pub owned: [Owned; OWNED],
    /// The weight of the stack that it sent as it lost its CPU, or zero.
    pub sampled: u64,
    /// Spin for the timeline, not yet sent.
    pub spin: Spin,
    /// Its process's [`Quota::stopped_ns`] as it lost its CPU. Once it is back, what that has grown by.
    pub stopped_ns: u64,
    /// Nonzero while it is among the [`Hold::asleep`](crate::futex::Hold::asleep) of `futex`.
    pub asleep: u64,
    /// How many absences it has had.
    pub absence_count: u64,
    /// The latest of them, each at its number modulo [`ABSENCES`].
    pub absences: [Absence; ABSENCES],
}

/// A stretch of time that a thread spent off its CPU.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Absence {
    /// Its start.
    pub from: u64,
    /// Its end.
    pub until: u64,
    /// A [`Cause`].
    pub cause: u64,
    /// The [`Futex`](crate::futex::Futex) that the thread slept on, or zero.
    pub futex: u64,
}

/// A futex whose holder is off its CPU.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Owned {
    /// Which.
    pub futex: u64,
    /// Since when others have waited for it, or zero.
    pub since: u64,
    /// The total of its [`Waiters`] then. Once the holder is back, what that has grown by.
    pub waited_ns: u64,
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

/// All the waiting for one lock, kept with atomic additions alone: at time `t` it totals
/// `offset_ns + away * t`, modulo 2^64.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Waiters {
    /// How many are off their CPUs.
    pub away: u64,
    /// See above.
    pub offset_ns: u64,
}

/// Why a thread is off its CPU. It indexes the arrays of [`LockCounts`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Cause {
    /// It could run, and the scheduler chose another.
    Preempted,
    /// It could run, and its cgroup's CPU quota was spent.
    Throttled,
    /// It slept, faulted or yielded.
    Blocked,
}

/// A class within an image. Never zero, since no class is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct LockId(pub u32);

impl LockId {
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

/// Something that belongs to one image: a [`LockId`], or the address of one lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct LockKey {
    /// The image.
    pub image: Image,
    /// The id or the address.
    pub lock: u64,
}

/// What the scheduler did to the holders of a lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct HolderCounts {
    /// Times that a holder lost its CPU, by [`Cause`].
    pub switches: [u64; 3],
    /// For how long.
    pub offcpu_ns: [u64; 3],
    /// How much others waited meanwhile, summed over them.
    pub waiting_caused_ns: [u64; 3],
    /// The waiting while the process's CPU quota was spent, whether the lock had a holder or not.
    pub waiting_on_quota_ns: u64,
}

/// What only the kernel knows about a class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct LockCounts {
    /// About its holders.
    pub holders: HolderCounts,
    /// The part of its waits that was spent off a CPU. The rest is spin.
    pub waiter_offcpu_ns: u64,
    /// Times that it was handed to a thread that was off its CPU.
    pub handoff_stalls: u64,
    /// Spin while a holder was off its CPU.
    pub wasted_on_holder_ns: u64,
    /// Spin while the successor was.
    pub wasted_on_successor_ns: u64,
}

/// Why the kernel programs left something out. It indexes the map of drops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Loss {
    /// The ring buffer was full.
    RingFull,
    /// The map of processes was.
    Processes,
    /// The map of threads was, or the process had used its share.
    Threads,
    /// The map of locks was, or the process had used its share.
    Locks,
    /// A process had more than [`ARENAS`] arenas.
    Arenas,
    /// A thread held more locks than [`Thread::held`] has room for.
    Nested,
    /// A record could not be read: it was swapped out, or overwritten.
    UnreadableRecord,
    /// A sleep found the futex map full, or its process's share used.
    Futexes,
    /// A futex with sleepers was pushed out of [`Process::contended`].
    Contended,
    /// A stack found its part of the ring buffer full.
    Stacks,
    /// The kernel did not report a switch to a thread, so its time was estimated.
    MissedSwitch,
    /// The map of stalls made room by dropping the entry of a lock whose holder or waiter was away.
    Stalls,
}

impl Loss {
    /// Every one, in order.
    pub const ALL: [Self; 12] = [
        Self::RingFull,
        Self::Processes,
        Self::Threads,
        Self::Locks,
        Self::Arenas,
        Self::Nested,
        Self::UnreadableRecord,
        Self::Futexes,
        Self::Contended,
        Self::Stacks,
        Self::MissedSwitch,
        Self::Stalls,
    ];
}

crate::plain_data!(
    Image,
    Process,
    ThreadKey,
    Thread,
    LockKey,
    HolderCounts,
    LockCounts
);

//! A watched process, as the kernel's map has it. Process ids are those of the daemon's namespace.

use crate::runtime::Runtime;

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

/// A watched process, by process id. A source keeps its own state in a map of its own, by [`Image`].
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Process {
    /// What it runs now.
    pub image: Image,
    /// [`SELECTED`], [`STICKY`], [`LAUNCHER`], [`BY_NAME`].
    pub flags: u64,
    /// The [bits](crate::source::SourceId::bit) of the sources to ask about its threads.
    pub sources: u64,
    /// How many [slices](crate::cost) are skipped for each in which it is watched.
    pub skipped: u64,
    /// What its switches have cost.
    pub cost_ns: u64,
    /// How many entries it has in the thread map.
    pub threads: u64,
    /// How many of its threads have begun to end it. The first tells the sources.
    pub dying: u64,
    /// How many threads have found themselves the last. The first reports the end.
    pub ended: u64,
    /// How many stacks it has sent.
    pub samples: u64,
    /// With how many others it shares the stacks that one process may send, since its service has many.
    pub crowd: u64,
    /// Its [`Self::code_pages`] when a nap last sent a stack, so that the daemon looks at its code.
    pub napped_with: u64,
    /// Picks among holders that leave their CPU.
    pub holder_sampler: Sampler,
    /// Picks among waiters that do.
    pub waiter_sampler: Sampler,
    /// Picks among timer interrupts.
    pub tick_sampler: Sampler,
    /// Picks among releases.
    pub release_sampler: Sampler,
    /// Whether its threads are sampled in case they turn out to hold a lock.
    pub following: Following,
    /// Until when each of its switches is recorded, since it has lately waited for a lock.
    pub wary_until: u64,
    /// How many entries it has in the map of sleeps that sources share.
    pub sleep_entries: u64,
    /// The CPU time of the threads that have exited.
    pub exited_cpu_ns: u64,
    /// Its language runtime, if a source understands that.
    pub runtime: Runtime,
    /// What its CPU quota has done to it.
    pub quota: Quota,
    /// The [file](crate::polled) on which it last took a write lock with `fcntl`, or zero.
    pub last_file: u64,
    /// Nonzero once a source has met a lock in it, so that the daemon needs its symbols.
    pub has_locks: u64,
    /// How many pages of code it had mapped when the daemon was last told.
    pub code_pages: u64,
    /// When that was.
    pub remapped_at: u64,
}

/// A lock without an owner word shows its holder only at the release. So while such a lock is in
/// demand, every thread is sampled, and each release picks out the samples that fell in its hold.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Following {
    /// When that began.
    pub since: u64,
    /// When it will end.
    pub until: u64,
    /// How many of its threads sleep on such a lock now.
    pub sleepers: u64,
    /// Nonzero once it has used a lock together with other processes, whose sleepers it cannot count.
    pub shares_locks: u64,
    /// Until when its running threads are sampled since its tasks wait, which no thread sleeps for.
    pub tasks_until: u64,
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

/// Limits how many stacks are taken.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Sampler {
    /// When the count was last lowered.
    pub since: u64,
    /// The recent events.
    pub events: u64,
}

/// A lock of one image, in a source's map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct LockKey {
    /// The image.
    pub image: Image,
    /// What the source calls the lock.
    pub lock: u64,
}

crate::plain_data!(Image, Process, LockKey);

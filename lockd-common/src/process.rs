//! A watched process, as the kernel's map has it. Process ids are those of the daemon's namespace.

use crate::runtime::Runtime;
use crate::sampler::Sampler;
use crate::selectors::ExeKey;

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

/// In [`Process::flags`]: it began as a copy of its parent.
pub const FORKED: u64 = 16;
/// In [`Process::flags`]: the daemon has been told of it. Until then it causes no event.
pub const ANNOUNCED: u64 = 32;
/// In [`Process::flags`]: that was not at its start.
pub const ANNOUNCED_LATE: u64 = 64;
/// The flags that say why a process is watched.
pub const SELECTION: u64 = SELECTED | STICKY | LAUNCHER | BY_NAME;

/// A watched process, by process id. A source keeps its own state in a map of its own, by [`Image`].
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Process {
    /// What it runs now.
    pub image: Image,
    /// The constants above.
    pub flags: u64,
    /// The [bits](crate::source::SourceId::bit) of the sources to ask about its threads.
    pub sources: u64,
    /// Since when the scheduler's hooks follow its threads, or zero while they pass it by.
    pub traced_since: u64,
    /// Any of its threads may hold a lock that others wait for, so their stacks are sampled.
    pub contended: Contended,
    /// How many pages of code it had mapped when the daemon was last told.
    pub code_pages: u64,
    /// When that was.
    pub remapped_at: u64,
    /// Its [`Self::code_pages`] when a nap last sent a stack, so that the daemon looks at its code.
    pub napped_with: u64,
    /// Nonzero once a source has met a lock in it, so that the daemon needs its symbols.
    pub has_locks: u64,
    /// What its CPU quota has done to it.
    pub quota: Quota,
    /// Its language runtime, if a source understands that.
    pub runtime: Runtime,
    /// How many entries it has in the thread map.
    pub threads: u64,
    /// How many of its threads have begun to end it. The first tells the sources.
    pub dying: u64,
    /// How many threads have found themselves the last. The first reports the end.
    pub ended: u64,
    /// How many stacks it has sent.
    pub samples: u64,
    /// Bounds their rate, at however many places they are taken.
    pub sampler: Sampler,
    /// How many entries it has in the map of sleeps that sources share.
    pub sleep_entries: u64,
    /// The CPU time of the threads that have exited.
    pub exited_cpu_ns: u64,
    /// For a fork, its nearest ancestor with the same program that had been announced. Otherwise zeros.
    pub parent: Image,
    /// The executable, if the kernel has seen it start.
    pub file: ExeKey,
    /// That one's file name, up to a zero byte.
    pub executable: [u8; 128],
}

/// The time around a process's latest use of a contended lock.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Contended {
    /// When it began.
    pub since: u64,
    /// When it will end.
    pub until: u64,
}

impl Contended {
    /// For how long it lasts after such a use, at least.
    pub const LASTS_NS: u64 = 60_000_000_000;

    /// Notes one. It seldom writes, so that the cache line stays shared.
    #[inline(always)]
    pub fn prolong(&mut self, now: u64) {
        if self.until < now + Self::LASTS_NS {
            if self.until <= now {
                self.since = now;
            }
            self.until = now + Self::LASTS_NS + Self::LASTS_NS / 8;
        }
    }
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
    /// That of the last of them.
    pub last_ns: u64,
}

impl Quota {
    /// Whether an absence that has just ended, with `stopped_ns` of stops in it, is put down to the quota, however
    /// it began. One stop must have made up most of it: a sleep through many would have lasted as long without them.
    #[inline(always)]
    pub fn explains(&self, away_ns: u64, stopped_ns: u64) -> bool {
        /// A stop seems to go on until a thread runs, so past the usual period it may be only sleep.
        const USUAL_PERIOD_NS: u64 = 100_000_000;
        3 * stopped_ns.min(self.last_ns).min(USUAL_PERIOD_NS) > 2 * away_ns
    }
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

/// What the daemon may change at any time. It is the one entry of a map.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Policy {
    /// Nonzero if a new process is neither traced nor announced, unless it is forked from one that is traced.
    pub is_surveyed: u64,
}

crate::plain_data!(Image, Process, LockKey, Policy);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_explains_only_an_absence_that_one_stop_has_mostly_filled() {
        let explains = |away_ms: u64, stopped_ms: u64, last_ms: u64| {
            let quota = Quota {
                last_ns: last_ms * 1_000_000,
                ..Quota::default()
            };
            quota.explains(away_ms * 1_000_000, stopped_ms * 1_000_000)
        };
        assert!(explains(95, 90, 90), "a pause that the quota has drawn out");
        assert!(!explains(20, 0, 90), "a nap between two stops");
        assert!(!explains(120, 60, 30), "a sleep through two stops");
        assert!(!explains(500, 500, 500), "a sleep that began in a stop");
    }
}

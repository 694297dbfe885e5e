//! Decides what a futex is: a lock, an idle wait, or something that cannot be told.

use lockd_common::scheduling::HolderCounts;
use lockd_common::sources::futex::{FutexCounts, Shape};

use super::kinds::FutexKind::{self, *};
use crate::model::stats::Stats;
use crate::model::{Kind, Role};

/// What a sleeper's stack says. A later variant outweighs an earlier one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hint {
    #[default]
    None,
    /// A thread's own futex, on which it sleeps for any reason.
    Parker,
    /// A condition variable, from which a program may have built a lock.
    Condition,
    /// The same, unless it is retaking the mutex.
    PthreadCondition,
    Idle,
    Lock(FutexKind),
}

/// The first function from the top of a stack that has one of these in its name decides.
const HINTS: [(&[&str], Hint); 12] = [
    (
        &["pthread_mutex_", "mtx_lock", "mtx_timedlock"],
        Hint::Lock(PthreadMutex),
    ),
    (
        &[
            "pthread_rwlock_rd",
            "pthread_rwlock_timedrd",
            "pthread_rwlock_clockrd",
        ],
        Hint::Lock(PthreadRwlockRead),
    ),
    (
        &[
            "pthread_rwlock_wr",
            "pthread_rwlock_timedwr",
            "pthread_rwlock_clockwr",
        ],
        Hint::Lock(PthreadRwlockWrite),
    ),
    (&["lll_lock_wait_private"], Hint::Lock(LibcLock)),
    (
        &["Mutex::lock_contended", "Mutex>::lock_contended"],
        Hint::Lock(StdMutex),
    ),
    (&["::read_contended"], Hint::Lock(StdRwlockRead)),
    (&["::write_contended"], Hint::Lock(StdRwlockWrite)),
    (
        &["pthread_cond_", "cnd_wait", "cnd_timedwait"],
        Hint::PthreadCondition,
    ),
    (&["parking_lot::condvar", "parking_lot::once"], Hint::Idle),
    (&["parking_lot"], Hint::Parker),
    (
        &["Condvar", "condvar::", "condition_variable"],
        Hint::Condition,
    ),
    (
        &[
            "thread::park",
            "Thread::park",
            "Thread>::park",
            "Parker",
            "mpmc::",
            "join",
            "Join",
            "barrier_wait",
            "pthread_once",
            "::Once",
            "::once::",
            "Barrier",
            "atomic_futex_unsigned",
            "runtime.note",
            "Queue.get",
            "Queue.put",
            "Condition.wait",
        ],
        Hint::Idle,
    ),
];

const ALLOCATOR: [&str; 7] = [
    "malloc",
    "calloc",
    "realloc",
    "memalign",
    "cfree",
    "_int_free",
    "libc_free",
];

impl Hint {
    /// `functions` are the runtime's frames at the top of the stack, innermost first.
    pub fn of<'a>(functions: impl IntoIterator<Item = &'a str>) -> Self {
        let hint = |function: &str| {
            HINTS
                .iter()
                .find(|(parts, _)| parts.iter().any(|part| function.contains(part)))
                .map(|&(_, hint)| hint)
        };
        let functions: Vec<&str> = functions.into_iter().collect();
        let has = |parts: &[&str]| {
            (functions.iter()).any(|function| parts.iter().any(|part| function.contains(part)))
        };
        let hints = functions.iter().copied().filter_map(hint);
        // What a thread is parked for is further out.
        match hints
            .min_by_key(|&hint| hint == Self::Parker)
            .unwrap_or_default()
        {
            Self::Lock(LibcLock) | Self::None if has(&ALLOCATOR) || functions.contains(&"free") => {
                Self::Lock(MallocLock)
            }
            Self::Condition | Self::PthreadCondition if has(&["Barrier", "barrier"]) => Self::Idle,
            hint => hint,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub kind: FutexKind,
    /// Whether the lock's owner word really holds its holder's thread id.
    pub names_owner: bool,
}

/// `None` for an idle wait.
pub fn classify(shape: Shape, hint: Hint, counts: &FutexCounts) -> Option<Verdict> {
    let is_reused = counts.repeats >= 3;
    let kind = match (hint, shape) {
        (_, Shape::MuslMutex | Shape::MuslOwned) => PthreadMutex,
        (_, Shape::MuslRwlock) => PthreadRwlock,
        (Hint::Idle, _) if shape.is_parked() => return None,
        (_, Shape::ParkedMutex) => ParkingLotMutex,
        (_, Shape::ParkedRead) => ParkingLotRwlockRead,
        (_, Shape::ParkedWrite) => ParkingLotRwlockWrite,
        (Hint::Lock(kind), _) => kind,
        (Hint::None | Hint::PthreadCondition, Shape::Two | Shape::Owned)
            if counts.usually_names_owner() =>
        {
            PthreadMutex
        }
        (Hint::Condition | Hint::PthreadCondition, _) if is_woken_by_peers(counts) => Unclassified,
        (Hint::Idle | Hint::Condition | Hint::PthreadCondition, _) => return None,
        (Hint::None, Shape::Semaphore) if counts.wakes.is_handed_on() => Semaphore,
        (Hint::None, Shape::Other)
            if counts.wakes.is_handed_on() && counts.has_a_locked_value() =>
        {
            FutexMutex
        }
        (Hint::None, Shape::Two | Shape::Owned) if is_reused => FutexMutex,
        (Hint::None, Shape::MuslInternal) if is_reused => LibcLock,
        _ => Unclassified,
    };
    let names_owner = match shape {
        Shape::Two | Shape::Owned | Shape::MuslOwned => kind == PthreadMutex,
        Shape::Three => kind.is_glibc_rwlock(),
        _ => false,
    };
    Some(Verdict { kind, names_owner })
}

/// Whether most of its waiting is ended by threads that wait for it at other times.
pub fn is_woken_by_peers(counts: &FutexCounts) -> bool {
    counts.wakes.by_peers >= 8 && counts.peer_wait_ns >= counts.sleeps.wait_ns / 2
}

impl Verdict {
    /// The kernel programs do not follow the owner of a lock that processes share.
    fn follows_owner(self, counts: &FutexCounts) -> bool {
        self.names_owner && counts.sleeps.shared.inode == 0
    }

    /// Whether its holders are seen only as they let go.
    pub fn is_ownerless(self, counts: &FutexCounts) -> bool {
        self.kind != Unclassified && !self.follows_owner(counts)
    }

    pub fn described(self, counts: &FutexCounts) -> Kind {
        self.kind.described(self.follows_owner(counts))
    }

    pub fn stats(self, counts: &FutexCounts) -> Stats {
        let by_release = Stats::of_sleeps(&counts.sleeps);
        let holders = if self.follows_owner(counts) {
            (counts.owners_seen > 0).then_some(HolderCounts {
                waiting_on_quota_ns: counts.sleeps.releasers.waiting_on_quota_ns,
                ..counts.holders
            })
        } else {
            // Of several readers, only the last wakes anyone. Only a writer keeps readers waiting.
            let role = self.described(counts).role;
            by_release
                .holders
                .filter(|_| matches!(role, Role::Exclusive | Role::Reader))
        };
        Stats {
            holders,
            contended_holds: by_release
                .contended_holds
                .filter(|_| self.kind != Unclassified),
            ..by_release
        }
    }
}

#[cfg(test)]
mod tests {
    use lockd_common::sleeps::SleepCounts;

    use super::*;

    #[test]
    fn locks_idle_waits_and_the_rest_are_told_apart() {
        let counts = |repeats, owners_seen| FutexCounts {
            sleeps: SleepCounts {
                begun: 10,
                ..SleepCounts::default()
            },
            repeats,
            owners_seen,
            ..FutexCounts::default()
        };
        let cases = [
            (
                Shape::Two,
                "pthread_mutex_lock",
                counts(0, 0),
                Some(("pthread_mutex", true)),
            ),
            (Shape::Other, "pthread_cond_wait", counts(9, 0), None),
            (
                Shape::Two,
                "pthread_cond_wait",
                counts(9, 9),
                Some(("pthread_mutex", true)),
            ),
            (Shape::Two, "pthread_barrier_wait", counts(0, 0), None),
            (
                Shape::Two,
                "std::sys::sync::mutex::futex::Mutex::lock_contended",
                counts(9, 9),
                Some(("std_mutex", false)),
            ),
            (
                Shape::Two,
                "pthread_rwlock_wrlock",
                counts(9, 0),
                Some(("pthread_rwlock_write", false)),
            ),
            (
                Shape::Three,
                "pthread_rwlock_rdlock",
                counts(9, 9),
                Some(("pthread_rwlock_read", true)),
            ),
            (
                Shape::Other,
                "sem_wait",
                counts(9, 0),
                Some(("unclassified", false)),
            ),
            // No symbols: a mutex by its behaviour, and a condition variable that happened to be at 2.
            (Shape::Two, "", counts(9, 1), Some(("futex_mutex", false))),
            (Shape::Two, "", counts(0, 0), Some(("unclassified", false))),
            (
                Shape::MuslMutex,
                "",
                counts(0, 0),
                Some(("pthread_mutex", false)),
            ),
            (
                Shape::MuslOwned,
                "",
                counts(0, 0),
                Some(("pthread_mutex", true)),
            ),
            (
                Shape::MuslInternal,
                "",
                counts(9, 0),
                Some(("libc_lock", false)),
            ),
        ];
        for (shape, function, counts, expected) in cases {
            let verdict = classify(shape, Hint::of(["syscall", function]), &counts);
            assert_eq!(
                verdict.map(|verdict| (verdict.kind.label(), verdict.names_owner)),
                expected,
                "{function}"
            );
        }
    }
}

//! Decides what a futex is: a lock, an idle wait, or something that cannot be told.

use lockd_common::scheduling::HolderCounts;
use lockd_common::sources::futex::{FutexCounts, Shape};

use super::kinds::FutexKind::{self, *};
use crate::model::stats::{Histogram, Stats, Waiting};
use crate::model::{Kind, Role};

/// What a sleeper's stack says. A later variant outweighs an earlier one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hint {
    #[default]
    None,
    /// A thread's own futex, on which it sleeps for any reason.
    Parker,
    Idle,
    /// Idle, unless it is retaking the mutex.
    PthreadCondition,
    Lock(FutexKind),
}

/// The first function from the top of a stack that has one of these in its name decides.
const HINTS: [(&[&str], Hint); 10] = [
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
    (&["parking_lot"], Hint::Parker),
    (
        &[
            "Condvar",
            "condvar::",
            "condition_variable",
            "thread::park",
            "Thread::park",
            "Thread>::park",
            "Parker",
            "mpmc::",
            "join",
            "Join",
            "barrier_wait",
            "pthread_once",
            "Once",
            "atomic_futex_unsigned",
            "runtime.note",
        ],
        Hint::Idle,
    ),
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
        functions.into_iter().find_map(hint).unwrap_or_default()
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
        (Hint::Lock(kind), _) => kind,
        (Hint::None | Hint::PthreadCondition, Shape::Two | Shape::Owned)
            if counts.usually_names_owner() =>
        {
            PthreadMutex
        }
        (Hint::Idle | Hint::PthreadCondition, _) => return None,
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

impl Verdict {
    pub fn described(self) -> Kind {
        self.kind.described(self.names_owner)
    }

    pub fn stats(self, counts: &FutexCounts) -> Stats {
        Stats {
            waiting: Waiting {
                contentions: counts.sleeps,
                waits: Histogram {
                    sum_ns: counts.wait_ns,
                    buckets: counts.waits,
                },
            },
            holders: self.holders(counts),
            contended_holds: (self.kind != Unclassified).then_some(counts.holds),
            ..Stats::default()
        }
    }

    fn holders(self, counts: &FutexCounts) -> Option<HolderCounts> {
        if self.names_owner {
            // The owner may be in another process.
            return (counts.owners_seen > 0).then_some(counts.holders);
        }
        // Of several readers, only the last wakes anyone.
        let has_one_holder = self.described().role == Role::Exclusive;
        (has_one_holder && counts.holds.count > 0).then_some(HolderCounts {
            waiting_on_quota_ns: counts.holders.waiting_on_quota_ns,
            ..counts.releasers
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locks_idle_waits_and_the_rest_are_told_apart() {
        let counts = |repeats, owners_seen| FutexCounts {
            begun: 10,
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
